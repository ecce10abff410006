//! Changes to many files in one operation: deleting a folder, copying and moving.

use keystead_protocol::{Action, StoragePath, api::TransferRequest};

use super::{
    access::{Address, Credential, permit},
    accounts, files, listing, locks,
};
use crate::{
    error::{Error, Result},
    store::{Span, Tx, records::FileRecord},
};

/// The most files in one operation, which holds up every other write while it runs.
pub(crate) const MAX_FILES: usize = 10_000;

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
pub(crate) fn delete(tx: &mut Tx<'_>, credential: &Credential, folder: &Address) -> Result<usize> {
    let leave = permit(tx, credential, folder, Action::Write)?;
    let doomed = gather(tx, folder, MAX_FILES)?;
    for (address, file) in &doomed {
        locks::check(tx, address, None)?;
        files::replace(tx, &leave, address, Some(file), None)?;
    }
    Ok(doomed.len())
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Transfer {
    Copy,
    Move,
}

/// Copies or moves a file or a folder, and returns how many files that was. No body is read.
pub(crate) fn transfer(
    tx: &mut Tx<'_>,
    credential: &Credential,
    transfer: Transfer,
    request: &TransferRequest,
) -> Result<usize> {
    let at = |path: StoragePath| Address { owner: request.owner, path };
    let (from, to) = (at(request.from.clone()), at(request.to.clone()));
    let may_put = permit(tx, credential, &to, Action::Write)?;
    permit(tx, credential, &from, Action::Read)?;
    let may_remove =
        (transfer == Transfer::Move).then(|| permit(tx, credential, &from, Action::Write)).transpose()?;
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
    let used_before = accounts::load(tx, &to.owner)?.used_bytes;
    let mut segments = 0;
    for (source, file) in &sources {
        let target = at(format!("{}{}", to.path, &source.path.as_str()[from.path.as_str().len()..]).parse()?);
        segments += target.path.as_str().matches('/').count();
        if sources.len() > MAX_FILES || segments > MAX_SEGMENTS {
            return Err(Error::TooManyFiles);
        }
        locks::check(tx, &target, None)?;
        let old = tx.get::<FileRecord>(&target.key())?;
        if old.is_some() && !request.overwrite {
            return Err(Error::DestinationExists(target.path.to_string()));
        }
        files::check_destination(tx, &target, old.as_ref())?;
        files::retain(tx, file.body)?;
        files::replace(
            tx,
            &may_put,
            &target,
            old.as_ref(),
            Some(&FileRecord { modified_at: tx.now, ..file.clone() }),
        )?;
        if let Some(may_remove) = &may_remove {
            locks::check(tx, source, None)?;
            files::replace(tx, may_remove, source, Some(file), None)?;
        }
    }
    files::check_quota(tx, &to, used_before).map(|()| sources.len())
}
