//! All that a place for bodies must offer.

use std::{fs::File, io, ops::Range, sync::LazyLock, thread, time::SystemTime};

use bytes::Bytes;
use futures_util::{future::BoxFuture, stream::BoxStream};
use tokio::{
    sync::Semaphore,
    task::{JoinError, JoinHandle, spawn_blocking},
};

/// What one trip to the blocking pool moves. A transfer holds two of these at most.
pub(super) const CHUNK_BYTES: usize = 256 * 1024;

/// The bytes of a blob, as they are read.
pub type Chunks = BoxStream<'static, io::Result<Bytes>>;

pub(crate) trait Place: Send + Sync + 'static {
    /// An empty file in which to gather the blob `name`. It blocks.
    fn draft(&self, name: &str) -> io::Result<File>;

    /// Makes a full draft durable under its name.
    fn store(&self, name: String, draft: File) -> BoxFuture<'_, io::Result<()>>;

    /// Streams `range` of a blob, or returns `None` if it is gone.
    fn open(&self, name: String, range: Range<u64>) -> BoxFuture<'_, io::Result<Option<Chunks>>>;

    /// Tries to remove each of `names`. One that is gone already is no fault.
    fn remove(&self, names: Vec<String>) -> BoxFuture<'_, io::Result<()>>;

    /// The names of all that is there, or of what was last written to `before` a time.
    fn list(&self, before: Option<SystemTime>) -> BoxStream<'static, io::Result<String>>;
}

pub(super) async fn joined<T>(task: impl Future<Output = Result<io::Result<T>, JoinError>>) -> io::Result<T> {
    task.await.map_err(io::Error::other)?
}

/// Starts `work` on a chunk when it is its turn. With a thread for each transfer, hundreds of them would leave
/// the threads that answer requests no time on a core.
pub(super) async fn in_turn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    static TURNS: LazyLock<Semaphore> =
        LazyLock::new(|| Semaphore::new(thread::available_parallelism().map_or(1, usize::from).max(2)));
    let turn = TURNS.acquire().await;
    spawn_blocking(move || (work(), turn).0)
}
