//! What the operator may do. Only the admin routes call these, and they take no credential.

use keystead_protocol::{
    PublicKey,
    api::{ActivityKind, Event},
};
use keystead_store::{CURSOR_ROW, Head, Span, StoreError, Table, Topic};
use serde::{Deserialize, Serialize};

use crate::{
    access::{Address, Permit},
    activity,
    error::{Error, Result},
    events::{self, Window},
    files::Edit,
    grants,
    records::{Account, FileRecord, Invite, Quota, Record},
    tx::Tx,
};

/// With bodies of at most 32 KiB, one step of a walk holds 8 MiB at most.
const WALK_STEP: usize = 256;

/// Some rows of one table, with their keys.
pub type Rows = [(Vec<u8>, Vec<u8>)];

/// Visits a whole table in key order. Unlike in a scan, `visit` may read other rows, and may wait.
pub fn walk(tx: &Tx<'_>, table: Table, mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>) -> Result<()> {
    walk_in_steps(tx, table, |rows| rows.iter().try_for_each(|(key, value)| visit(key, value)))
}

/// Visits every row as a backup holds it. So the cursor is a row, wherever the back end keeps it.
pub fn walk_all(tx: &Tx<'_>, head: Head, mut visit: impl FnMut(Table, &Rows) -> Result<()>) -> Result<()> {
    if head.last > 0 {
        visit(
            Table::Counters,
            &[(CURSOR_ROW.to_vec(), postcard::to_stdvec(&head.last).map_err(StoreError::new)?)],
        )?;
    }
    Table::ALL.into_iter().try_for_each(|table| {
        walk_in_steps(tx, table, |mut rows| {
            rows.retain(|(key, _)| table != Table::Counters || key != CURSOR_ROW);
            visit(table, &rows)
        })
    })
}

fn walk_in_steps(
    tx: &Tx<'_>,
    table: Table,
    mut visit: impl FnMut(Vec<(Vec<u8>, Vec<u8>)>) -> Result<()>,
) -> Result<()> {
    let mut after: Option<Vec<u8>> = None;
    loop {
        let mut rows: Vec<(Vec<u8>, Vec<u8>)> = Vec::new();
        tx.scan(table, &Span::prefix(&[]).after(after), WALK_STEP, |key, value| {
            rows.push((key.to_vec(), value.to_vec()));
            Ok(true)
        })?;
        after = rows.get(WALK_STEP - 1).map(|(key, _)| key.clone());
        visit(rows)?;
        if after.is_none() {
            return Ok(());
        }
    }
}

/// Every account's events, private ones too, and whether more wait behind a cursor that may still commit.
pub fn events(tx: &Tx<'_>, head: Head, window: Window) -> Result<(Vec<Event>, bool)> {
    events::of_all_accounts(tx, head, window, true)
}

/// The whole server in figures.
#[derive(Default, Serialize, Deserialize)]
pub struct Usage {
    pub users: u64,
    pub disabled_users: u64,
    pub files: u64,
    pub used_bytes: u64,
    pub grants: u64,
    pub invites: u64,
    pub usable_invites: u64,
}

pub fn usage(tx: &Tx<'_>) -> Result<Usage> {
    let mut usage = Usage::default();
    walk(tx, Table::Accounts, |_, value| {
        let account = Account::decode(value)?;
        usage.users += 1;
        usage.disabled_users += u64::from(account.disabled);
        usage.files += account.files;
        usage.used_bytes = usage.used_bytes.saturating_add(account.used_bytes);
        usage.grants += account.grants;
        Ok(())
    })?;
    walk(tx, Table::Invites, |_, value| {
        usage.invites += 1;
        usage.usable_invites += u64::from(Invite::decode(value)?.is_usable(tx.now));
        Ok(())
    })?;
    Ok(usage)
}

/// Deletes the one invite whose code's hash starts with `prefix`.
pub fn revoke_invite(tx: &mut Tx<'_>, prefix: &[u8]) -> Result<()> {
    let (key, _) = tx.rows::<Invite>(&Span::prefix(prefix), 1)?.pop().ok_or(Error::NotFound("invite"))?;
    tx.store.lock(&key);
    tx.delete::<Invite>(key)
}

/// Like a change of quota, this also reaches uploads that are under way.
pub fn set_disabled(tx: &mut Tx<'_>, user: &PublicKey, disabled: bool) -> Result<()> {
    tx.store.touch(Topic::Authority(*user));
    Account::change(tx, user, |account| account.disabled = disabled)
}

pub fn set_note(tx: &mut Tx<'_>, user: &PublicKey, note: String) -> Result<()> {
    Account::change(tx, user, |account| account.note = note)
}

/// Returns the account as `edit` leaves it.
pub fn change_quota(
    tx: &mut Tx<'_>,
    user: &PublicKey,
    edit: impl FnOnce(&mut Quota) -> Result<()>,
) -> Result<Account> {
    tx.store.touch(Topic::Authority(*user));
    Account::change(tx, user, |account| edit(&mut account.quota).map(|()| account.clone()))?
}

/// Ends every grant, token and invite link of an account. Returns how many.
pub fn revoke_all(tx: &mut Tx<'_>, user: &PublicKey) -> Result<usize> {
    let ended = grants::end_all(tx, user, |_| true)?;
    activity::record(tx, user, ActivityKind::Revoked, |row| {
        row.app = Some("all apps, by the operator".to_owned())
    })?;
    Ok(ended)
}

/// Deletes a file, locked or not. Its owner's apps get the usual event.
pub fn take_down(tx: &mut Tx<'_>, address: &Address) -> Result<()> {
    if address.path.is_folder() {
        return Err(Error::malformed("the path ends in /, so it names a folder and not a file"));
    }
    let file = tx.get::<FileRecord>(&address.key())?.ok_or(Error::NotFound("file"))?;
    let mut edit = Edit::of(address.owner, Account::load(tx, &address.owner)?);
    edit.remove(tx, &Permit::for_operator(address), address, &file)?;
    edit.finish(tx)
}
