//! Exclusive write locks, on a file or on a folder with all that is below it.
//!
//! No lock's row lies below another's, live or not. So the row at or just before a path is the only one that
//! can cover it, and one seek finds it however deep the path is.

use std::time::Duration;

use keystead_protocol::{Action, Digest, GrantId, PublicKey, StoragePath, Timestamp};
use keystead_store::{Span, Table};

use crate::{
    access::{Access, Address, Credential},
    conditions::Conditions,
    error::{Error, Result},
    listing::path_of,
    records::{Account, GrantRecord, Lock, LockDetails},
    tx::{Tx, key},
};

/// In one account. Members together may take half of them.
const MAX_LOCKS: usize = 1_000;

/// How long a lock outlasts the last sign of life from its holder's upload.
pub const UPLOAD_GRACE: Duration = Duration::from_secs(30);

/// Time is kept in whole seconds; adding one means that a lock never ends sooner than promised.
const ROUNDING: Duration = Duration::from_secs(1);

/// A lock that a caller asks for.
#[derive(Clone)]
pub struct NewLock {
    /// The hash of its token.
    pub token: Digest,
    pub life: Duration,
    pub details: Option<LockDetails>,
}

/// A live lock, as one caller may see it.
pub struct ActiveLock {
    pub root: StoragePath,
    pub time_left: Duration,
    /// For its holder alone.
    pub details: Option<LockDetails>,
}

/// A lock's row, with the address that it is on.
pub(crate) struct Held {
    root: Address,
    pub(crate) lock: Lock,
}

impl Lock {
    pub(crate) fn is_live(&self, now: Timestamp) -> bool {
        now < self.expires_at.max(self.busy_until)
    }
}

impl Held {
    fn all(tx: &Tx<'_>, near: &Address, span: &Span, limit: usize) -> Result<Vec<Self>> {
        let held = |(key, lock): (Vec<u8>, Lock)| Ok(Self { root: near.at(path_of(&key)?.parse()?), lock });
        tx.rows(span, limit)?.into_iter().map(held).collect()
    }

    /// The row at `address` or at a folder above it.
    fn over(tx: &Tx<'_>, address: &Address) -> Result<Option<Self>> {
        let just_after = [&address.key()[..], &[0]].concat();
        let span = Span::prefix(address.owner.as_bytes()).reversed(true).after(Some(just_after));
        Ok(Self::all(tx, address, &span, 1)?.pop().filter(|held| held.root.path.covers(&address.path)))
    }

    /// The rows at, above and below `address`.
    fn touching(tx: &Tx<'_>, address: &Address) -> Result<Vec<Self>> {
        match Self::over(tx, address)? {
            None if address.path.is_folder() => {
                Self::all(tx, address, &Span::prefix(&address.key()), MAX_LOCKS)
            }
            over => Ok(over.into_iter().collect()),
        }
    }

    fn holder_key(&self) -> Option<Vec<u8>> {
        self.lock.holder.as_ref().map(|holder| key(&self.root.owner, holder.as_str()))
    }

    /// A lock ends with its holder's right to write.
    fn stands(&self, tx: &Tx<'_>) -> Result<bool> {
        let may_write = |holder: Vec<u8>| -> Result<bool> {
            let grant = tx.get::<GrantRecord>(&holder)?;
            let grant = grant.filter(|grant| grant.capabilities.allows(&self.root.path, Action::Write));
            grant.map_or(Ok(false), |grant| grant.stands(tx))
        };
        Ok(self.lock.is_live(tx.now) && self.holder_key().map_or(Ok(true), may_write)?)
    }

    fn is_named_by(&self, conditions: &Conditions) -> bool {
        conditions.lock_tokens().any(|token| *token == self.lock.token)
    }

    /// Keeps the lock alive while its holder uploads, or with `busy` false stops doing so.
    pub(crate) fn mark_busy(mut self, tx: &mut Tx<'_>, busy: bool) -> Result<()> {
        self.lock.busy_until = if busy { tx.now.plus(UPLOAD_GRACE) } else { Timestamp::default() };
        tx.put(self.root.key(), &self.lock)
    }

    fn shown_to(self, caller: &GrantRecord, now: Timestamp) -> ActiveLock {
        let Self { root, lock } = self;
        ActiveLock {
            root: root.path,
            time_left: lock.expires_at.since(now).saturating_sub(ROUNDING),
            details: lock.details.filter(|_| lock.holder.as_ref() == Some(&caller.id)),
        }
    }
}

