//! Reading, writing and deleting single files.

use keystead_protocol::{Action, Digest, PublicKey, Timestamp};
use keystead_store::{BlobId, Span, Table, Topic};

use crate::{
    access::{Access, Address, Credential, Permit, permit},
    bodies::{self, NewContent},
    error::{Error, Result},
    events, locks,
    records::{Account, BlobRecord, Body, EventRecord, FileRecord, Sniffed},
    tx::{Tx, key},
};

/// What each file costs besides its length, so that empty files cannot fill the disk either.
const FILE_OVERHEAD: u64 = 256;

/// The entity tags of an `If-Match` or `If-None-Match` header.
#[derive(Clone, Debug)]
pub enum Tags {
    Any,
    Listed(Vec<Digest>),
}

impl Tags {
    pub fn matches(&self, file: Option<&FileRecord>) -> bool {
        file.is_some_and(|file| match self {
            Self::Any => true,
            Self::Listed(hashes) => hashes.contains(&file.hash),
        })
    }
}

/// What must hold for a request to go ahead.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    pub if_match: Option<Tags>,
    pub if_none_match: Option<Tags>,
    pub unmodified_since: Option<Timestamp>,
    /// The hash of the lock token that the writer holds.
    pub lock: Option<Digest>,
}

impl Conditions {
    /// Whether `file` is the one that the caller expects. A tag overrules a date (RFC 9110 section 13.2.2).
    pub fn expect(&self, file: Option<&FileRecord>) -> bool {
        match &self.if_match {
            Some(tags) => tags.matches(file),
            None => self.unmodified_since.zip(file).is_none_or(|(since, file)| file.modified_at <= since),
        }
    }
}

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

/// Checks authority, lock and preconditions for changing one file, and returns what is there now.
fn check_change<'a>(
    tx: &Tx<'_>,
    credential: &Credential,
    address: &'a Address,
    conditions: &Conditions,
) -> Result<(Permit<'a>, Option<FileRecord>)> {
    let access = Access::of(credential);
    let permit = access.permit(tx, address, Action::Write)?;
    if address.path.is_folder() {
        return Err(Error::malformed("the path ends in /, so it names a folder and not a file"));
    }
    // A tag is the content's hash: without this, a caller who may only write could test guesses.
    if [&conditions.if_match, &conditions.if_none_match]
        .iter()
        .any(|tags| matches!(tags, Some(Tags::Listed(_))))
    {
        access.permit(tx, address, Action::Read)?;
    }
    let old = tx.get::<FileRecord>(&address.key())?;
    locks::check(tx, address, conditions.lock.as_ref())?;
    if !conditions.expect(old.as_ref())
        || conditions.if_none_match.as_ref().is_some_and(|tags| tags.matches(old.as_ref()))
    {
        return Err(Error::PreconditionFailed);
    }
    Ok((permit, old))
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
    let (permit, old) = check_change(tx, credential, address, conditions)?;
    let account = Account::load_enabled(tx, &address.owner)?;
    if old.is_none() {
        check_name(tx, address)?;
    }
    let quota = account.quota_bytes(tx.limits);
    let free =
        quota.saturating_sub(account.used_bytes).saturating_sub(old.as_ref().map_or(FILE_OVERHEAD, |_| 0));
    Ok(Space {
        free,
        replaced: old.map_or(0, |old| old.size),
        quota,
        is_for_member: permit.member().is_some(),
    })
}

/// Decides and writes the entry, the quota and the event together.
pub fn commit_file(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
    new: &NewFile,
    mtime: Option<Timestamp>,
) -> Result<()> {
    let (permit, old) = check_change(tx, credential, address, conditions)?;
    let mut edit = Edit::of(address.owner, Account::load_enabled(tx, &address.owner)?);
    if old.is_none() {
        check_name(tx, address)?;
    }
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
    if let Some(token) = &conditions.lock {
        locks::mark_busy(tx, credential, address, token, false)?;
    }
    edit.finish(tx)
}

pub fn delete(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
) -> Result<()> {
    let (permit, old) = check_change(tx, credential, address, conditions)?;
    let mut edit = Edit::of(address.owner, Account::load(tx, &address.owner)?);
    edit.remove(tx, &permit, address, &old.ok_or(Error::NotFound("file"))?)?;
    edit.finish(tx)
}

/// Checks that a new file at `address` would make no name both a file and a folder.
pub(crate) fn check_name(tx: &Tx<'_>, address: &Address) -> Result<()> {
    let path = address.path.as_str();
    // The first two slashes end `` and `/pub` or `/priv`, which are never files.
    for (end, _) in path.match_indices('/').skip(2) {
        if tx.has::<FileRecord>(&key(&address.owner, &path[..end]))? {
            return Err(Error::PathConflict(path[..end].to_owned()));
        }
    }
    let below = Span::prefix(&key(&address.owner, format!("{path}/")));
    tx.scan(Table::Files, &below, 1, |_, _| Err(Error::PathConflict(path.to_owned())))
}

impl FileRecord {
    /// What the file counts against its owner's quota.
    pub(crate) fn cost(&self) -> u64 {
        self.size + FILE_OVERHEAD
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

    /// The one place where an entry changes.
    pub(crate) fn replace(
        &mut self,
        tx: &mut Tx<'_>,
        permit: &Permit<'_>,
        cursor: u64,
        address: &Address,
        old: Option<&FileRecord>,
        new: Option<&FileRecord>,
    ) -> Result<()> {
        let permitted = permit.address();
        if [permitted.owner, address.owner] != [self.owner; 2] || !permitted.path.covers(&address.path) {
            return Err(Error::MissingCapability { needed: format!("{}:w", address.path) });
        }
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
        if self.events == 0 {
            return Ok(());
        }
        events::trim(tx, &self.owner, &mut self.account, self.events)?;
        tx.store.touch(Topic::Events(self.owner));
        tx.store.touch(Topic::AllEvents);
        tx.put(self.owner.as_bytes(), &self.account)
    }
}
