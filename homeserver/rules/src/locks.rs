//! Pubky's short exclusive write locks on single files.

use std::time::Duration;

use keystead_protocol::{Action, Digest, GrantId, PublicKey, Timestamp};
use keystead_store::Span;

use crate::{
    access::{Access, Address, Credential, permit},
    error::{Error, Result},
    records::{Account, GrantRecord, Lock},
    tx::{Tx, key},
};

/// In one account. Members together may take half of them.
const MAX_LOCKS: usize = 1_000;

/// How long a lock outlasts the last sign of life from its holder's upload.
pub const UPLOAD_GRACE: Duration = Duration::from_secs(30);

impl Lock {
    pub(crate) fn is_live(&self, now: Timestamp) -> bool {
        now < self.expires_at.max(self.busy_until)
    }
}

fn live(tx: &Tx<'_>, address: &Address) -> Result<Option<Lock>> {
    let Some(lock) = tx.get::<Lock>(&address.key())? else { return Ok(None) };
    let may_write = |holder: &GrantId| -> Result<bool> {
        let grant = tx.get::<GrantRecord>(&key(&address.owner, holder.as_str()))?;
        let grant = grant.filter(|grant| grant.capabilities.allows(&address.path, Action::Write));
        grant.map_or(Ok(false), |grant| grant.stands(tx))
    };
    // A lock ends with its holder's right to write.
    Ok((lock.is_live(tx.now) && lock.holder.as_ref().map_or(Ok(true), may_write)?).then_some(lock))
}

/// Lets a write through if it names the live lock, or if there is none and it names none.
pub(crate) fn check(tx: &Tx<'_>, address: &Address, token: Option<&Digest>) -> Result<Option<Lock>> {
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
pub fn mark_busy(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    token: &Digest,
    busy: bool,
) -> Result<()> {
    let until = if busy { tx.now.plus(UPLOAD_GRACE) } else { Timestamp::default() };
    edit(tx, credential, address, token, |lock| lock.busy_until = until)
}

pub fn acquire(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    token: Digest,
    life: Duration,
) -> Result<()> {
    let access = Access::of(credential);
    let is_member = access.permit(tx, address, Action::Write)?.member().is_some();
    if address.path.is_folder() {
        return Err(Error::malformed("only a file can be locked"));
    }
    Account::load_enabled(tx, &address.owner)?;
    check(tx, address, None)?;
    make_room(tx, &address.owner, if is_member { MAX_LOCKS / 2 } else { MAX_LOCKS })?;
    let holder = Some(access.caller(tx)?.grant.id.clone());
    tx.put(
        address.key(),
        &Lock { token, expires_at: expiry(tx, life), busy_until: Timestamp::default(), holder },
    )
}

/// Drops the locks that have ended, if there are `limit` or more.
fn make_room(tx: &mut Tx<'_>, owner: &PublicKey, limit: usize) -> Result<()> {
    let held = tx.rows::<Lock>(&Span::prefix(owner.as_bytes()), MAX_LOCKS)?;
    let mut count = held.len();
    if count >= limit {
        for (key, lock) in held {
            let is_there = |holder: &GrantId| tx.has::<GrantRecord>(&self::key(owner, holder.as_str()));
            if !(lock.is_live(tx.now) && lock.holder.as_ref().map_or(Ok(true), is_there)?) {
                tx.delete::<Lock>(key)?;
                count -= 1;
            }
        }
    }
    if count < limit { Ok(()) } else { Err(Error::LimitReached("locks")) }
}

pub fn refresh(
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
pub fn release(tx: &mut Tx<'_>, credential: &Credential, address: &Address, token: &Digest) -> Result<()> {
    edit(tx, credential, address, token, |_| {})?;
    tx.delete::<Lock>(address.key())
}

/// Time is kept in whole seconds; rounding up means that a lock never ends sooner than promised.
fn expiry(tx: &Tx<'_>, life: Duration) -> Timestamp {
    tx.now.plus(life + Duration::from_secs(1))
}
