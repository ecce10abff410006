//! A blob's life: written, staged, named by a row, and removed. It is the same in every [`Place`].

use std::{
    collections::HashSet,
    fs::File,
    io::{self, Write},
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, SystemTime},
};

use data_encoding::HEXLOWER;
use futures_util::TryStreamExt;
use keystead_protocol::{Digest, random};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    runtime::Handle,
    task::{JoinHandle, spawn_blocking},
};
use tokio_util::task::TaskTracker;

use super::{
    place::{CHUNK_BYTES, Chunks, Place, in_turn, joined},
    syncs::Syncs,
};
use crate::tables::{Result, StoreError};

/// A node cannot see what others are uploading. So in a cluster an upload must end within this time, and
/// the sweep spares blobs for twice as long, which leaves as much again for clocks that differ.
const SHARED_UPLOAD_LIMIT: Duration = Duration::from_secs(24 * 3600);

/// How many blobs the sweep asks about at once.
const SWEEP_STEP: usize = 256;

/// A blob's random name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BlobId(pub [u8; 16]);

impl BlobId {
    fn name(self) -> String {
        HEXLOWER.encode(&self.0)
    }

    fn named(name: &str) -> Option<Self> {
        HEXLOWER.decode(name.as_bytes()).ok()?.try_into().ok().map(Self)
    }
}

/// The large bodies of one homeserver.
#[derive(Clone)]
pub struct Blobs(Arc<Inner>);

struct Inner {
    place: Box<dyn Place>,
    /// Whether other nodes write there too.
    is_shared: bool,
    /// Blobs that no entry names yet, and that the sweep must leave alone.
    staged: Mutex<HashSet<BlobId>>,
    swept_at: Mutex<Option<SystemTime>>,
    removals: TaskTracker,
    runtime: Handle,
}

impl Blobs {
    /// In a place that this process has to itself.
    pub(crate) fn private(place: impl Place) -> Self {
        Self::at(Box::new(place), false)
    }

    #[cfg(feature = "cluster")]
    pub(crate) fn shared(place: impl Place) -> Self {
        Self::at(Box::new(place), true)
    }

    fn at(place: Box<dyn Place>, is_shared: bool) -> Self {
        let (staged, swept_at, removals) = Default::default();
        Self(Arc::new(Inner { place, is_shared, staged, swept_at, removals, runtime: Handle::current() }))
    }

    /// Starts a new blob.
    pub fn create(&self) -> BlobWriter {
        self.create_as(BlobId(random()))
    }

    /// Starts a blob whose id is not in use.
    pub fn create_as(&self, id: BlobId) -> BlobWriter {
        let staged = StagedBlob { id, blobs: self.clone(), is_kept: false.into() };
        self.0.staged.lock().insert(id);
        let sink = spawn_blocking(move || {
            let file = staged.blobs.0.place.draft(&id.name())?;
            Ok(Sink { file, chunk: Vec::new(), hasher: Box::default(), staged })
        });
        BlobWriter { buffer: Vec::new(), syncs: Syncs::default(), sink, started: SystemTime::now() }
    }

    /// Streams `range` of a blob, or returns `None` if it is gone. A removal does not disturb the stream,
    /// though on a network it may break it off. So a file's space is free only once the stream is dropped.
    pub async fn open(&self, id: BlobId, range: Range<u64>) -> Result<Option<Chunks>> {
        self.0.place.open(id.name(), range).await.map_err(failed)
    }

    /// Removes blobs in the background. One that is missed is an orphan, which the sweep finds.
    pub(crate) fn remove_soon(&self, ids: Vec<BlobId>) {
        let blobs = self.clone();
        self.0.runtime.spawn(self.0.removals.track_future(async move {
            if let Err(fault) = blobs.remove(ids).await {
                tracing::error!(%fault, "could not remove a deleted file's content; the sweep will try again");
            }
        }));
    }

    /// Waits for those removals, which the end of the process would cut off.
    pub(crate) async fn finish_removals(&self) {
        self.0.removals.close();
        self.0.removals.wait().await;
    }

    async fn remove(&self, ids: Vec<BlobId>) -> Result<()> {
        self.0.place.remove(ids.into_iter().map(BlobId::name).collect()).await.map_err(failed)
    }

