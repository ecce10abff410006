//! What the operator may do. Only the admin routes call these, and they take no credential.

use keystead_protocol::{PublicKey, api::ActivityKind};
use serde::{Deserialize, Serialize};

use super::{
    access::{Address, Permit},
    accounts, activity, files, grants,
};
use crate::{
    error::{Error, Result},
    store::{
        Record, Span, Table, Topic, Tx,
        records::{Account, FileRecord, Invite, Quota},
    },
};

/// With bodies of at most 32 KiB, one step of a walk holds 8 MiB at most.
const WALK_STEP: usize = 256;

/// Visits a whole table in key order. Unlike in a scan, `visit` may read other rows, and may wait.
pub(crate) fn walk(
    tx: &Tx<'_>,
    table: Table,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    let mut after: Option<Vec<u8>> = None;
    loop {
        let mut rows: Vec<(Vec<u8>, Vec<u8>)> = Vec::new();
        tx.scan(table, &Span::prefix(&[]).after(after), WALK_STEP, |key, value| {
            rows.push((key.to_vec(), value.to_vec()));
            Ok(true)
        })?;
        rows.iter().try_for_each(|(key, value)| visit(key, value))?;
        if rows.len() < WALK_STEP {
            return Ok(());
        }
        after = rows.pop().map(|(key, _)| key);
    }
}

/// The whole server in figures.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Usage {
    pub(crate) users: u64,
    pub(crate) disabled_users: u64,
    pub(crate) files: u64,
    pub(crate) used_bytes: u64,
    pub(crate) grants: u64,
    pub(crate) invites: u64,
    pub(crate) usable_invites: u64,
}

pub(crate) fn usage(tx: &Tx<'_>) -> Result<Usage> {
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
pub(crate) fn revoke_invite(tx: &mut Tx<'_>, prefix: &[u8]) -> Result<()> {
    let (key, _) = tx.rows::<Invite>(&Span::prefix(prefix), 1)?.pop().ok_or(Error::NotFound("invite"))?;
    tx.delete::<Invite>(key);
    Ok(())
}

/// Like a change of quota, this also reaches uploads that are under way.
pub(crate) fn set_disabled(tx: &mut Tx<'_>, user: &PublicKey, disabled: bool) -> Result<()> {
    tx.touch(Topic::Authority(*user));
    accounts::change(tx, user, |account| account.disabled = disabled)
}

/// Returns the account as `edit` leaves it.
pub(crate) fn change_quota(
    tx: &mut Tx<'_>,
    user: &PublicKey,
    edit: impl FnOnce(&mut Quota) -> Result<()>,
) -> Result<Account> {
    tx.touch(Topic::Authority(*user));
    accounts::change(tx, user, |account| edit(&mut account.quota).map(|()| account.clone()))?
}

/// Ends every grant, token and invite link of an account. Returns how many.
pub(crate) fn revoke_all(tx: &mut Tx<'_>, user: &PublicKey) -> Result<usize> {
    let ended = grants::end_all(tx, user, |_| true)?;
    activity::record(tx, user, ActivityKind::Revoked, |row| {
        row.app = Some("all apps, by the operator".to_owned())
    })?;
    Ok(ended)
}

/// Deletes a file, locked or not. Its owner's apps get the usual event.
pub(crate) fn take_down(tx: &mut Tx<'_>, address: &Address) -> Result<()> {
    if address.path.is_folder() {
        return Err(Error::malformed("the path ends in /, so it names a folder and not a file"));
    }
    let file = tx.get::<FileRecord>(&address.key())?.ok_or(Error::NotFound("file"))?;
    files::replace(tx, &Permit::for_operator(address), address, Some(&file), None)
}
