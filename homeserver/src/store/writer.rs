//! Group commit: one thread runs all waiting operations in one transaction, and syncs once.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use tokio::sync::{mpsc, oneshot};

use super::{Batch, BlobId, Shared, StoreError, Table, Topic, Tx};
use crate::error::Result;

/// The most operations in one commit, and in the queue. Further ones wait for room.
const MAX_BATCH: usize = 1024;

/// A batch takes no further operation after this long, so that slow ones cannot hold back every reply.
pub(super) const MAX_FILL: Duration = Duration::from_millis(50);

/// The longest that a batch waits for more operations, and how often it looks for them.
const MAX_PATIENCE: Duration = Duration::from_millis(3);
const NAP: Duration = Duration::from_micros(50);

/// Tells the submitter how the commit went.
type Reply = Box<dyn FnOnce(Result<(), StoreError>) + Send>;

/// Runs an operation, or is told why it cannot be run. Returns whether to keep its changes.
type Job = Box<dyn FnOnce(Result<&mut Tx<'_>, StoreError>) -> (bool, Reply) + Send>;

enum Message {
    Run(Job),
    Stop,
}

pub(super) struct Writer {
    queue: mpsc::Sender<Message>,
}

impl Writer {
    pub(super) fn start(shared: Arc<Shared>) -> std::io::Result<Self> {
        let (queue, inbox) = mpsc::channel(MAX_BATCH);
        std::thread::Builder::new().name("writer".to_owned()).spawn(move || run(shared, inbox))?;
        Ok(Self { queue })
    }

    pub(super) async fn submit<T: Send + 'static>(
        &self,
        operation: impl FnOnce(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = oneshot::channel();
        let job: Job = Box::new(move |tx| {
            let outcome = tx.map_err(Into::into).and_then(operation);
            // A refusal waits for the commit too: it may rest on an earlier write that is then lost.
            (
                outcome.is_ok(),
                Box::new(move |commit| drop(sender.send(commit.map_err(Into::into).and(outcome)))),
            )
        });
        let stopped = || StoreError::new("the writer did not finish the operation");
        self.queue.send(Message::Run(job)).await.map_err(|_| stopped())?;
        receiver.await.map_err(|_| stopped())?
    }

    pub(super) async fn stop(&self) {
        if self.queue.send(Message::Stop).await.is_ok() {
            self.queue.closed().await;
        }
    }
}

fn run(shared: Arc<Shared>, mut inbox: mpsc::Receiver<Message>) {
    let (mut stopping, mut expected, mut patience) = (false, 0, Duration::ZERO);
    while !stopping && let Some(Message::Run(first)) = inbox.blocking_recv() {
        let (mut count, mut began, mut filled) = (1, None, Instant::now());
        let mut first = Some(first);
        // Operations that arrive while the batch is being filled join it.
        let jobs = std::iter::from_fn(|| {
            // Not before, since the back end may have had to wait for another node.
            let began = *began.get_or_insert_with(Instant::now);
            if first.is_some() {
                return first.take();
            }
            while inbox.is_empty() && count < expected && began.elapsed() < patience {
                std::thread::sleep(NAP);
            }
            filled = Instant::now();
            if filled - began >= MAX_FILL {
                return None;
            }
            let Message::Run(job) = inbox.try_recv().ok()? else {
                stopping = true;
                return None;
            };
            count += 1;
            Some(job)
        });
        let topics = commit(&shared, &mut jobs.fuse().take(MAX_BATCH));
        // Clients that have just written a file tend to write another at once. Waiting for them, for a part
        // of what a sync takes, spares them a sync of their own. A lone writer never waits. Nor do sign-ins,
        // whose signatures are best checked while the disk is busy.
        expected = if topics.contains(&Topic::AllEvents) { count + inbox.len() } else { 0 };
        patience = (filled.elapsed() / 3).min(MAX_PATIENCE);
    }
    shared.backend.close();
}

/// Returns the topics that the batch touched.
fn commit(shared: &Shared, jobs: &mut dyn Iterator<Item = Job>) -> Vec<Topic> {
    let mut replies: Vec<Reply> = Vec::new();
    let (mut topics, mut released): (Vec<Topic>, Vec<BlobId>) = (Vec::new(), Vec::new());
    let mut fill = |batch: &mut dyn Batch| {
        for job in &mut *jobs {
            let mut tx = Tx::new(batch, shared);
            let (keep, reply) = job(Ok(&mut tx));
            replies.push(reply);
            if keep {
                let effects = tx.effects;
                for (table, rows) in Table::ALL.into_iter().zip(effects.rows) {
                    rows.into_iter().try_for_each(|(key, value)| batch.set(table, key, value))?;
                }
                topics.extend(effects.topics);
                released.extend(effects.released);
            }
        }
        topics.sort_unstable();
        topics.dedup();
        Ok(topics.clone())
    };
    // redb may panic on a damaged file; that must fail one batch, not every later one.
    let outcome = catch_unwind(AssertUnwindSafe(|| shared.backend.commit(&mut fill)))
        .unwrap_or_else(|_| Err(StoreError::new("a commit panicked")));
    shared.healthy.fetch_and(outcome.is_ok(), Ordering::Relaxed);
    match &outcome {
        Ok(()) => shared.blobs.remove_soon(released),
        Err(fault) => replies.extend(jobs.map(|job| job(Err(fault.clone())).1)),
    }
    shared.watchers.wake(&topics);
    replies.into_iter().for_each(|reply| reply(outcome.clone()));
    topics
}
