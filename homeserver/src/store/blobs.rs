//! Large bodies, each in a file with a random name. No user's path ever reaches the file system.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::{self, Read, Seek, Write},
    ops::Range,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct BlobId(pub(crate) [u8; 16]);

#[derive(Clone)]
pub(crate) struct Blobs(Arc<Inner>);

struct Inner {
    folder: PathBuf,
    /// Blobs that no entry names yet, and that the sweep must leave alone.
    staged: Mutex<HashSet<BlobId>>,
    runtime: Handle,
}

impl Blobs {
    pub(super) fn new(folder: PathBuf) -> Self {
        Self(Arc::new(Inner { folder, staged: Mutex::default(), runtime: Handle::current() }))
    }

    /// Starts a new blob.
    pub(crate) fn create(&self) -> BlobWriter {
        self.create_as(BlobId(random()))
    }

    /// Starts a blob under the id that it had when it was backed up.
    pub(crate) fn create_as(&self, id: BlobId) -> BlobWriter {
        let staged = StagedBlob { id, blobs: self.clone(), keep: false };
        self.staged().insert(staged.id);
        let sink = spawn_blocking(move || {
            let file = private_file().create_new(true).open(staged.blobs.path(staged.id))?;
            Ok(Sink { file, hasher: Box::default(), staged })
        });
        BlobWriter { buffer: Vec::new(), sink }
    }

    /// Streams `range` of a blob, or returns `None` if it is gone. A removal does not disturb the stream.
    pub(crate) async fn open(
        &self,
        id: BlobId,
        range: Range<u64>,
    ) -> Result<Option<BoxStream<'static, io::Result<Bytes>>>, StoreError> {
        let path = self.path(id);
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
        if !ids.is_empty() {
            let blobs = self.clone();
            self.0
                .runtime
                .spawn_blocking(move || ids.into_iter().for_each(|id| drop(fs::remove_file(blobs.path(id)))));
        }
    }

    /// Removes each blob that is not being written and for which `is_orphan` holds. It blocks.
    pub(crate) fn remove_orphans(
        &self,
        mut is_orphan: impl FnMut(BlobId) -> crate::error::Result<bool>,
    ) -> crate::error::Result<()> {
        for entry in fs::read_dir(&self.0.folder).map_err(failed)? {
            let name = entry.map_err(failed)?.file_name();
            let Some(id) =
                HEXLOWER.decode(name.as_encoded_bytes()).ok().and_then(|id| id.try_into().ok()).map(BlobId)
            else {
                continue;
            };
            // In this order: a blob stops being staged only after the commit that names it.
            let staged = self.staged().contains(&id);
            if !staged && is_orphan(id)? {
                drop(fs::remove_file(self.path(id)));
            }
        }
        Ok(())
    }

    fn path(&self, id: BlobId) -> PathBuf {
        self.0.folder.join(HEXLOWER.encode(&id.0))
    }

    fn staged(&self) -> MutexGuard<'_, HashSet<BlobId>> {
        self.0.staged.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A blob on its way to disk. One chunk is hashed and written while the next arrives.
pub(crate) struct BlobWriter {
    buffer: Vec<u8>,
    sink: JoinHandle<io::Result<Sink>>,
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
        let sync = move || {
            file.sync_all()?;
            sync_parent(&staged.blobs.path(staged.id))?;
            Ok((staged, Digest::from_bytes(hasher.finalize().into())))
        };
        joined(spawn_blocking(sync)).await.map_err(failed)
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

fn failed(fault: io::Error) -> StoreError {
    StoreError::new(format!("blob storage: {fault}"))
}
