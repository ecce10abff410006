//! Changing the tree by the rules of RFC 4918: nothing is made without its parent, a parent outlasts its last
//! child, and a copy replaces what had its name.

use keystead_protocol::{Action, StoragePath, Timestamp};
use keystead_store::{Span, Table};

use super::{Found, is_on_the_way, look, require_parent};
use crate::{
    access::{Access, Address, Credential},
    bodies,
    conditions::Conditions,
    error::{Error, Result},
    files::{self, Edit, NewFile},
    folders::{self, Existing, Route, Transfer},
    listing::{self, Node},
    locks::{self, ActiveLock, NewLock},
    records::{Account, FileRecord, FolderRecord},
    tx::Tx,
};

/// What is at `address`, if it exists and is as `conditions` expect.
fn expected(
    tx: &Tx<'_>,
    access: &Access<'_>,
    address: &Address,
    action: Action,
    conditions: &Conditions,
) -> Result<Found> {
    let found = look(tx, access, address, action)?.ok_or(Error::NotFound("file or folder"))?;
    access.permit(tx, &found.address, action)?;
    conditions.check_states(tx, access, &found.address)?;
    conditions.check_version(tx, access, &found.address, found.node.file()).map(|()| found)
}

pub fn make_folder(
    tx: &mut Tx<'_>,
    credential: &Credential,
    folder: &Address,
    conditions: &Conditions,
) -> Result<()> {
    let (access, exists) = (Access::of(credential), || Error::Exists(folder.path.to_string()));
    // Sync tools make each folder on their way, and take only this refusal as a sign that it is there.
    if !access.allows(tx, folder, Action::Write)? && is_on_the_way(tx, &access, folder)? {
        return Err(exists());
    }
    let permit = access.permit(tx, folder, Action::Write)?;
    let is_file = folder.as_file().map_or(Ok(false), |file| tx.has::<FileRecord>(&file.key()))?;
    if is_file || folder.is_top() || listing::is_in_use(tx, &folder.key())? {
        return Err(exists());
    }
    require_parent(tx, &access, folder)?;
    conditions.check_states(tx, &access, folder)?;
    let mut edit = Edit::of(folder.owner, Account::load_enabled(tx, &folder.owner)?);
    folders::make_within(tx, &mut edit, &permit, conditions)?;
    edit.finish(tx)
}

/// Deletes a file, or a folder with all below it. Returns whether a large folder needs another call.
pub fn delete(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
) -> Result<bool> {
    let access = Access::of(credential);
    let Found { address, .. } = expected(tx, &access, address, Action::Write, conditions)?;
    let permit = access.permit(tx, &address, Action::Write)?;
    let mut edit = Edit::of(address.owner, Account::load(tx, &address.owner)?);
    let more = folders::delete_within(tx, &mut edit, &permit, conditions)?.more;
    if !more {
        locks::end_within(tx, &address, conditions)?;
        keep_parent(tx, &mut edit, &access, &address)?;
    }
    edit.finish(tx).map(|()| more)
}

/// Gives the folder above `removed` a row, if it would vanish without one.
fn keep_parent(tx: &mut Tx<'_>, edit: &mut Edit, access: &Access<'_>, removed: &Address) -> Result<()> {
    let parent = removed.parent()?;
    if !access.allows(tx, &parent, Action::Write)? || !edit.has_room_for_folder(tx) {
        return Ok(());
    }
    // Scans still show what was removed, as one run of keys. Anything else is before or after it.
    for table in [Table::Files, Table::Folders] {
        for reverse in [false, true] {
            if let Some(key) = listing::first_key(tx, table, &Span::prefix(&parent.key()).reversed(reverse))?
                && !removed.path.covers(&listing::path_of(&key)?.parse()?)
            {
                return Ok(());
            }
        }
    }
    let (permit, row) = (access.permit(tx, &parent, Action::Write)?, FolderRecord { mtime: tx.now });
    edit.set_folder(tx, &permit, &parent, Some(&row))
}

/// A copy or a move within one account.
#[derive(Clone)]
pub struct Relocation {
    pub transfer: Transfer,
    pub from: Address,
    /// Its final slash says nothing: it becomes what `from` is.
    pub to: StoragePath,
    pub overwrite: bool,
    /// Whether a copy of a folder leaves out what is in it.
    pub is_shallow: bool,
}

