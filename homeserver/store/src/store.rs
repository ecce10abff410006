//! Reading and writing.

use std::{
    io,
    sync::{Arc, atomic::Ordering},
};

use tokio::sync::watch;

use crate::{
    backend::Parts,
    blobs::Blobs,
    claim::Claim,
    job::Job,
    queue::Queue,
    shared::{KeepsBlobs, Shared},
    tables::{Head, Result, StoreError},
    turns::Turns,
    tx::{Effects, Tx},
    watch::{Topic, Watch},
    writers,
};

/// A read that costs more than this (some 300 small rows) is stopped, and run again in its caller's turn.
const SHORT_READ: usize = 128 << 10;

/// One homeserver's tables and bodies.
pub struct Store {
    pub(crate) shared: Arc<Shared>,
    turns: Turns,
    stopped: watch::Sender<()>,
}

impl Store {
    /// Starts the threads that write.
    pub fn new(Parts { tables, blobs }: Parts, keeps_blobs: KeepsBlobs) -> io::Result<Self> {
        let (queue, watchers) = (Queue::default(), Arc::default());
        tables.report_to(&watchers);
        let turns = Turns::new(tables.width().long_reads);
        let shared = Arc::new(Shared { tables, blobs, keeps_blobs, queue, watchers, healthy: true.into() });
        Ok(Self { stopped: writers::start(&shared)?, turns, shared })
    }

    /// Runs `operation` on a snapshot that holds every acknowledged write, and drops its changes. It never
    /// waits for a writer, but on a cluster it blocks for round trips: hold no lock around it.
    ///
    /// The head is filled in only `with_head`.
    pub fn read<T>(&self, with_head: bool, operation: impl FnOnce(Tx<'_>, Head) -> T) -> Result<T> {
        self.shared.read(with_head, &mut Effects::with_budget(usize::MAX), operation)
    }

    /// Like [`Self::read`], for an operation whose length `caller` chooses. If it turns out to be long, its
    /// reads fail, and it is run again once it is that caller's turn.
    pub async fn read_in_turn<T>(
        &self,
        caller: &[u8],
        with_head: bool,
        mut operation: impl FnMut(Tx<'_>, Head) -> T,
    ) -> Result<T> {
        {
            let mut effects = Effects::with_budget(SHORT_READ);
            let outcome = self.shared.read(with_head, &mut effects, &mut operation);
            if !effects.is_over_budget() {
                return outcome;
            }
        }
        // Boxed, so that it does not enlarge the future of every short read.
        Box::pin(self.turns.take(caller, || self.read(with_head, operation))).await
    }

    /// Runs `operation` with no other write in between to the account that it claims. `Ok` means that its
    /// changes are on disk; after a refusal none of them is kept. It may run even if this future is dropped.
    ///
    /// It may be run several times, also on rows that are only guessed, and the last run alone counts. So it
    /// must do the same on the same rows, and have no effect other than through its [`Tx`].
    pub async fn write<T: Send + 'static, E: From<StoreError> + Send + 'static>(
        &self,
        claim: Claim,
        operation: impl Fn(Tx<'_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let (job, outcome) = Job::new(claim, operation);
        self.shared.queue.push(job);
        outcome.await.map_err(|_| StoreError::new("the writer did not finish the operation"))?
    }

    /// For a restore: gives out only cursors above `last` from now on. It blocks.
    pub fn skip_cursors(&self, last: u64) -> Result<()> {
        self.shared.tables.skip_cursors(last)
    }

    /// Starts to watch `topics`. Call it before the read whose result might change.
    pub fn watch(&self, topics: impl IntoIterator<Item = Topic>) -> Watch {
        self.shared.watchers.watch(topics)
    }

    /// The large bodies.
    pub fn blobs(&self) -> &Blobs {
        &self.shared.blobs
    }

    /// False from a failed commit until [`Self::probe`] succeeds, and while the back end is out of reach.
    pub fn is_healthy(&self) -> bool {
        self.shared.healthy.load(Ordering::Relaxed) && self.shared.tables.is_reachable()
    }

    /// Gives free space back, and returns the size before and after, unless the back end sees to that
    /// itself. It blocks, and writes wait for it.
    pub fn compact(&self) -> Result<Option<[u64; 2]>> {
        self.shared.tables.compact()
    }

    /// Commits what is queued, removes the bodies that were deleted, and closes the back end. Later calls fail.
    pub async fn close(&self) {
        self.shared.queue.close();
        self.stopped.closed().await;
        self.shared.blobs.finish_removals().await;
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.shared.queue.close();
    }
}
