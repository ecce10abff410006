//! Where files' bytes are, and how many entries name them.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use keystead_protocol::Digest;
use keystead_store::{BlobId, StagedBlob, StoreError, Table};

use crate::{
    error::Result,
    records::{BlobRecord, Body, Copies, Counter, FileRecord},
    tx::Tx,
};

/// A file's bytes, or the blob that holds them.
pub enum Content<B = BlobId> {
    Inline(Bytes),
    Blob(B),
}

/// The content of an upload.
pub type NewContent = Content<Arc<StagedBlob>>;

/// The content of a file that was found in this same operation.
pub fn content(tx: &Tx<'_>, file: &FileRecord) -> Result<Content> {
    match file.body {
        Body::Blob(id) => Ok(Content::Blob(id)),
        Body::Inline(_) => match tx.store.get(Table::Bodies, &file.body.key())? {
            Some(bytes) if bytes.len() as u64 == file.size => Ok(Content::Inline(bytes.into())),
            _ => Err(StoreError::new("a file's body is missing or damaged").into()),
        },
    }
}

/// Stores the body of the file whose event has `cursor`.
pub(crate) fn add(
    tx: &mut Tx<'_>,
    cursor: u64,
    content: &NewContent,
    size: u64,
    hash: Digest,
) -> Result<Body> {
    match content {
        Content::Inline(bytes) => {
            tx.store.set(Table::Bodies, Body::Inline(cursor).key(), Some(bytes.to_vec()))?;
            Ok(Body::Inline(cursor))
        }
        Content::Blob(blob) => {
            tx.store.name_blob(blob);
            tx.put(blob.id().0, &BlobRecord { size, hash }).map(|()| Body::Blob(blob.id()))
        }
    }
}

/// Counts one more entry that names `body`.
pub(crate) fn retain(tx: &mut Tx<'_>, body: Body) -> Result<()> {
    let Copies(others) = tx.get(&body.key())?.unwrap_or_default();
    tx.put(body.key(), &Copies(others + 1))
}

/// Counts one entry fewer that names `body`, and frees it with the last.
pub(crate) fn release(tx: &mut Tx<'_>, body: Body) -> Result<()> {
    match (tx.get::<Copies>(&body.key())?, body) {
        (Some(Copies(others @ 2..)), _) => tx.put(body.key(), &Copies(others - 1)),
        (Some(_), _) => tx.delete::<Copies>(body.key()),
        (None, Body::Inline(_)) => Ok(tx.store.set(Table::Bodies, body.key(), None)?),
        (None, Body::Blob(id)) => {
            tx.store.release_blob(id);
            tx.delete::<BlobRecord>(body.key())
        }
    }
}

/// Those of `blobs` that no entry names, and that no backup may still need.
pub fn orphans(tx: &Tx<'_>, blobs: Vec<BlobId>) -> Result<Vec<BlobId>> {
    if are_held(tx)? {
        return Ok(Vec::new());
    }
    tx.store.prefetch(blobs.iter().map(|id| (Table::Blobs, id.0.to_vec())))?;
    let unnamed = |id: BlobId| tx.has::<BlobRecord>(&id.0).map(|is_named| (!is_named).then_some(id));
    blobs.into_iter().filter_map(|id| unnamed(id).transpose()).collect()
}

/// Keeps released blobs for a backup, for `time` from now.
pub fn hold(tx: &mut Tx<'_>, time: Duration) -> Result<()> {
    tx.put(Counter::BLOBS_HELD_UNTIL, &Counter(tx.now.plus(time).as_secs()))
}

pub(crate) fn are_held(tx: &Tx<'_>) -> Result<bool> {
    Ok(tx.get::<Counter>(Counter::BLOBS_HELD_UNTIL)?.is_some_and(|Counter(until)| tx.now.as_secs() < until))
}