impl Relocation {
    /// Where `source` goes.
    pub fn destination(&self, source: &Found) -> Result<Address> {
        let to = self.from.at(self.to.clone());
        if source.address.path.is_folder() { to.as_folder() } else { to.as_file() }
    }
}

/// Returns whether the destination is new.
pub fn relocate(
    tx: &mut Tx<'_>,
    credential: &Credential,
    relocation: &Relocation,
    conditions: &Conditions,
) -> Result<bool> {
    let (access, transfer) = (Access::of(credential), relocation.transfer);
    let source = expected(tx, &access, &relocation.from, Action::Read, conditions)?;
    let (from, to) = (&source.address, &relocation.destination(&source)?);
    let route = Route::permit(tx, &access, transfer, from, to)?;
    require_parent(tx, &access, to)?;
    let mut edit = Edit::of(to.owner, Account::load_enabled(tx, &to.owner)?);

    // A file may replace a folder, and the reverse, if the caller may write both.
    let name = match to.as_file() {
        Ok(file) if access.allows(tx, &file, Action::Write)? => file,
        _ => to.clone(),
    };
    let old = look(tx, &access, &name, Action::Write)?;
    if let Some(Found { address, .. }) = &old {
        folders::require_apart(from, address)?;
        if !relocation.overwrite {
            return Err(Error::DestinationExists(address.path.to_string()));
        }
        // A file over a file is one change, so that no app hears of it as deleted.
        if address.path.is_folder() || to.path.is_folder() {
            let permit = access.permit(tx, address, Action::Write)?;
            if folders::delete_within(tx, &mut edit, &permit, conditions)?.more {
                return Err(Error::TooManyFiles);
            }
            locks::end_within(tx, address, conditions)?;
        }
    }
    if relocation.is_shallow && transfer == Transfer::Copy && to.path.is_folder() {
        folders::make_within(tx, &mut edit, &route.may_put, conditions)?;
    } else {
        let is_deleted = old.as_ref().is_some_and(|old| old.address.path.is_folder());
        route.carry(
            tx,
            &mut edit,
            if is_deleted { Existing::Deleted } else { Existing::Replaced },
            conditions,
        )?;
    }
    if transfer == Transfer::Move {
        locks::end_within(tx, from, conditions)?;
        if !from.parent()?.path.covers(&to.path) {
            keep_parent(tx, &mut edit, &access, from)?;
        }
    }
    edit.finish(tx).map(|()| old.is_none())
}

/// Sets the time that the author gives a file or folder. With `None` it only checks that the caller could.
pub fn set_time(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
    mtime: Option<Timestamp>,
) -> Result<()> {
    let access = Access::of(credential);
    let Found { address, node } = expected(tx, &access, address, Action::Write, conditions)?;
    let permit = access.permit(tx, &address, Action::Write)?;
    locks::check(tx, &address, conditions)?;
    let mut edit = Edit::of(address.owner, Account::load_enabled(tx, &address.owner)?);
    match (node, mtime) {
        (Node::File(old), Some(_)) if old.mtime != mtime => {
            bodies::retain(tx, old.body)?;
            let (new, cursor) = (FileRecord { mtime, ..old.clone() }, tx.store.next_cursor());
            edit.replace(tx, &permit, cursor, &address, Some(&old), Some(&new))?;
        }
        (Node::Folder(_), Some(mtime)) => {
            files::check_name(tx, &address)?;
            edit.set_folder(tx, &permit, &address, Some(&FolderRecord { mtime }))?;
        }
        _ => {}
    }
    edit.finish(tx)
}

/// Locks a file or folder. A name that is free gets the file `empty`, and the second value says so.
pub fn lock(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
    new: &NewLock,
    empty: &NewFile,
) -> Result<(ActiveLock, bool)> {
    match expected(tx, &Access::of(credential), address, Action::Write, conditions) {
        Err(Error::NotFound(_)) if !address.path.is_folder() => {
            files::commit_file(tx, credential, address, conditions, empty, None)?;
            Ok((locks::acquire(tx, credential, address, new)?, true))
        }
        found => Ok((locks::acquire(tx, credential, &found?.address, new)?, false)),
    }
}
