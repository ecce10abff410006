//! The one thread that writes to disk. All changes that are waiting share a commit.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use keystead_edge::Clock;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::file::{InboxFile, OpenError};
use super::memory::Memory;
use crate::inbox::{Change, Decision, Id, Inbox, Refusal};

/// Bounds the queue and a commit. Further writers wait, each holding a connection.
const BATCH: usize = 1024;

pub(crate) struct Writer {
    jobs: mpsc::Sender<Job>,
    healthy: Arc<AtomicBool>,
}

enum Job {
    Apply(Id, Change, oneshot::Sender<Result<u64, Refusal>>),
    Sweep,
    Close,
}

impl Writer {
    pub(super) fn start(folder: &Path, memory: Arc<Mutex<Memory>>, clock: Clock) -> Result<Self, OpenError> {
        let healthy = Arc::new(AtomicBool::new(true));
        let mut thread =
            Thread { folder: folder.to_owned(), file: None, memory, clock, healthy: healthy.clone() };
        thread.open()?;
        let (jobs, queue) = mpsc::channel(BATCH);
        std::thread::Builder::new()
            .name("relay-writer".into())
            .spawn(move || thread.run(queue))
            .map_err(|error| OpenError::Io { path: folder.to_owned(), error })?;
        Ok(Self { jobs, healthy })
    }

    pub(super) async fn apply(&self, id: Id, change: Change) -> Result<u64, Refusal> {
        let (reply, outcome) = oneshot::channel();
        self.jobs.send(Job::Apply(id, change, reply)).await.map_err(|_| Refusal::StoreFailed)?;
        outcome.await.unwrap_or(Err(Refusal::StoreFailed))
    }

    pub(super) async fn sweep(&self) {
        self.jobs.send(Job::Sweep).await.ok();
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.healthy.load(Relaxed) && !self.jobs.is_closed()
    }

    pub(super) async fn close(&self) {
        self.jobs.send(Job::Close).await.ok();
        self.jobs.closed().await;
    }
}

struct Thread {
    folder: PathBuf,
    /// Closed from a failed commit until a sweep opens it again.
    file: Option<InboxFile>,
    memory: Arc<Mutex<Memory>>,
    clock: Clock,
    healthy: Arc<AtomicBool>,
}

impl Thread {
    /// A commit that reported failure may still have landed, so the file says what is true.
    fn open(&mut self) -> Result<(), OpenError> {
        let (file, inboxes) = InboxFile::open(&self.folder)?;
        self.memory.lock().replace_all(inboxes);
        self.file = Some(file);
        self.healthy.store(true, Relaxed);
        Ok(())
    }

    fn run(mut self, mut queue: mpsc::Receiver<Job>) {
        let mut closing = false;
        let mut jobs = Vec::new();
        while !closing && queue.blocking_recv_many(&mut jobs, BATCH) > 0 {
            closing = jobs.iter().any(|job| matches!(job, Job::Close));
            if self.file.is_none() && jobs.iter().any(|job| matches!(job, Job::Sweep)) {
                match self.open() {
                    Ok(()) => tracing::info!("the relay's store is open again"),
                    Err(error) => tracing::error!(%error, "cannot open the relay's store again"),
                }
            }
            if let Err(error) = self.commit(std::mem::take(&mut jobs)) {
                tracing::error!(%error, "cannot write to the relay's store");
                self.file = None;
            }
        }
        // Before the queue, whose end tells `close` that the file is free.
        drop(self.file);
    }

    /// A job that is dropped unanswered is refused as a failure of the store.
    fn commit(&self, jobs: Vec<Job>) -> Result<(), redb::Error> {
        let now = self.clock.now();
        let mut memory = self.memory.lock();
        let mut removed = memory.sweep(now);
        let Some(file) = &self.file else { return Ok(()) };
        let mut usage = memory.usage();
        let mut latest: HashMap<Id, Inbox> = HashMap::new();
        let mut in_order = Vec::new();
        let mut replies = Vec::with_capacity(jobs.len());
        for job in jobs {
            let Job::Apply(id, change, reply) = job else { continue };
            let outcome =
                memory.decide(&id, change, latest.get(&id), &mut usage, now).map(|decision| match decision {
                    Decision::Keep(inbox) => inbox.serial,
                    Decision::Write(inbox) => {
                        let serial = inbox.serial;
                        removed.extend(memory.get(&id).map(|old| old.serial).filter(|old| *old != serial));
                        latest.insert(id.clone(), inbox.clone());
                        in_order.push((id, inbox));
                        serial
                    }
                });
            replies.push((reply, outcome));
        }
        drop(memory);

        if !removed.is_empty() || !latest.is_empty() {
            file.commit(&removed, &latest).inspect_err(|_| self.healthy.store(false, Relaxed))?;
        }

        let mut memory = self.memory.lock();
        for (id, inbox) in in_order {
            memory.insert(id, inbox);
        }
        drop(memory);
        for (reply, outcome) in replies {
            reply.send(outcome).ok();
        }
        Ok(())
    }
}
