//! The threads that write, and what follows each commit.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, atomic::Ordering},
};

use tokio::sync::watch;

use crate::{
    batch::Batch, blobs::BlobId, job::Job, queue::Writer, shared::Shared, tables::StoreError, watch::Topic,
};

/// An account runs one operation at a time, so with two, one account cannot hold up another's large one.
pub(crate) const LARGE_WRITERS: usize = 2;

/// Closes the back end when the last writer has ended.
struct Running {
    shared: Arc<Shared>,
    _alive: watch::Receiver<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.shared.tables.close();
    }
}

/// The channel that it returns closes once the writers and the back end have.
pub(crate) fn start(shared: &Arc<Shared>) -> io::Result<watch::Sender<()>> {
    let (stopped, alive) = watch::channel(());
    let running = Arc::new(Running { shared: shared.clone(), _alive: alive });
    for number in 0..LARGE_WRITERS + shared.tables.width().batches {
        let (running, writer) = (running.clone(), Writer { number, is_for_large: number < LARGE_WRITERS });
        let thread = std::thread::Builder::new().name("writer".to_owned());
        let work = move || {
            while let Some(batch) = Batch::begin(&running.shared.queue, writer) {
                commit(&running.shared, batch);
            }
        };
        thread.spawn(work).inspect_err(|_| shared.queue.close())?;
    }
    Ok(stopped)
}

fn commit(shared: &Shared, mut batch: Batch<'_>) {
    // redb may panic on a damaged file; that must fail one batch, not every later one.
    let outcome = catch_unwind(AssertUnwindSafe(|| shared.tables.write(&mut batch)))
        .unwrap_or_else(|_| Err(StoreError::new("a commit panicked")));
    shared.healthy.fetch_and(outcome.is_ok(), Ordering::Relaxed);
    let topics: Vec<Topic> = batch.topics();
    let released: Vec<BlobId> = batch.jobs().flat_map(|job| &job.effects.released).copied().collect();
    let jobs = batch.end();
    shared.watchers.wake(&topics);
    for job in jobs {
        let Job { effects, operation, .. } = *job;
        effects.named.iter().for_each(|blob| blob.keep());
        operation.reply(outcome.clone());
    }
    // Asked after the commit: a backup whose snapshot still names these blobs has made itself known by now.
    if outcome.is_ok() && !released.is_empty() && shared.may_remove_blobs() {
        shared.blobs.remove_soon(released);
    }
}
