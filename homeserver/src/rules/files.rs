//! Reading, writing and deleting single files.

use bytes::Bytes;
use keystead_protocol::{Action, Digest};

use super::{
    access::{Address, Credential, Permit, permit},
    accounts, events, locks,
};
use crate::{
    error::{Error, Result},
    store::{
        BlobId, Span, StoreError, Table, Tx, key,
        records::{Account, BlobRecord, Body, Copies, Counter, FileRecord},
    },
};

/// What each file costs besides its length, so that empty files cannot fill the disk either.
const FILE_OVERHEAD: u64 = 256;

/// The entity tags of an `If-Match` or `If-None-Match` header.
#[derive(Clone, Debug)]
pub(crate) enum Tags {
    Any,
    Listed(Vec<Digest>),
}

impl Tags {
    pub(crate) fn matches(&self, file: Option<&FileRecord>) -> bool {
        file.is_some_and(|file| match self {
            Self::Any => true,
            Self::Listed(hashes) => hashes.contains(&file.hash),
        })
    }
}

/// What must hold for a write to go ahead.
#[derive(Clone, Debug, Default)]
pub(crate) struct Conditions {
    pub(crate) if_match: Option<Tags>,
    pub(crate) if_none_match: Option<Tags>,
    /// The hash of the lock token that the writer holds.
    pub(crate) lock: Option<Digest>,
}

/// An upload that has fully arrived.
pub(crate) struct NewFile {
    pub(crate) size: u64,
    pub(crate) hash: Digest,
    pub(crate) sniffed_type: Option<String>,
    pub(crate) content: Content,
}

pub(crate) enum Content {
    Inline(Bytes),
    Blob(BlobId),
}

pub(crate) fn stat(tx: &Tx<'_>, credential: &Credential, address: &Address) -> Result<FileRecord> {
    permit(tx, credential, address, Action::Read)?;
    tx.get(&address.key())?.ok_or(Error::NotFound("file"))
}

/// The content of a file that [`stat`] returned in this same operation.
pub(crate) fn content(tx: &Tx<'_>, file: &FileRecord) -> Result<Content> {
    match file.body {
        Body::Blob(id) => Ok(Content::Blob(id)),
        Body::Inline(_) => match tx.get_bytes(Table::Bodies, &file.body.key())? {
            Some(bytes) if bytes.len() as u64 == file.size => Ok(Content::Inline(bytes.into())),
            _ => Err(StoreError::new("a file's body is missing or damaged").into()),
        },
    }
}

/// Checks authority, lock and preconditions for changing one file, and returns what is there now.
fn check_change<'a>(
    tx: &Tx<'_>,
    credential: &Credential,
    address: &'a Address,
    conditions: &Conditions,
) -> Result<(Permit<'a>, Option<FileRecord>)> {
    let leave = permit(tx, credential, address, Action::Write)?;
    if address.path.is_folder() {
        return Err(Error::malformed("the path ends in /, so it names a folder and not a file"));
    }
    // A tag is the content's hash: without this, a caller who may only write could test guesses.
    if [&conditions.if_match, &conditions.if_none_match]
        .iter()
        .any(|tags| matches!(tags, Some(Tags::Listed(_))))
    {
        permit(tx, credential, address, Action::Read)?;
    }
    locks::check(tx, address, conditions.lock.as_ref())?;
    let old = tx.get::<FileRecord>(&address.key())?;
    if conditions.if_match.as_ref().is_some_and(|tags| !tags.matches(old.as_ref()))
        || conditions.if_none_match.as_ref().is_some_and(|tags| tags.matches(old.as_ref()))
    {
        return Err(Error::PreconditionFailed);
    }
    Ok((leave, old))
}

/// How large an upload may be, as far as the quota goes.
pub(crate) struct Room {
    pub(crate) bytes: u64,
    pub(crate) quota: u64,
}

/// Makes all of [`commit_file`]'s checks early, so that a doomed upload is refused before it is read.
pub(crate) fn check_upload(
    tx: &Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
) -> Result<Room> {
    let (_, old) = check_change(tx, credential, address, conditions)?;
    let account = check_destination(tx, address, old.as_ref())?;
    let quota = account.quota_bytes(tx.limits());
    let free = quota.saturating_sub(account.used_bytes);
    Ok(Room {
        bytes: old.map_or(free.saturating_sub(FILE_OVERHEAD), |old| free.saturating_add(old.size)),
        quota,
    })
}

/// Decides and writes the entry, the quota and the event together.
pub(crate) fn commit_file(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
    new: NewFile,
) -> Result<()> {
    let (leave, old) = check_change(tx, credential, address, conditions)?;
    let used_before = check_destination(tx, address, old.as_ref())?.used_bytes;
    let body = match new.content {
        Content::Inline(bytes) => {
            let body = Body::Inline(events::head(tx)? + 1);
            tx.set_bytes(Table::Bodies, body.key(), Some(bytes.into()));
            body
        }
        Content::Blob(id) => {
            tx.put(id.0, &BlobRecord { size: new.size, hash: new.hash }).map(|()| Body::Blob(id))?
        }
    };
    let file = FileRecord {
        size: new.size,
        hash: new.hash,
        modified_at: tx.now,
        body,
        sniffed_type: new.sniffed_type,
    };
    replace(tx, &leave, address, old.as_ref(), Some(&file))?;
    if let Some(token) = &conditions.lock {
        locks::mark_busy(tx, credential, address, token, false)?;
    }
    check_quota(tx, address, used_before)
}

