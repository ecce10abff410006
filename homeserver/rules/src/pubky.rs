//! The operations that only Pubky's routes have.

use keystead_protocol::{
    PublicKey, Timestamp,
    api::{ActivityKind, Event},
    pubky::Logout,
};
use keystead_store::{Head, Span};

use crate::{
    access::Credential,
    error::{Error, Result},
    events::{self, Window},
    grants,
    invites::InviteCode,
    nonces,
    records::{Account, Invite, Revocation},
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