    /// Shows `orphans` the blobs that are not being written, some at a time, and removes those that it returns.
    ///
    /// In a cluster, where listing is costly and only old blobs count, it looks once a day.
    pub async fn remove_orphans<E: From<StoreError>>(
        &self,
        orphans: impl Fn(Vec<BlobId>) -> Result<Vec<BlobId>, E>,
    ) -> Result<(), E> {
        let Inner { place, is_shared, staged, swept_at, .. } = &*self.0;
        if *is_shared && swept_at.lock().is_some_and(|at| age(at) < SHARED_UPLOAD_LIMIT) {
            return Ok(());
        }
        let before = is_shared.then(|| SystemTime::now() - 2 * SHARED_UPLOAD_LIMIT);
        let (mut steps, mut outcome) = (place.list(before).try_chunks(SWEEP_STEP), Ok(()));
        while let Some(names) = steps.try_next().await.map_err(|stopped| failed(stopped.1))? {
            // In this order: a blob stops being staged only after the commit that names it.
            let ids = names.iter().filter_map(|name| BlobId::named(name));
            let unstaged: Vec<BlobId> = ids.filter(|id| !staged.lock().contains(id)).collect();
            let orphans = orphans(unstaged)?;
            if !orphans.is_empty() {
                outcome = outcome.and(self.remove(orphans).await);
            }
        }
        outcome?;
        *swept_at.lock() = Some(SystemTime::now());
        Ok(())
    }
}

/// A blob on its way to disk. One chunk is hashed and written while the next arrives.
pub struct BlobWriter {
    buffer: Vec<u8>,
    syncs: Syncs,
    sink: JoinHandle<io::Result<Sink>>,
    started: SystemTime,
}

struct Sink {
    file: File,
    chunk: Vec<u8>,
    hasher: Box<blake3::Hasher>,
    staged: StagedBlob,
}

impl BlobWriter {
    /// Appends `bytes`. They go out in whole chunks, since hashing and the page cache are slower on odd lengths.
    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        while let Some((head, rest)) = bytes.split_at_checked(CHUNK_BYTES - self.buffer.len()) {
            self.buffer.extend_from_slice(head);
            self.flush().await?;
            bytes = rest;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    async fn flush(&mut self) -> Result<()> {
        let mut sink = joined(&mut self.sink).await.map_err(failed)?;
        std::mem::swap(&mut self.buffer, &mut sink.chunk);
        self.buffer.clear();
        if !sink.staged.blobs.0.is_shared {
            self.syncs.before_write(&sink.file, sink.chunk.len()).await.map_err(failed)?;
        }
        let write = move || {
            sink.hasher.update(&sink.chunk);
            sink.file.write_all(&sink.chunk).map(|()| sink)
        };
        self.sink = in_turn(write).await;
        Ok(())
    }

    /// Syncs the blob and its name, so that a commit may name it.
    pub async fn finish(mut self) -> Result<(StagedBlob, Digest)> {
        self.flush().await?;
        let Sink { file, hasher, staged, .. } = joined(self.sink).await.map_err(failed)?;
        self.syncs.finish(&file).await.map_err(failed)?;
        // A task of its own: if the client hangs up, the blob is removed after it is written.
        let stored = async move { staged.blobs.0.place.store(staged.id.name(), file).await.map(|()| staged) };
        let staged = joined(tokio::spawn(stored)).await.map_err(failed)?;
        if staged.blobs.0.is_shared && age(self.started) > SHARED_UPLOAD_LIMIT {
            return Err(StoreError::new("an upload took more than a day, so the sweep may take its blob"));
        }
        Ok((staged, Digest::from_bytes(hasher.finalize().into())))
    }
}

/// A blob that no entry names yet. Dropping it removes the file, unless it is to be kept.
pub struct StagedBlob {
    id: BlobId,
    blobs: Blobs,
    is_kept: AtomicBool,
}

impl StagedBlob {
    /// Its name.
    pub fn id(&self) -> BlobId {
        self.id
    }

    /// Leaves it to the sweep to decide whether a row names it.
    pub fn keep(&self) {
        self.is_kept.store(true, Ordering::Relaxed);
    }
}

impl Drop for StagedBlob {
    fn drop(&mut self) {
        self.blobs.0.staged.lock().remove(&self.id);
        if !*self.is_kept.get_mut() {
            self.blobs.remove_soon(vec![self.id]);
        }
    }
}

fn age(time: SystemTime) -> Duration {
    time.elapsed().unwrap_or_default()
}

fn failed(fault: io::Error) -> StoreError {
    StoreError::new(format!("blob storage: {fault}"))
}
