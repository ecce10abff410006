//! Making a folder, and changes to many files in one operation: deleting a folder, copying and moving.
//!
//! A folder exists while anything is below it. One that was made also has a row, and so stays when it is empty.

use keystead_protocol::{Action, api::TransferRequest};
use keystead_store::Span;

use crate::{
    access::{Access, Address, Credential, Permit, permit},
    bodies,
    conditions::Conditions,
    error::{Error, Result},
    files::{self, Edit},
    listing::{self, Node},
    locks,
    records::{Account, FileRecord, FolderRecord},
    tx::Tx,
};

/// The most files and made folders in one operation, which holds up the account's other writes while it runs.
const MAX_FILES: usize = 10_000;

/// Each segment of each new path costs a look-up, so very deep trees have a lower limit.
const MAX_SEGMENTS: usize = 20 * MAX_FILES;

/// Gives `folder` a row, unless it has one. The folders above it need none.
pub fn make(tx: &mut Tx<'_>, credential: &Credential, folder: &Address) -> Result<()> {
    let permit = permit(tx, credential, folder, Action::Write)?;
    if !folder.path.is_folder() {
        return Err(Error::malformed("a folder's path ends in /"));
    }
    let mut edit = Edit::of(folder.owner, Account::load_enabled(tx, &folder.owner)?);
    make_within(tx, &mut edit, &permit, &Conditions::default())?;
    edit.finish(tx)
}

pub(crate) fn make_within(
    tx: &mut Tx<'_>,
    edit: &mut Edit,
    permit: &Permit<'_>,
    conditions: &Conditions,
) -> Result<()> {
    let folder = permit.address();
    locks::check(tx, folder, conditions)?;
    files::check_name(tx, folder)?;
    let row = tx.get(&folder.key())?.unwrap_or(FolderRecord { mtime: tx.now });
    edit.set_folder(tx, permit, folder, Some(&row))
}

/// Takes `folder`'s row away, so that it lasts only as long as something is below it.
pub fn unmake(tx: &mut Tx<'_>, credential: &Credential, folder: &Address) -> Result<()> {
    let permit = permit(tx, credential, folder, Action::Write)?;
    locks::check(tx, folder, &Conditions::default())?;
    let mut edit = Edit::of(folder.owner, Account::load(tx, &folder.owner)?);
    edit.set_folder(tx, &permit, folder, None)?;
    edit.finish(tx)
}

/// The file at `address`, or the rows at and below it: one more than [`MAX_FILES`] at most.
fn gather(tx: &Tx<'_>, address: &Address) -> Result<Vec<(Address, Node)>> {
    if !address.path.is_folder() {
        return Ok(Vec::from_iter(tx.get(&address.key())?.map(|file| (address.clone(), Node::File(file)))));
    }
    let span = Span::prefix(&address.key());
    let files = tx.rows(&span, MAX_FILES + 1)?;
    let folders = tx.rows(&span, MAX_FILES + 1 - files.len())?;
    (files.into_iter().map(|(key, file)| (key, Node::File(file))))
        .chain(folders.into_iter().map(|(key, row)| (key, Node::Folder(Some(row)))))
        .map(|(key, node)| Ok((address.at(listing::path_of(&key)?.parse()?), node)))
        .collect()
}

/// What one step of a deletion removed.
#[derive(Default)]
pub struct Deleted {
    pub files: u64,
    pub folders: u64,
    /// Whether another step is needed.
    pub more: bool,
}

/// Deletes up to [`MAX_FILES`] files and made folders at and below `folder`.
pub fn delete(tx: &mut Tx<'_>, credential: &Credential, folder: &Address) -> Result<Deleted> {
    let permit = permit(tx, credential, folder, Action::Write)?;
    let mut edit = Edit::of(folder.owner, Account::load(tx, &folder.owner)?);
    let deleted = delete_within(tx, &mut edit, &permit, &Conditions::default())?;
    edit.finish(tx).map(|()| deleted)
}

pub(crate) fn delete_within(
    tx: &mut Tx<'_>,
    edit: &mut Edit,
    permit: &Permit<'_>,
    conditions: &Conditions,
) -> Result<Deleted> {
    let found = gather(tx, permit.address())?;
    let mut deleted = Deleted { more: found.len() > MAX_FILES, ..Deleted::default() };
    // A lock that only a later call would meet must refuse this one, while nothing is lost.
    if deleted.more {
        locks::check_within(tx, permit.address(), conditions)?;
    }
    for (address, node) in found.iter().take(MAX_FILES) {
        remove(tx, edit, permit, address, node, conditions)?;
        *(if node.file().is_some() { &mut deleted.files } else { &mut deleted.folders }) += 1;
    }
    Ok(deleted)
}

