//! Changes to many files in one operation: deleting a folder, copying and moving.

use keystead_protocol::{Action, StoragePath, api::TransferRequest};
use keystead_store::Span;

use crate::{
    access::{Access, Address, Credential, permit},
    bodies,
    error::{Error, Result},
    files::{self, Edit},
    listing, locks,
    records::{Account, FileRecord},
    tx::Tx,
};

/// The most files in one operation, which holds up the account's other writes while it runs.
pub const MAX_FILES: usize = 10_000;

/// Each segment of each new path costs a look-up, so very deep trees have a lower limit.
const MAX_SEGMENTS: usize = 20 * MAX_FILES;

/// The file at `address`, or the first `limit` files below it.
fn gather(tx: &Tx<'_>, address: &Address, limit: usize) -> Result<Vec<(Address, FileRecord)>> {
    if !address.path.is_folder() {
        return Ok(tx.get(&address.key())?.map(|file| (address.clone(), file)).into_iter().collect());
    }
    let at =
        |key: &[u8]| Ok::<_, Error>(Address { owner: address.owner, path: listing::path_of(key)?.parse()? });
    tx.rows(&Span::prefix(&address.key()), limit)?
        .into_iter()
        .map(|(key, file)| Ok((at(&key)?, file)))
        .collect()
}

/// Deletes up to [`MAX_FILES`] files below `folder`, and returns how many.
pub fn delete(tx: &mut Tx<'_>, credential: &Credential, folder: &Address) -> Result<usize> {
    let permit = permit(tx, credential, folder, Action::Write)?;
    let files = gather(tx, folder, MAX_FILES)?;
    let mut edit = Edit::of(folder.owner, Account::load(tx, &folder.owner)?);
    for (address, file) in &files {
        locks::check(tx, address, None)?;
        edit.remove(tx, &permit, address, file)?;
    }
    edit.finish(tx).map(|()| files.len())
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
) -> Result<usize> {
    let at = |path: StoragePath| Address { owner: request.owner, path };
    let (from, to) = (at(request.from.clone()), at(request.to.clone()));
    let access = Access::of(credential);
    let may_put = access.permit(tx, &to, Action::Write)?;
    access.permit(tx, &from, Action::Read)?;
    let may_remove =
        (transfer == Transfer::Move).then(|| access.permit(tx, &from, Action::Write)).transpose()?;
    if from.path.is_folder() != to.path.is_folder() {
        return Err(Error::malformed("from and to must both be files, or both be folders that end in /"));
    }
    if from.path.covers(&to.path) || to.path.covers(&from.path) {
        return Err(Error::malformed("from and to must not lie inside each other"));
    }
    let sources = gather(tx, &from, MAX_FILES + 1)?;
    if sources.is_empty() {
        return Err(Error::NotFound("file or folder"));
    }
    let mut edit = Edit::of(to.owner, Account::load_enabled(tx, &to.owner)?);
    let mut segments = 0;
    for (source, file) in &sources {
        let target = at(format!("{}{}", to.path, &source.path.as_str()[from.path.as_str().len()..]).parse()?);
        segments += target.path.as_str().matches('/').count();
        if sources.len() > MAX_FILES || segments > MAX_SEGMENTS {
            return Err(Error::TooManyFiles);
        }
        locks::check(tx, &target, None)?;
        let old = tx.get::<FileRecord>(&target.key())?;
        match old {
            Some(_) if !request.overwrite => return Err(Error::DestinationExists(target.path.to_string())),
            Some(_) => {}
            None => files::check_name(tx, &target)?,
        }
        bodies::retain(tx, file.body)?;
        let (copy, cursor) = (FileRecord { modified_at: tx.now, ..file.clone() }, tx.store.next_cursor());
        edit.replace(tx, &may_put, cursor, &target, old.as_ref(), Some(&copy))?;
        if let Some(may_remove) = &may_remove {
            locks::check(tx, source, None)?;
            edit.remove(tx, may_remove, source, file)?;
        }
    }
    edit.finish(tx).map(|()| sources.len())
}
