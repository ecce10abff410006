//! The operations that only Pubky's routes have.

use keystead_protocol::{
    PublicKey, Timestamp,
    api::{ActivityKind, Event},
    pubky::Logout,
};
use keystead_store::{Head, Span, Table};
use pkarr::SignedPacket;

use crate::{
    access::Credential,
    error::{Error, Result},
    events::{self, Window},
    grants,
    invites::InviteCode,
    nonces,
    records::{Account, Counter, Invite, PkarrRecord, Record, Revocation},
    sessions,
    tx::{Tx, key, leading_key},
};

/// Ends the caller's grant. Having none is no fault.
pub fn sign_out_if_live(tx: &mut Tx<'_>, credential: &Credential) -> Result<()> {
    match sessions::sign_out(tx, credential) {
        Err(Error::Unauthenticated | Error::InvalidSession) => Ok(()),
        outcome => outcome,
    }
}

/// Ends a grant at the request of its client key. Asking again, or too late, is no fault.
pub fn log_out(tx: &mut Tx<'_>, logout: &Logout) -> Result<()> {
    let Some(grant) = grants::find(tx, &logout.owner, &logout.id)? else {
        let was_ended = tx.get::<Revocation>(&key(&logout.owner, logout.id.as_str()))?.is_some();
        return if was_ended || logout.expires_at <= tx.now { Ok(()) } else { Err(Error::NotFound("grant")) };
    };
    if grant.client_key != Some(logout.client_key) {
        return Err(Error::NotApproved("ending that grant".to_owned()));
    }
    nonces::spend(tx, &logout.nonce)?;
    grants::end(tx, &grant)?;
    grants::note(tx, &grant, ActivityKind::SignedOut)
}

/// Whether an invite can still be used, and when it was made.
pub fn invite_status(tx: &Tx<'_>, code: &InviteCode) -> Result<(bool, Timestamp)> {
    let invite = tx.get::<Invite>(code.digest().as_bytes())?.ok_or(Error::NotFound("sign-up code"))?;
    Ok((invite.is_usable(tx.now), invite.created_at))
}

/// Every account's changes under `/pub/` after the cursor `after`, oldest first.
pub fn public_events(tx: &Tx<'_>, head: Head, after: u64, limit: usize) -> Result<Vec<Event>> {
    let window = Window { after: Some(after), reverse: false, limit };
    events::of_all_accounts(tx, head, window, false).map(|(events, _)| events)
}

/// Up to `limit` users whose keys sort after `after`.
pub fn users(tx: &Tx<'_>, after: Option<&PublicKey>, limit: usize) -> Result<Vec<PublicKey>> {
    let span = Span::prefix(&[]).after(after.map(|user| user.as_bytes().to_vec()));
    tx.rows::<Account>(&span, limit)?.iter().map(|(key, _)| leading_key(key)).collect()
}

/// The stored pkarr record of `user`. A damaged one counts as none, so that the next one replaces it.
pub fn record(tx: &Tx<'_>, user: &PublicKey) -> Result<Option<SignedPacket>> {
    if !tx.has::<Account>(user.as_bytes())? {
        return Err(Error::UnknownAccount);
    }
    Ok(tx.store.get(Table::Pkarr, user.as_bytes())?.and_then(|row| verified(user.as_bytes(), &row)))
}

/// Stores `packet` if it is newer than its signer's stored record. Returns the newer of the two.
pub fn keep_record(tx: &mut Tx<'_>, packet: &SignedPacket) -> Result<SignedPacket> {
    let user = PublicKey::from_bytes(packet.public_key().to_bytes());
    if let Some(stored) = record(tx, &user)?.filter(|stored| !packet.more_recent_than(stored)) {
        return Ok(stored);
    }
    tx.put(user.as_bytes(), &PkarrRecord(packet.to_relay_payload().into()))?;
    Ok(packet.clone())
}

/// The packet in a row of [`Table::Pkarr`], if the row's key has signed it.
pub(crate) fn verified(key: &[u8], row: &[u8]) -> Option<SignedPacket> {
    SignedPacket::from_relay_payload(&key.try_into().ok()?, &PkarrRecord::decode(row).ok()?.0.into()).ok()
}

/// A key just before the user that an unfinished round of republishing has reached.
pub fn round_place(tx: &Tx<'_>) -> Result<Option<PublicKey>> {
    let place = tx.get::<Counter>(Counter::REPUBLISHED_TO)?;
    place.map(|Counter(start)| leading_key(&[&start.to_be_bytes()[..], &[0; 24]].concat())).transpose()
}

/// Sets what [`round_place`] returns.
pub fn set_round_place(tx: &mut Tx<'_>, user: Option<&PublicKey>) -> Result<()> {
    match user.and_then(|user| user.as_bytes().first_chunk()) {
        Some(start) => tx.put(Counter::REPUBLISHED_TO, &Counter(u64::from_be_bytes(*start))),
        None => tx.delete::<Counter>(Counter::REPUBLISHED_TO),
    }
}

#[cfg(test)]
mod tests {
    use pkarr::Keypair;

    use super::*;

    #[test]
    fn a_stored_record_counts_only_whole_and_under_its_signers_key() {
        let [signer, other] = [1, 2].map(|byte| Keypair::from_secret_key(&[byte; 32]));
        let packet = SignedPacket::builder().sign(&signer).unwrap();
        let row = postcard::to_stdvec(&PkarrRecord(packet.to_relay_payload().into())).unwrap();
        let key = signer.public_key().to_bytes();
        assert!(verified(&key, &row).unwrap().is_same_as(&packet));
        assert!(verified(other.public_key().as_bytes(), &row).is_none());
        for index in 0..row.len() {
            let mut damaged = row.clone();
            damaged[index] ^= 1;
            assert!(verified(&key, &damaged).is_none() && verified(&key, &row[..index]).is_none());
        }
    }
}
