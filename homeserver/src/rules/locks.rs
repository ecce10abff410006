//! Pubky's short exclusive write locks on single files.

use std::time::Duration;

use keystead_protocol::{Action, Digest, Timestamp};

use super::{
    access::{Address, Credential, permit},
    accounts,
};
use crate::{
    error::{Error, Result},
    store::{Span, Tx, records::Lock},
};

const MAX_LOCKS: usize = 1_000;

/// How long a lock outlasts the last sign of life from its holder's upload.
pub(crate) const UPLOAD_GRACE: Duration = Duration::from_secs(30);

impl Lock {
    pub(super) fn is_live(&self, now: Timestamp) -> bool {
        now < self.expires_at.max(self.busy_until)
    }
}

fn live(tx: &Tx<'_>, address: &Address) -> Result<Option<Lock>> {
    Ok(tx.get::<Lock>(&address.key())?.filter(|lock| lock.is_live(tx.now)))
}

/// Lets a write through if it names the live lock, or if there is none and it names none.
pub(super) fn check(tx: &Tx<'_>, address: &Address, token: Option<&Digest>) -> Result<Option<Lock>> {
    match (live(tx, address)?, token) {
        (None, None) => Ok(None),
        (Some(_), None) => Err(Error::Locked),
        (Some(lock), Some(token)) if lock.token == *token => Ok(Some(lock)),
        (_, Some(_)) => Err(Error::PreconditionFailed),
    }
}

fn edit(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    token: &Digest,
    change: impl FnOnce(&mut Lock),
) -> Result<()> {
    permit(tx, credential, address, Action::Write)?;
    let mut lock = check(tx, address, Some(token))?.ok_or(Error::PreconditionFailed)?;
    change(&mut lock);
    tx.put(address.key(), &lock)
}

/// Keeps the lock alive while its holder uploads, or with `busy` false stops doing so.
pub(crate) fn mark_busy(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    token: &Digest,
    busy: bool,
) -> Result<()> {
    let until = if busy { tx.now.plus(UPLOAD_GRACE) } else { Timestamp::default() };
    edit(tx, credential, address, token, |lock| lock.busy_until = until)
}

pub(crate) fn acquire(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    token: Digest,
    life: Duration,
) -> Result<()> {
    permit(tx, credential, address, Action::Write)?;
    if address.path.is_folder() {
        return Err(Error::malformed("only a file can be locked"));
    }
    accounts::load_enabled(tx, &address.owner)?;
    check(tx, address, None)?;
    let held = tx.rows::<Lock>(&Span::prefix(address.owner.as_bytes()), MAX_LOCKS)?;
    if held.len() == MAX_LOCKS {
        let (lapsed, _) =
            held.into_iter().find(|(_, lock)| !lock.is_live(tx.now)).ok_or(Error::LimitReached("locks"))?;
        tx.delete::<Lock>(lapsed);
    }
    tx.put(address.key(), &Lock { token, expires_at: expiry(tx, life), busy_until: Timestamp::default() })
}

pub(crate) fn refresh(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    token: &Digest,
    life: Duration,
) -> Result<()> {
    let expires_at = expiry(tx, life);
    edit(tx, credential, address, token, |lock| lock.expires_at = expires_at)
}

/// Fails with [`Error::PreconditionFailed`] if `token` is not the live lock's.
pub(crate) fn release(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    token: &Digest,
) -> Result<()> {
    edit(tx, credential, address, token, |_| {})?;
    tx.delete::<Lock>(address.key());
    Ok(())
}

/// Time is kept in whole seconds; rounding up means that a lock never ends sooner than promised.
fn expiry(tx: &Tx<'_>, life: Duration) -> Timestamp {
    tx.now.plus(life + Duration::from_secs(1))
}
