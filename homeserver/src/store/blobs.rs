//! Large bodies, each in a file or an object with a random name. No user's path ever reaches the file system.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, Read, Seek, Write},
    ops::Range,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use data_encoding::HEXLOWER;
use futures_util::stream::{self, BoxStream, StreamExt};
use keystead_protocol::{Digest, random};
use serde::{Deserialize, Serialize};
use tokio::{
    runtime::Handle,
    task::{JoinHandle, spawn_blocking},
};

use super::{
    StoreError,
    folder::{private_file, sync_parent},
};

/// What one trip to the blocking pool moves. A transfer holds two of these at most.
const CHUNK_BYTES: usize = 256 * 1024;

/// A node cannot see what others are uploading. So in a cluster an upload must end within this time, and
/// the sweep spares blobs for twice as long, which leaves as much again for clocks that differ.
const SHARED_UPLOAD_LIMIT: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct BlobId(pub(crate) [u8; 16]);

impl BlobId {
    fn name(self) -> String {
        HEXLOWER.encode(&self.0)
    }
}

#[derive(Clone)]
pub(crate) struct Blobs(Arc<Inner>);

struct Inner {
    place: Place,
    /// Whether other nodes write there too.
    shared: bool,
    /// Blobs that no entry names yet, and that the sweep must leave alone.
    staged: Mutex<HashSet<BlobId>>,
    swept_at: Mutex<Option<SystemTime>>,
    runtime: Handle,
}

enum Place {
    Folder(PathBuf),
    #[cfg(feature = "cluster")]
    Bucket(crate::cluster::Bucket),
}

/// A blob's name, and when it was last written to.
type Listed = io::Result<(String, SystemTime)>;