pub(crate) fn delete(
    tx: &mut Tx<'_>,
    credential: &Credential,
    address: &Address,
    conditions: &Conditions,
) -> Result<()> {
    let (leave, old) = check_change(tx, credential, address, conditions)?;
    replace(tx, &leave, address, Some(&old.ok_or(Error::NotFound("file"))?), None)
}

/// Checks that the account may hold a file at `address`, where `old` is now.
pub(super) fn check_destination(tx: &Tx<'_>, address: &Address, old: Option<&FileRecord>) -> Result<Account> {
    let account = accounts::load_enabled(tx, &address.owner)?;
    if account
        .quota
        .writable_paths
        .as_ref()
        .is_some_and(|paths| !paths.iter().any(|path| path.covers(&address.path)))
    {
        return Err(Error::OutsideWritablePaths);
    }
    if old.is_some() {
        return Ok(account);
    }
    let path = address.path.as_str();
    // The first two slashes end `` and `/pub` or `/priv`, which are never files.
    for (end, _) in path.match_indices('/').skip(2) {
        if tx.get_bytes(Table::Files, &key(&address.owner, &path[..end]))?.is_some() {
            return Err(Error::PathConflict(path[..end].to_owned()));
        }
    }
    let below = Span::prefix(&key(&address.owner, format!("{path}/")));
    tx.scan(Table::Files, &below, 1, |_, _| Err(Error::PathConflict(path.to_owned())))?;
    Ok(account)
}

/// An account over its quota can still shrink.
pub(super) fn check_quota(tx: &Tx<'_>, address: &Address, used_before: u64) -> Result<()> {
    let account = accounts::load(tx, &address.owner)?;
    let quota = account.quota_bytes(tx.limits());
    if account.used_bytes > quota.max(used_before) { Err(Error::QuotaExceeded { quota }) } else { Ok(()) }
}

impl FileRecord {
    /// What the file counts against its owner's quota.
    pub(crate) fn cost(&self) -> u64 {
        self.size + FILE_OVERHEAD
    }
}

/// The one place where an entry changes: it keeps usage, bodies and the log in step.
pub(crate) fn replace(
    tx: &mut Tx<'_>,
    leave: &Permit<'_>,
    address: &Address,
    old: Option<&FileRecord>,
    new: Option<&FileRecord>,
) -> Result<()> {
    if leave.address().owner != address.owner || !leave.address().path.covers(&address.path) {
        return Err(Error::MissingCapability { needed: format!("{}:w", address.path) });
    }
    match new {
        Some(file) => tx.put(address.key(), file)?,
        None => tx.delete::<FileRecord>(address.key()),
    }
    if let Some(old) = old {
        release(tx, old.body)?;
    }
    let mut account = accounts::load(tx, &address.owner)?;
    account.used_bytes =
        account.used_bytes.saturating_sub(old.map_or(0, FileRecord::cost)) + new.map_or(0, FileRecord::cost);
    account.files = account.files.saturating_sub(old.is_some().into()) + u64::from(new.is_some());
    events::append(tx, &mut account, address, new.map(|file| file.hash), leave.member())?;
    tx.put(address.owner.as_bytes(), &account)
}

/// Counts one more entry that names `body`.
pub(super) fn retain(tx: &mut Tx<'_>, body: Body) -> Result<()> {
    let Copies(others) = tx.get(&body.key())?.unwrap_or_default();
    tx.put(body.key(), &Copies(others + 1))
}

/// Counts one entry fewer that names `body`, and frees it with the last.
pub(super) fn release(tx: &mut Tx<'_>, body: Body) -> Result<()> {
    match (tx.get::<Copies>(&body.key())?, body) {
        (Some(Copies(others @ 2..)), _) => tx.put(body.key(), &Copies(others - 1))?,
        (Some(_), _) => tx.delete::<Copies>(body.key()),
        (None, Body::Inline(_)) => tx.set_bytes(Table::Bodies, body.key(), None),
        (None, Body::Blob(id)) => {
            tx.delete::<BlobRecord>(body.key());
            if !blobs_are_held(tx)? {
                tx.release(id);
            }
        }
    }
    Ok(())
}

/// Whether no entry names the blob, and no backup may still need it.
pub(crate) fn is_orphan(tx: &Tx<'_>, id: BlobId) -> Result<bool> {
    Ok(tx.get::<BlobRecord>(&id.0)?.is_none() && !blobs_are_held(tx)?)
}

fn blobs_are_held(tx: &Tx<'_>) -> Result<bool> {
    Ok(tx.get::<Counter>(Counter::BLOBS_HELD_UNTIL)?.is_some_and(|Counter(until)| tx.now.as_secs() < until))
}