/// The live lock that covers `address`.
pub(crate) fn live(tx: &Tx<'_>, address: &Address) -> Result<Option<Held>> {
    let Some(held) = Held::over(tx, address)? else { return Ok(None) };
    Ok(held.stands(tx)?.then_some(held))
}

/// Lets a write through if no live lock covers it, or if it names the one that does.
pub(crate) fn check(tx: &Tx<'_>, address: &Address, conditions: &Conditions) -> Result<Option<Held>> {
    match live(tx, address)? {
        Some(held) if !held.is_named_by(conditions) => Err(Error::Locked),
        held => Ok(held),
    }
}

/// Like [`check`], for all that is below `folder` too.
pub(crate) fn check_within(tx: &Tx<'_>, folder: &Address, conditions: &Conditions) -> Result<()> {
    for held in Held::touching(tx, folder)? {
        if !held.is_named_by(conditions) && held.stands(tx)? {
            return Err(Error::Locked);
        }
    }
    Ok(())
}

/// The live locks at, above and below `address`, if the caller belongs to its account and may read there.
pub fn discover(tx: &Tx<'_>, credential: &Credential, address: &Address) -> Result<Vec<ActiveLock>> {
    let access = Access::of(credential);
    let caller = &access.caller(tx)?.grant;
    if caller.owner != address.owner || !access.allows(tx, address, Action::Read)? {
        return Ok(Vec::new());
    }
    let (rows, mut active) = (Held::touching(tx, address)?, Vec::new());
    tx.store.prefetch(rows.iter().filter_map(|held| Some((Table::Grants, held.holder_key()?))))?;
    for held in rows {
        if held.stands(tx)? {
            active.push(held.shown_to(caller, tx.now));
        }
    }
    Ok(active)
}

pub fn acquire(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    new: &NewLock,
) -> Result<ActiveLock> {
    let access = Access::of(credential);
    let is_member = access.permit(tx, address, Action::Write)?.member().is_some();
    Account::load_enabled(tx, &address.owner)?;
    for held in Held::touching(tx, address)? {
        if held.stands(tx)? {
            return Err(Error::Locked);
        }
        tx.delete::<Lock>(held.root.key())?;
    }
    make_room(tx, &address.owner, if is_member { MAX_LOCKS / 2 } else { MAX_LOCKS })?;
    let caller = &access.caller(tx)?.grant;
    let lock = Lock {
        token: new.token,
        expires_at: tx.now.plus(new.life + ROUNDING),
        busy_until: Timestamp::default(),
        holder: Some(caller.id.clone()),
        details: new.details.clone(),
    };
    tx.put(address.key(), &lock)?;
    Ok(Held { root: address.clone(), lock }.shown_to(caller, tx.now))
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

/// The lock over `address` that `conditions` name, for a caller who could have taken it.
fn own(tx: &Tx<'_>, access: &Access<'_>, address: &Address, conditions: &Conditions) -> Result<Held> {
    access.permit(tx, address, Action::Write)?;
    conditions.check_states(tx, access, address)?;
    let held = check(tx, address, conditions)?.ok_or(Error::PreconditionFailed)?;
    access.permit(tx, &held.root, Action::Write)?;
    Ok(held)
}

pub fn refresh(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
    life: Duration,
) -> Result<ActiveLock> {
    let access = Access::of(credential);
    let mut held = own(tx, &access, address, conditions)?;
    held.lock.expires_at = tx.now.plus(life + ROUNDING);
    tx.put(held.root.key(), &held.lock)?;
    Ok(held.shown_to(&access.caller(tx)?.grant, tx.now))
}

/// Fails with [`Error::PreconditionFailed`] unless `conditions` name the live lock.
pub fn release(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
) -> Result<()> {
    let held = own(tx, &Access::of(credential), address, conditions)?;
    tx.delete::<Lock>(held.root.key())
}

/// Ends the locks that `conditions` name at and below `removed`, as they have nothing left to protect.
pub(crate) fn end_within(tx: &mut Tx<'_>, removed: &Address, conditions: &Conditions) -> Result<()> {
    for held in Held::touching(tx, removed)? {
        if removed.path.covers(&held.root.path) && held.is_named_by(conditions) {
            tx.delete::<Lock>(held.root.key())?;
        }
    }
    Ok(())
}