impl Blobs {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self::at(Place::Folder(folder), false)
    }

    #[cfg(feature = "cluster")]
    pub(crate) fn in_shared_folder(folder: PathBuf) -> Self {
        Self::at(Place::Folder(folder), true)
    }

    #[cfg(feature = "cluster")]
    pub(crate) fn in_bucket(bucket: crate::cluster::Bucket) -> Self {
        Self::at(Place::Bucket(bucket), true)
    }

    fn at(place: Place, shared: bool) -> Self {
        let (staged, swept_at) = Default::default();
        Self(Arc::new(Inner { place, shared, staged, swept_at, runtime: Handle::current() }))
    }

    /// Starts a new blob.
    pub(crate) fn create(&self) -> BlobWriter {
        self.create_as(BlobId(random()))
    }

    /// Starts a blob whose id is not in use.
    pub(crate) fn create_as(&self, id: BlobId) -> BlobWriter {
        let staged = StagedBlob { id, blobs: self.clone(), keep: false };
        self.staged().insert(id);
        let sink = spawn_blocking(move || {
            let file = match &staged.blobs.0.place {
                Place::Folder(folder) => private_file().create_new(true).open(folder.join(id.name()))?,
                // Gathered on disk first, so that a slow upload holds no part's worth of memory.
                #[cfg(feature = "cluster")]
                Place::Bucket(_) => tempfile::tempfile()?,
            };
            Ok(Sink { file, hasher: Box::default(), staged })
        });
        BlobWriter { buffer: Vec::new(), sink, started: SystemTime::now() }
    }

    /// Streams `range` of a blob, or returns `None` if it is gone. A removal does not disturb the stream,
    /// though on a network it may break it off.
    pub(crate) async fn open(
        &self,
        id: BlobId,
        range: Range<u64>,
    ) -> Result<Option<BoxStream<'static, io::Result<Bytes>>>, StoreError> {
        match &self.0.place {
            Place::Folder(folder) => Self::open_file(folder.join(id.name()), range).await,
            #[cfg(feature = "cluster")]
            Place::Bucket(bucket) => Box::pin(bucket.get(&id.name(), range)).await.map_err(failed),
        }
    }

    async fn open_file(
        path: PathBuf,
        range: Range<u64>,
    ) -> Result<Option<BoxStream<'static, io::Result<Bytes>>>, StoreError> {
        let open = move || {
            File::open(path).and_then(|mut file| file.seek(io::SeekFrom::Start(range.start)).map(|_| file))
        };
        let file = match joined(spawn_blocking(open)).await {
            Err(fault) if fault.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file.map_err(failed)?,
        };
        let chunks = stream::try_unfold(file.take(range.end - range.start), |mut file| {
            joined(spawn_blocking(move || {
                let wanted = file.limit().min(CHUNK_BYTES as u64);
                let mut chunk = Vec::with_capacity(wanted as usize);
                if (file.by_ref().take(wanted).read_to_end(&mut chunk)? as u64) < wanted {
                    return Err(io::Error::other("a blob is shorter than its entry says"));
                }
                Ok((wanted > 0).then(|| (Bytes::from(chunk), file)))
            }))
        });
        Ok(Some(chunks.boxed()))
    }

    /// Removes blobs in the background. One that is missed is an orphan, which the sweep finds.
    pub(crate) fn remove_soon(&self, ids: Vec<BlobId>) {
        if ids.is_empty() {
            return;
        }
        let (names, runtime) = (ids.into_iter().map(BlobId::name), &self.0.runtime);
        match &self.0.place {
            Place::Folder(folder) => {
                let folder = folder.clone();
                runtime
                    .spawn_blocking(move || names.for_each(|name| drop(fs::remove_file(folder.join(name)))));
            }
            #[cfg(feature = "cluster")]
            Place::Bucket(bucket) => drop(runtime.spawn(bucket.clone().remove(names.collect()))),
        }
    }

    /// Removes each blob that is not being written and for which `is_orphan` holds. It blocks.
    ///
    /// In a cluster, where listing is costly and only old blobs count, it looks once a day.
    pub(crate) fn remove_orphans(
        &self,
        mut is_orphan: impl FnMut(BlobId) -> crate::error::Result<bool>,
    ) -> crate::error::Result<()> {
        let mut swept_at = self.0.swept_at.lock().unwrap_or_else(PoisonError::into_inner);
        if self.0.shared && swept_at.is_some_and(|at| age(at) < SHARED_UPLOAD_LIMIT) {
            return Ok(());
        }
        for entry in self.list().map_err(failed)? {
            let (name, written) = match entry {
                Err(fault) if fault.kind() == io::ErrorKind::NotFound => continue,
                entry => entry.map_err(failed)?,
            };
            let Some(id) =
                HEXLOWER.decode(name.as_bytes()).ok().and_then(|id| id.try_into().ok()).map(BlobId)
            else {
                continue;
            };
            // In this order: a blob stops being staged only after the commit that names it.
            let staged =
                self.staged().contains(&id) || (self.0.shared && age(written) < 2 * SHARED_UPLOAD_LIMIT);
            if !staged && is_orphan(id)? {
                match &self.0.place {
                    Place::Folder(folder) => drop(fs::remove_file(folder.join(name))),
                    #[cfg(feature = "cluster")]
                    Place::Bucket(bucket) => {
                        self.wait_for(bucket.clone().remove(vec![name])).map_err(failed)?
                    }
                }
            }
        }
        *swept_at = Some(SystemTime::now());
        Ok(())
    }

    fn list(&self) -> io::Result<Box<dyn Iterator<Item = Listed> + '_>> {
        Ok(match &self.0.place {
            Place::Folder(folder) => Box::new(fs::read_dir(folder)?.map(|entry| {
                let entry = entry?;
                let written =
                    if self.0.shared { entry.metadata()?.modified()? } else { SystemTime::UNIX_EPOCH };
                Ok((entry.file_name().to_string_lossy().into_owned(), written))
            })),
            #[cfg(feature = "cluster")]
            Place::Bucket(bucket) => {
                let mut rest = Some(bucket.list());
                Box::new(std::iter::from_fn(move || match self.wait_for(rest.take()?.into_future()) {
                    Ok((next, after)) => next.inspect(|_| rest = Some(after)),
                    Err(fault) => Some(Err(fault)),
                }))
            }
        })
    }

    /// As a task, `work` is cancelled if the runtime stops meanwhile, where `block_on` would panic.
    #[cfg(feature = "cluster")]
    fn wait_for<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> io::Result<T> {
        pollster::block_on(self.0.runtime.spawn(work)).map_err(io::Error::other)
    }

    fn staged(&self) -> MutexGuard<'_, HashSet<BlobId>> {
        self.0.staged.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A blob on its way to disk. One chunk is hashed and written while the next arrives.
