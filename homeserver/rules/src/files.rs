//! Reading, writing and deleting single files.

use keystead_protocol::{Action, Digest, PublicKey, Timestamp};
use keystead_store::{BlobId, Table, Topic};

use crate::{
    access::{Access, Address, Credential, Permit, permit},
    bodies::{self, NewContent},
    conditions::Conditions,
    error::{Error, Result},
    events, listing,
    locks::{self, Held},
    records::{Account, BlobRecord, Body, EventRecord, FileRecord, FolderRecord, Sniffed},
    tree,
    tx::{Tx, key},
};

/// What each file and each made folder costs besides its length, so that empty ones cannot fill the disk either.
pub(crate) const ENTRY_OVERHEAD: u64 = 256;

/// An upload that has fully arrived.
pub struct NewFile {
    pub size: u64,
    pub hash: Digest,
    pub sniffed: Sniffed,
    pub content: NewContent,
}

pub fn stat(tx: &Tx<'_>, credential: &Credential, address: &Address) -> Result<FileRecord> {
    if address.path.is_private() && !credential.is_empty() {
        credential.prefetch(tx, std::iter::once_with(|| (Table::Files, address.key())))?;
    }
    permit(tx, credential, address, Action::Read)?;
    tx.get(&address.key())?.ok_or(Error::NotFound("file"))
}

/// Decides whether a download of `blob` may go on: it is still stored, or its file has only been replaced.
///
/// In that case the download alone keeps the blob on disk, and this returns how much of the quota is free for it.
pub fn room_for_download(tx: &Tx<'_>, address: &Address, blob: BlobId) -> Result<Option<u64>> {
    let account = Account::load(tx, &address.owner)?;
    if tx.has::<BlobRecord>(&blob.0)? {
        return Ok(None);
    }
    let free = account.quota_bytes(tx.limits).saturating_sub(account.used_bytes);
    tx.has::<FileRecord>(&address.key())?.then_some(Some(free)).ok_or(Error::NotFound("file"))
}

/// A change to one file that may go ahead.
struct Change<'a> {
    permit: Permit<'a>,
    old: Option<FileRecord>,
    lock: Option<Held>,
}

/// Checks authority, lock and preconditions for changing one file.
fn check_change<'a>(
    tx: &Tx<'_>,
    access: &Access<'_>,
    address: &'a Address,
    conditions: &Conditions,
) -> Result<Change<'a>> {
    let permit = access.permit(tx, address, Action::Write)?;
    if address.path.is_folder() {
        return Err(Error::malformed("the path ends in /, so it names a folder and not a file"));
    }
    let old = tx.get::<FileRecord>(&address.key())?;
    conditions.check_states(tx, access, address)?;
    let lock = locks::check(tx, address, conditions)?;
    conditions.check_version(tx, access, address, old.as_ref())?;
    Ok(Change { permit, old, lock })
}

/// [`check_change`], and that the account takes a file of that name.
fn check_put<'a>(
    tx: &Tx<'_>,
    credential: &Credential,
    address: &'a Address,
    conditions: &Conditions,
) -> Result<(Change<'a>, Account)> {
    let access = Access::of(credential);
    let change = check_change(tx, &access, address, conditions)?;
    let account = Account::load_enabled(tx, &address.owner)?;
    if change.old.is_none() {
        check_name(tx, address)?;
        if conditions.needs_parent {
            tree::require_parent(tx, &access, address)?;
        }
    }
    Ok((change, account))
}

/// How large an upload may be, as far as the quota goes.
pub struct Space {
    /// What the account may still grow by.
    pub free: u64,
    /// The size of the file that the upload replaces.
    pub replaced: u64,
    pub quota: u64,
    pub is_for_member: bool,
}

/// Makes all of [`commit_file`]'s checks early, so that an upload is refused before it is read.
pub fn check_upload(
    tx: &Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
) -> Result<Space> {
    let (Change { permit, old, .. }, account) = check_put(tx, credential, address, conditions)?;
    let quota = account.quota_bytes(tx.limits);
    let free =
        quota.saturating_sub(account.used_bytes).saturating_sub(old.as_ref().map_or(ENTRY_OVERHEAD, |_| 0));
    Ok(Space {
        free,
        replaced: old.map_or(0, |old| old.size),
        quota,
        is_for_member: permit.member().is_some(),
    })
}

/// Keeps the lock that an upload names from ending before the upload does.
pub fn keep_lock(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
) -> Result<()> {
    let change = check_change(tx, &Access::of(credential), address, conditions)?;
    change.lock.map_or(Ok(()), |lock| lock.mark_busy(tx, true))
}

/// Decides and writes the entry, the quota and the event together. Returns whether the file is new.
pub fn commit_file(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
    new: &NewFile,
    mtime: Option<Timestamp>,
) -> Result<bool> {
    let (Change { permit, old, lock }, account) = check_put(tx, credential, address, conditions)?;
    let mut edit = Edit::of(address.owner, account);
    let cursor = tx.store.next_cursor();
    let body = bodies::add(tx, cursor, &new.content, new.size, new.hash)?;
    let file = FileRecord {
        size: new.size,
        hash: new.hash,
        modified_at: tx.now,
        body,
        sniffed: new.sniffed.clone(),
        mtime,
    };
    edit.replace(tx, &permit, cursor, address, old.as_ref(), Some(&file))?;
    if let Some(lock) = lock {
        lock.mark_busy(tx, false)?;
    }
    edit.finish(tx).map(|()| old.is_none())
}

