//! The operations that only Pubky's routes have.

use keystead_protocol::{
    PublicKey, Timestamp,
    api::{ActivityKind, Event},
    pubky::Logout,
};

use super::{
    access::Credential,
    events::{feed_key, log_key},
    grants,
    invites::InviteCode,
    leading_key, nonces, sessions, trailing_number,
};
use crate::{
    error::{Error, Result},
    store::{
        Span, Tx, key,
        records::{Account, EventRecord, FeedRecord, Invite, Revocation},
    },
};

/// Ends the caller's grant. Having none is no fault.
pub(crate) fn sign_out_if_live(tx: &mut Tx<'_>, credential: &Credential) -> Result<()> {
    match sessions::sign_out(tx, credential) {
        Err(Error::Unauthenticated | Error::InvalidSession) => Ok(()),
        outcome => outcome,
    }
}

/// Ends a grant at the request of its client key. Asking again, or too late, is no fault.
pub(crate) fn log_out(tx: &mut Tx<'_>, logout: &Logout) -> Result<()> {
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
pub(crate) fn invite_status(tx: &Tx<'_>, code: &InviteCode) -> Result<(bool, Timestamp)> {
    let invite = tx.get::<Invite>(code.digest().as_bytes())?.ok_or(Error::NotFound("sign-up code"))?;
    Ok((invite.is_usable(tx.now), invite.created_at))
}

/// Every account's changes under `/pub/` after the cursor `after`, oldest first.
pub(crate) fn public_events(tx: &Tx<'_>, after: u64, limit: usize) -> Result<Vec<Event>> {
    let start = feed_key(true, after);
    let span = Span::prefix(&start[..1]).after(Some(start.clone()));
    let mut events: Vec<Event> = Vec::new();
    for (key, FeedRecord(owner)) in tx.rows(&span, limit)? {
        let cursor = trailing_number(&key)?;
        events.extend(
            tx.get::<EventRecord>(&log_key(&owner, cursor))?.map(|event| event.describe(owner, cursor)),
        );
    }
    Ok(events)
}

/// Up to `limit` users whose keys sort after `after`.
pub(crate) fn users(tx: &Tx<'_>, after: Option<&PublicKey>, limit: usize) -> Result<Vec<PublicKey>> {
    let span = Span::prefix(&[]).after(after.map(|user| user.as_bytes().to_vec()));
    tx.rows::<Account>(&span, limit)?.iter().map(|(key, _)| leading_key(key)).collect()
}