fn remove(
    tx: &mut Tx<'_>,
    edit: &mut Edit,
    permit: &Permit<'_>,
    address: &Address,
    node: &Node,
    conditions: &Conditions,
) -> Result<()> {
    locks::check(tx, address, conditions)?;
    match node {
        Node::File(file) => edit.remove(tx, permit, address, file),
        Node::Folder(_) => edit.set_folder(tx, permit, address, None),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transfer {
    Copy,
    Move,
}

/// Copies or moves a file or a folder, and returns how many files that was. No body is read.
pub fn transfer(
    tx: &mut Tx<'_>,
    credential: &Credential,
    transfer: Transfer,
    request: &TransferRequest,
) -> Result<u64> {
    let from = Address { owner: request.owner, path: request.from.clone() };
    let to = from.at(request.to.clone());
    let route = Route::permit(tx, &Access::of(credential), transfer, &from, &to)?;
    let mut edit = Edit::of(to.owner, Account::load_enabled(tx, &to.owner)?);
    let existing = if request.overwrite { Existing::Replaced } else { Existing::Refused };
    let files = route.carry(tx, &mut edit, existing, &Conditions::default())?;
    edit.finish(tx).map(|()| files)
}

/// The right to one copy or move.
pub(crate) struct Route<'a> {
    from: &'a Address,
    pub(crate) may_put: Permit<'a>,
    may_remove: Option<Permit<'a>>,
}

/// What becomes of the files at a transfer's destination.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Existing {
    Refused,
    Replaced,
    /// This operation has deleted all that had the name. Scans would still find it.
    Deleted,
}

impl<'a> Route<'a> {
    pub(crate) fn permit(
        tx: &Tx<'_>,
        access: &Access<'_>,
        transfer: Transfer,
        from: &'a Address,
        to: &'a Address,
    ) -> Result<Self> {
        let may_put = access.permit(tx, to, Action::Write)?;
        access.permit(tx, from, Action::Read)?;
        let may_remove =
            (transfer == Transfer::Move).then(|| access.permit(tx, from, Action::Write)).transpose()?;
        if from.path.is_folder() != to.path.is_folder() {
            return Err(Error::malformed("from and to must both be files, or both be folders that end in /"));
        }
        require_apart(from, to).map(|()| Self { from, may_put, may_remove })
    }

    /// Returns the number of files.
    pub(crate) fn carry(
        &self,
        tx: &mut Tx<'_>,
        edit: &mut Edit,
        existing: Existing,
        conditions: &Conditions,
    ) -> Result<u64> {
        let (from, to, sources) = (self.from, self.may_put.address(), gather(tx, self.from)?);
        if sources.is_empty() {
            return Err(Error::NotFound("file or folder"));
        }
        let (mut segments, mut files) = (0, 0);
        for (source, node) in &sources {
            let rest = &source.path.as_str()[from.path.as_str().len()..];
            let target = to.at(format!("{}{rest}", to.path).parse()?);
            segments += target.path.as_str().matches('/').count();
            if sources.len() > MAX_FILES || segments > MAX_SEGMENTS {
                return Err(Error::TooManyFiles);
            }
            locks::check(tx, &target, conditions)?;
            let old = tx.get::<FileRecord>(&target.key())?;
            match (&old, existing) {
                (Some(_), Existing::Refused) => {
                    return Err(Error::DestinationExists(target.path.to_string()));
                }
                (Some(_), _) => {}
                (None, Existing::Deleted) => files::check_ancestors(tx, &target)?,
                (None, _) => files::check_name(tx, &target)?,
            }
            match node {
                Node::File(file) => {
                    let copy = FileRecord { modified_at: tx.now, ..file.clone() };
                    bodies::retain(tx, file.body)?;
                    let cursor = tx.store.next_cursor();
                    edit.replace(tx, &self.may_put, cursor, &target, old.as_ref(), Some(&copy))?;
                    files += 1;
                }
                Node::Folder(row) => edit.set_folder(tx, &self.may_put, &target, row.as_ref())?,
            }
            if let Some(may_remove) = &self.may_remove {
                remove(tx, edit, may_remove, source, node, conditions)?;
            }
        }
        Ok(files)
    }
}

pub(crate) fn require_apart(from: &Address, to: &Address) -> Result<()> {
    if from.path.covers(&to.path) || to.path.covers(&from.path) {
        return Err(Error::malformed("from and to must not lie inside each other"));
    }
    Ok(())
}