pub(crate) struct BlobWriter {
    buffer: Vec<u8>,
    sink: JoinHandle<io::Result<Sink>>,
    started: SystemTime,
}

struct Sink {
    file: File,
    hasher: Box<blake3::Hasher>,
    staged: StagedBlob,
}

impl BlobWriter {
    pub(crate) async fn write(&mut self, bytes: &[u8]) -> Result<(), StoreError> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= CHUNK_BYTES { self.flush().await } else { Ok(()) }
    }

    async fn flush(&mut self) -> Result<(), StoreError> {
        let mut sink = joined(&mut self.sink).await.map_err(failed)?;
        let chunk = std::mem::take(&mut self.buffer);
        self.sink = spawn_blocking(move || {
            sink.hasher.update(&chunk);
            sink.file.write_all(&chunk).map(|()| sink)
        });
        Ok(())
    }

    /// Syncs the blob and its name, so that a commit may name it.
    pub(crate) async fn finish(mut self) -> Result<(StagedBlob, Digest), StoreError> {
        self.flush().await?;
        let Sink { file, hasher, staged } = joined(self.sink).await.map_err(failed)?;
        // Each is a task of its own: if the client hangs up, the blob is removed after it is written.
        let stored = match &staged.blobs.0.place {
            Place::Folder(folder) => {
                let path = folder.join(staged.id.name());
                spawn_blocking(move || file.sync_all().and_then(|()| sync_parent(&path)).map(|()| staged))
            }
            #[cfg(feature = "cluster")]
            Place::Bucket(bucket) => {
                let bucket = bucket.clone();
                tokio::spawn(async move { bucket.put(&staged.id.name(), file).await.map(|()| staged) })
            }
        };
        let staged = joined(stored).await.map_err(failed)?;
        if staged.blobs.0.shared && age(self.started) > SHARED_UPLOAD_LIMIT {
            return Err(StoreError::new("an upload took more than a day, so the sweep may take its blob"));
        }
        Ok((staged, Digest::from_bytes(hasher.finalize().into())))
    }
}

/// A blob that no entry names yet. Dropping it removes the file, unless it is to be kept.
pub(crate) struct StagedBlob {
    pub(crate) id: BlobId,
    blobs: Blobs,
    keep: bool,
}

impl StagedBlob {
    /// Call once an operation names the blob. If that commit then fails, the sweep decides.
    pub(crate) fn keep(&mut self) {
        self.keep = true;
    }
}

impl Drop for StagedBlob {
    fn drop(&mut self) {
        self.blobs.staged().remove(&self.id);
        if !self.keep {
            self.blobs.remove_soon(vec![self.id]);
        }
    }
}

async fn joined<T>(
    task: impl Future<Output = Result<io::Result<T>, tokio::task::JoinError>>,
) -> io::Result<T> {
    task.await.map_err(io::Error::other)?
}

fn age(time: SystemTime) -> Duration {
    time.elapsed().unwrap_or_default()
}

fn failed(fault: io::Error) -> StoreError {
    StoreError::new(format!("blob storage: {fault}"))
}