pub fn delete(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
) -> Result<()> {
    let Change { permit, old, .. } = check_change(tx, &Access::of(credential), address, conditions)?;
    let mut edit = Edit::of(address.owner, Account::load(tx, &address.owner)?);
    edit.remove(tx, &permit, address, &old.ok_or(Error::NotFound("file"))?)?;
    edit.finish(tx)
}

/// Checks that a new file or folder at `address` would make no name both a file and a folder.
pub(crate) fn check_name(tx: &Tx<'_>, address: &Address) -> Result<()> {
    check_ancestors(tx, address)?;
    let path = &address.path;
    if !path.is_folder() && listing::is_in_use(tx, &key(&address.owner, format!("{path}/")))? {
        return Err(Error::PathConflict(path.to_string()));
    }
    Ok(())
}

/// Checks that none of the folders in `address` has a file's name.
pub(crate) fn check_ancestors(tx: &Tx<'_>, address: &Address) -> Result<()> {
    let path = address.path.as_str();
    // The first two slashes end `` and `/pub` or `/priv`, which are never files.
    for (end, _) in path.match_indices('/').skip(2) {
        if tx.has::<FileRecord>(&key(&address.owner, &path[..end]))? {
            return Err(Error::PathConflict(path[..end].to_owned()));
        }
    }
    Ok(())
}

impl FileRecord {
    /// What the file counts against its owner's quota.
    pub(crate) fn cost(&self) -> u64 {
        self.size + ENTRY_OVERHEAD
    }
}

/// One operation's changes to an account's entries. It keeps usage, bodies and the log in step.
#[must_use = "only `finish` checks the quota and saves the counts"]
pub(crate) struct Edit {
    owner: PublicKey,
    account: Account,
    used_before: u64,
    events: u64,
}

impl Edit {
    pub(crate) fn of(owner: PublicKey, account: Account) -> Self {
        Self { owner, used_before: account.used_bytes, account, events: 0 }
    }

    pub(crate) fn remove(
        &mut self,
        tx: &mut Tx<'_>,
        permit: &Permit<'_>,
        address: &Address,
        old: &FileRecord,
    ) -> Result<()> {
        let cursor = tx.store.next_cursor();
        self.replace(tx, permit, cursor, address, Some(old), None)
    }

    fn require(&self, permit: &Permit<'_>, address: &Address) -> Result<()> {
        let permitted = permit.address();
        if [permitted.owner, address.owner] != [self.owner; 2] || !permitted.path.covers(&address.path) {
            return Err(Error::MissingCapability { needed: format!("{}:w", address.path) });
        }
        Ok(())
    }

    /// The one place where a folder's row changes. It makes no event, as apps take each event for a file's.
    pub(crate) fn set_folder(
        &mut self,
        tx: &mut Tx<'_>,
        permit: &Permit<'_>,
        address: &Address,
        new: Option<&FolderRecord>,
    ) -> Result<()> {
        self.require(permit, address)?;
        if tx.has::<FolderRecord>(&address.key())? {
            self.account.used_bytes = self.account.used_bytes.saturating_sub(ENTRY_OVERHEAD);
            tx.delete::<FolderRecord>(address.key())?;
        }
        if let Some(row) = new.filter(|_| !address.is_top()) {
            self.account.used_bytes += ENTRY_OVERHEAD;
            tx.put(address.key(), row)?;
        }
        Ok(())
    }

    pub(crate) fn has_room_for_folder(&self, tx: &Tx<'_>) -> bool {
        self.account.used_bytes + ENTRY_OVERHEAD <= self.account.quota_bytes(tx.limits).max(self.used_before)
    }

    /// The one place where a file's entry changes.
    pub(crate) fn replace(
        &mut self,
        tx: &mut Tx<'_>,
        permit: &Permit<'_>,
        cursor: u64,
        address: &Address,
        old: Option<&FileRecord>,
        new: Option<&FileRecord>,
    ) -> Result<()> {
        self.require(permit, address)?;
        match new {
            Some(file) => tx.put(address.key(), file)?,
            None => tx.delete::<FileRecord>(address.key())?,
        }
        if let Some(old) = old {
            bodies::release(tx, old.body)?;
            if matches!(old.body, Body::Blob(_)) {
                tx.store.touch(Topic::Blobs(self.owner));
            }
        }
        let account = &mut self.account;
        account.used_bytes = account.used_bytes.saturating_sub(old.map_or(0, FileRecord::cost))
            + new.map_or(0, FileRecord::cost);
        account.files = account.files.saturating_sub(old.is_some().into()) + u64::from(new.is_some());
        self.events += 1;
        let (hash, member) = (new.map(|file| file.hash), permit.member());
        events::append(
            tx,
            &self.owner,
            cursor,
            &EventRecord { path: address.path.clone(), hash, at: tx.now, member },
        )
    }

    /// An account over its quota can still shrink.
    pub(crate) fn finish(mut self, tx: &mut Tx<'_>) -> Result<()> {
        let quota = self.account.quota_bytes(tx.limits);
        if self.account.used_bytes > quota.max(self.used_before) {
            return Err(Error::QuotaExceeded { quota });
        }
        if self.events > 0 {
            events::trim(tx, &self.owner, &mut self.account, self.events)?;
            tx.store.touch(Topic::Events(self.owner));
            tx.store.touch(Topic::AllEvents);
        } else if self.account.used_bytes == self.used_before {
            return Ok(());
        }
        tx.put(self.owner.as_bytes(), &self.account)
    }
}
