//! Opening, changing and deleting accounts.

use keystead_protocol::{
    GrantKind, Nonce, PublicKey,
    api::{AccountInfo, AccountUpdate, ActivityKind, SignupPolicy},
};
use keystead_store::{Span, Table, Topic};

use crate::{
    access::Manager,
    activity, bodies, devices,
    error::{Error, Result},
    events, grants,
    invites::{self, InviteCode},
    nonces,
    records::{Account, EventRecord, FileRecord, Purge, Record},
    tx::Tx,
};

/// The most rows of one table that one step of a purge removes, which bounds its memory.
const PURGE_STEP: usize = 5_000;

/// Opens an account for `user`, whose signature has been checked. The caller spends that message's nonce.
pub fn open(
    tx: &mut Tx<'_>,
    user: &PublicKey,
    policy: SignupPolicy,
    invite: Option<&InviteCode>,
) -> Result<()> {
    if tx.get::<Account>(user.as_bytes())?.is_some() {
        return Err(Error::AccountExists);
    }
    if tx.get::<Purge>(user.as_bytes())?.is_some() {
        return Err(Error::Busy("this key's earlier account is still being deleted"));
    }
    let (quota, note) = match policy {
        SignupPolicy::Open => Default::default(),
        SignupPolicy::Invite => {
            let invite = invites::spend(tx, invite.ok_or(Error::InviteRequired)?, user)?;
            (invite.quota, invite.note)
        }
        _ => return Err(Error::SignupClosed),
    };
    // An earlier account's revocations are still on record, and count towards their bound.
    let revocations = tx.count(Table::Revocations, user)?;
    // Cursors into an earlier account of this key must not look as if they could be resumed.
    let account = Account {
        created_at: tx.now,
        quota,
        note,
        revocations,
        event_floor: tx.store.last_cursor(),
        ..Account::default()
    };
    tx.put(user.as_bytes(), &account)?;
    activity::record(tx, user, ActivityKind::SignedUp, |_| {})
}

pub fn sign_up(
    tx: &mut Tx<'_>,
    user: &PublicKey,
    nonce: &Nonce,
    policy: SignupPolicy,
    invite: Option<&InviteCode>,
) -> Result<()> {
    nonces::spend(tx, nonce)?;
    open(tx, user, policy, invite)
}

pub fn describe(tx: &Tx<'_>, manager: &Manager) -> Result<AccountInfo> {
    let account = Account::load(tx, manager.owner())?;
    let mut info = AccountInfo::new(
        *manager.owner(),
        account.created_at,
        account.used_bytes,
        account.quota_bytes(tx.limits),
    );
    (info.refuse_v0_tokens, info.moved_to) = (account.refuse_v0_tokens, account.moved_to);
    Ok(info)
}

pub fn update(tx: &mut Tx<'_>, manager: &Manager, update: &AccountUpdate) -> Result<AccountInfo> {
    let owner = manager.owner();
    let old = Account::load(tx, owner)?;
    let refuse_v0_tokens = update.refuse_v0_tokens.unwrap_or(old.refuse_v0_tokens);
    let moved_to = match (&update.moved_to, update.reopen) {
        (None, false) => old.moved_to.clone(),
        (Some(_), true) => return Err(Error::malformed("moved_to and reopen contradict each other")),
        (moved_to, _) => manager.require_root("close or reopen the account").map(|()| moved_to.clone())?,
    };
    if (refuse_v0_tokens, &moved_to) != (old.refuse_v0_tokens, &old.moved_to) {
        tx.put(owner.as_bytes(), &Account { refuse_v0_tokens, moved_to, ..old })?;
        tx.store.touch(Topic::Authority(*owner));
        if refuse_v0_tokens {
            grants::end_all(tx, owner, |grant| grant.kind == GrantKind::PubkyCookie)?;
        }
        activity::record(tx, owner, ActivityKind::SettingsChanged, |row| {
            row.device = manager.grant().device_key()
        })?;
    }
    describe(tx, manager)
}

/// [`delete`] at the user's own wish. A disabled account stays, or signing up again would lift the ban.
pub fn close(tx: &mut Tx<'_>, manager: &Manager) -> Result<PublicKey> {
    manager.require_root("delete the account")?;
    Account::load_enabled(tx, manager.owner())?;
    delete(tx, manager.owner()).map(|()| *manager.owner())
}

/// Ends an account and all access to it. [`purge`] must then be run until it is done.
///
/// Only the ids of ended grants and the keys of devices stay, so that signing up again revives neither.
pub fn delete(tx: &mut Tx<'_>, user: &PublicKey) -> Result<()> {
    Account::load(tx, user)?;
    grants::end_all(tx, user, |_| true)?;
    devices::forget_all(tx, user)?;
    tx.delete::<Account>(user.as_bytes())?;
    tx.store.touch(Topic::Authority(*user));
    tx.put(user.as_bytes(), &Purge)
}

/// Removes some of a deleted account's rows. Returns whether none is left.
pub fn purge(tx: &mut Tx<'_>, user: &PublicKey) -> Result<bool> {
    if tx.get::<Purge>(user.as_bytes())?.is_none() {
        return Ok(true);
    }
    let mut rows: Vec<(Table, Vec<u8>, Vec<u8>)> = Vec::new();
    use Table::{Activity, Events, Files, Folders, Locks, Members, Pkarr};
    for table in [Files, Folders, Events, Activity, Members, Locks, Pkarr] {
        tx.scan(table, &Span::prefix(user.as_bytes()), PURGE_STEP, |key, value| {
            rows.push((table, key.to_vec(), value.to_vec()));
            Ok(true)
        })?;
    }
    let done = rows.len() < PURGE_STEP;
    for (table, key, value) in rows {
        match table {
            Files => bodies::release(tx, FileRecord::decode(&value)?.body)?,
            Events => events::erase(tx, &key, &EventRecord::decode(&value)?)?,
            _ => {}
        }
        tx.store.set(table, key, None)?;
    }
    if done {
        tx.delete::<Purge>(user.as_bytes())?;
    }
    Ok(done)
}
