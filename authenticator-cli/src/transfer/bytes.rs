//! Moving one file's bytes: streamed if it is large, and checked against its hash.

use std::io::{self, Read};

use anyhow::{Context as _, Result, ensure};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use keystead_sdk::{Bytes, Download, Put, Storage, StoragePath, Timestamp, protocol::Digest};
use tokio::sync::SemaphorePermit;

use super::{Run, end::Stored, local::Local, progress::Progress};
use crate::disk::{self, Draft};

/// A file up to this size is sent from memory, on a connection that others reuse.
pub(super) const PART_BYTES: usize = 256 * 1024;

const WRONG_HASH: &str = "what arrived does not match the file's hash";

/// How a file is to be stored.
#[derive(Clone, Copy)]
struct Terms {
    replaces: bool,
    mtime: Option<Timestamp>,
}

impl Terms {
    fn apply(self, put: Put) -> Put {
        self.mtime.into_iter().fold(if self.replaces { put } else { put.if_absent() }, Put::mtime)
    }
}

impl Run {
    pub(super) async fn upload(&self, from: &Local, to: &Stored, replaces: bool) -> Result<()> {
        let open = from.opener();
        let read = {
            let open = open.clone();
            move || {
                let (file, mut start) = (open()?, Vec::new());
                let facts = file.metadata()?;
                if facts.len() <= PART_BYTES as u64 {
                    start.reserve_exact(facts.len() as usize);
                    file.take(PART_BYTES as u64 + 1).read_to_end(&mut start)?;
                }
                Ok((facts, start))
            }
        };
        let (facts, start) = in_background(read).await.context("could not read the local file")?;
        let terms = Terms { replaces, mtime: facts.modified().ok().map(Timestamp::from) };
        // What a file of the system holds may be more than its size says.
        let size = Some(facts.len()).filter(|_| start.len() <= PART_BYTES);
        let _turn = self.turn(size.unwrap_or(u64::MAX)).await?;
        if size.is_some_and(|size| size <= PART_BYTES as u64) {
            return self.store_bytes(to, start.into(), terms).await.map(drop);
        }
        let parts = move || stream::iter([open().map(parts_of)]).try_flatten();
        self.store_parts(to, parts, size, terms).await.map(drop)
    }

    pub(super) async fn download(&self, from: &Stored, to: &Local, replaces: bool) -> Result<()> {
        let download = from.download().await?;
        let (path, mtime) = (to.path(), mtime_of(&download));
        let is_small = download.size().is_some_and(|size| size <= PART_BYTES as u64);
        let readers = from.readers();
        to.make_way(readers, &mut self.unsynced.borrow_mut())?;
        let mut draft = Draft::new(&path, readers)?;
        receive(download, &self.progress, async |part| draft.append(&part)).await?;
        mtime.inspect(|time| draft.set_modified((*time).into()));
        // A file that replaces another is always on disk first, so that no crash loses both.
        let syncs_later = disk::SYNCS_FILE_SYSTEMS && self.is_of_many && is_small && !replaces;
        match syncs_later {
            true => draft.put_in_place(replaces)?,
            false => in_background(move || draft.sync().and_then(|()| draft.put_in_place(replaces))).await?,
        }
        self.unsynced.borrow_mut().add(&path, syncs_later)
    }

    /// Copies from one homeserver or account to another, and gives the entity tag of what arrived.
    pub(super) async fn pass_on(&self, from: &Stored, to: &Stored, replaces: bool) -> Result<String> {
        let download = from.download().await?;
        let (size, terms) = (download.size(), Terms { replaces, mtime: mtime_of(&download) });
        let tag = download.etag().context("its hash is not known")?.to_owned();
        let stored = if size.is_some_and(|size| size <= PART_BYTES as u64) {
            let bytes = download.bytes().await?;
            ensure!(Digest::of(&bytes).etag() == tag, WRONG_HASH);
            self.store_bytes(to, bytes, terms).await?
        } else {
            let (mut first, storage, path) =
                (Some(download), Storage::clone(&from.storage), from.path.clone());
            let parts = move || {
                let (opened, storage, path) = (first.take(), storage.clone(), path.clone());
                let download = async move {
                    if let Some(opened) = opened { Ok(opened) } else { storage.download(path).await }
                };
                stream::once(download).try_flatten().map_err(io::Error::other)
            };
            self.store_parts(to, parts, size, terms).await?
        };
        // The reply to a write need not tell the hash, and the source may be deleted next.
        let kept = to.storage.stat(&to.path).await?.and_then(|entry| entry.etag);
        ensure!(stored == tag && kept.as_ref() == Some(&tag), WRONG_HASH);
        Ok(tag)
    }

