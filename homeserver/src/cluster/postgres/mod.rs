//! The store's tables in PostgreSQL, for any number of nodes at once.
//!
//! Writers take turns, and each commit adds a line to a log: which rows it changed, and whom to wake.
//! Every transaction starts by reading that log, which is all that nodes need to agree on.

mod address;
mod ahead;
mod batch;
mod cache;
mod database;
mod flights;
mod setup;
mod snapshot;
mod transaction;

use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use data_encoding::HEXLOWER;
use keystead_protocol::random;
use tokio::{
    runtime::{Handle, RuntimeFlavor},
    sync::{Notify, mpsc, oneshot},
};

use self::{batch::Turn, cache::Cache, snapshot::Request};
pub(super) use self::{
    database::Database,
    setup::{Identity, Setup},
};
use crate::store::{Backend, Fill, StoreError, View, Watchers};

pub(super) struct Postgres {
    node: Arc<Node>,
    /// Each entry is a blocked thread, which bounds it.
    readers: mpsc::UnboundedSender<Request>,
}

/// What this node's transactions share.
struct Node {
    database: Arc<Database>,
    /// Random, to know its own notifications by.
    name: String,
    cache: Mutex<Cache>,
    watchers: OnceLock<Arc<Watchers>>,
    /// Why the last snapshot failed. Until a poll succeeds, requests fail at once rather than pile up.
    outage: Mutex<Option<StoreError>>,
}

impl Node {
    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn check(&self) -> Result<(), StoreError> {
        self.outage.lock().unwrap_or_else(PoisonError::into_inner).clone().map_or(Ok(()), Err)
    }
}

impl Postgres {
    /// Starts on a database that has been through [`Setup`].
    pub(super) fn start(database: Arc<Database>, cache_bytes: usize) -> Self {
        let node = Arc::new(Node {
            database,
            name: HEXLOWER.encode(&random::<8>()),
            cache: Mutex::new(Cache::new(cache_bytes)),
            watchers: OnceLock::new(),
            outage: Mutex::default(),
        });
        let ((readers, requests), news) = (mpsc::unbounded_channel(), Arc::new(Notify::new()));
        let Database { io, closed, .. } = &*node.database;
        io.spawn(closed.clone().run_until_cancelled_owned(snapshot::listen(node.clone(), news.clone())));
        io.spawn(closed.clone().run_until_cancelled_owned(snapshot::serve(node.clone(), requests, news)));
        Self { node, readers }
    }
}

impl Backend for Postgres {
    fn read(&self, operation: &mut dyn FnMut(&dyn View)) -> Result<(), StoreError> {
        self.node.check()?;
        let (request, answer) = oneshot::channel();
        // If the back end is closed, this drops the request, which the wait then reports.
        self.readers.send(request).ok();
        blocking(|| {
            let closed = |_| Err(StoreError::new("the database is not open"));
            let snapshot = self.node.database.wait(async { answer.await.unwrap_or_else(closed) })?;
            operation(&*snapshot);
            snapshot.transaction().check()
        })
    }

    fn commit(&self, fill: Fill<'_>) -> Result<(), StoreError> {
        self.node.check()?;
        blocking(|| {
            let mut turn = Turn::take(&self.node)?;
            let topics = fill(&mut turn)?;
            turn.commit(&topics)
        })
    }

    fn report_to(&self, watchers: &Arc<Watchers>) {
        self.node.watchers.get_or_init(|| watchers.clone());
    }

    fn is_reachable(&self) -> bool {
        self.node.check().is_ok()
    }

    fn close(&self) {
        self.node.database.close();
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.close();
    }
}

/// Lets the runtime's other tasks move to another thread while `work` blocks this one.
fn blocking<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}