    async fn store_bytes(&self, to: &Stored, bytes: Bytes, terms: Terms) -> Result<String> {
        let (length, tag) = (bytes.len(), Digest::of(&bytes).etag());
        ensure!(terms.apply(to.storage.put(&to.path, bytes)).await? == tag, WRONG_HASH);
        self.progress.advance(length);
        Ok(tag)
    }

    async fn store_parts<S: Stream<Item = io::Result<Bytes>> + Send + 'static>(
        &self,
        to: &Stored,
        mut parts: impl FnMut() -> S + Send + 'static,
        size: Option<u64>,
        terms: Terms,
    ) -> Result<String> {
        let progress = self.progress.clone();
        let parts = move || progress.watch(parts(), size);
        Ok(terms.apply(to.storage.put_stream_with(&to.path, parts, size)).await?)
    }

    /// Waits until there is room for a file of `size` bytes.
    pub(super) async fn turn(&self, size: u64) -> Result<SemaphorePermit<'_>> {
        Ok(self.room.acquire_many(size.min(PART_BYTES as u64) as u32).await?)
    }
}

fn mtime_of(download: &Download) -> Option<Timestamp> {
    download.entry().mtime.or(download.entry().modified_at)
}

/// Hands each part of `download` to `write`, and fails at the end if they are not what its tag says.
pub(crate) async fn receive(
    mut download: Download,
    progress: &Progress,
    mut write: impl AsyncFnMut(Bytes) -> Result<()>,
) -> Result<()> {
    let (tag, size, mut hasher) =
        (download.etag().map(str::to_owned), download.size(), blake3::Hasher::new());
    let mut parts = progress.watch(&mut download, size);
    while let Some(part) = parts.next().await.transpose()? {
        hasher.update(&part);
        write(part).await?;
    }
    ensure!(tag.is_none_or(|told| told == tag_of(&hasher)), WRONG_HASH);
    Ok(())
}

/// Uploads what can be read only once, such as a pipe.
pub(crate) async fn send_once(
    storage: &Storage,
    path: &StoragePath,
    source: impl Read + Send + 'static,
) -> Result<()> {
    let mut parts = Progress::of_one_file().watch(parts_of(source), None);
    // If it is small it can be kept, and so tried again.
    let mut start = Vec::new();
    while start.len() <= PART_BYTES {
        match parts.try_next().await.context("could not read the file to upload")? {
            Some(part) => start.extend_from_slice(&part),
            None => return Ok(storage.put(path, start).await.map(drop)?),
        }
    }
    Ok(storage.put_stream(path, stream::iter([Ok(start.into())]).chain(parts), None).await.map(drop)?)
}

/// What `source` holds, read on a thread of its own because a pipe may stall.
fn parts_of(mut source: impl Read + Send + 'static) -> impl Stream<Item = io::Result<Bytes>> + Unpin {
    let (sender, mut receiver) = tokio::sync::mpsc::channel(4);
    std::thread::spawn(move || {
        let mut buffer = vec![0; PART_BYTES];
        loop {
            let part = match source.read(&mut buffer) {
                Ok(0) => return,
                Err(fault) if fault.kind() == io::ErrorKind::Interrupted => continue,
                read => read.map(|length| Bytes::copy_from_slice(&buffer[..length])),
            };
            if sender.blocking_send(part).is_err() {
                return;
            }
        }
    });
    stream::poll_fn(move |context| receiver.poll_recv(context))
}

pub(super) async fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await?
}

pub(super) fn tag_of(hasher: &blake3::Hasher) -> String {
    Digest::from_bytes(hasher.finalize().into()).etag()
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_mebibyte_of_small_files_is_under_way_at_once_or_four_large_ones() {
        let at_once = |size| {
            let run = Run::new(Default::default(), true);
            std::iter::from_fn(|| run.turn(size).now_or_never()).collect::<Vec<_>>().len()
        };
        assert_eq!([8 << 10, 100_000, 1 << 40].map(at_once), [128, 10, 4]);
    }
}
