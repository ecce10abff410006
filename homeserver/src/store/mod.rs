//! Runs each operation of [`crate::rules`] atomically on a back end that knows no rule.

mod backend;
mod blobs;
#[cfg(test)]
mod contract;
mod embedded;
mod folder;
mod health;
mod last_active;
mod overlay;
pub(crate) mod records;
#[cfg(test)]
mod tests;
mod tx;
mod watch;
mod writer;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use keystead_edge::Clock;
use keystead_protocol::Timestamp;

pub(crate) use self::{
    backend::{Backend, Batch, Span, StoreError, Table, View},
    blobs::{BlobId, Blobs, StagedBlob},
    embedded::Embedded,
    folder::{DataFolder, create_private_folder, sync_parent, write_atomically},
    tx::{Record, Tx, key},
    watch::{Topic, Watch, Watchers},
};
#[cfg(feature = "cluster")]
pub(crate) use self::{
    backend::{Fill, Visit},
    folder::{load_or_create_key, write_key},
};
use self::{last_active::LastActive, writer::Writer};
use crate::{config::Limits, error::Result};

/// The homeserver's state.
pub(crate) struct Store {
    shared: Arc<Shared>,
    writer: Writer,
}

/// What readers and the writer thread both use.
struct Shared {
    backend: Box<dyn Backend>,
    blobs: Blobs,
    watchers: Arc<Watchers>,
    last_active: LastActive,
    limits: Limits,
    clock: Clock,
    healthy: AtomicBool,
}

impl Shared {
    fn now(&self) -> Timestamp {
        Timestamp::from_secs(self.clock.now().as_secs())
    }
}

impl Store {
    pub(crate) fn new(
        backend: Box<dyn Backend>,
        blobs: Blobs,
        limits: Limits,
        clock: Clock,
    ) -> std::io::Result<Self> {
        let shared = Arc::new(Shared {
            backend,
            blobs,
            watchers: Arc::default(),
            last_active: LastActive::default(),
            limits,
            clock,
            healthy: true.into(),
        });
        shared.backend.report_to(&shared.watchers);
        Ok(Self { writer: Writer::start(shared.clone())?, shared })
    }

    /// Runs `operation` on a snapshot that holds every acknowledged write. It never waits for the writer,
    /// but on a cluster it blocks for a round trip: hold no lock around it.
    pub(crate) fn read<T>(&self, operation: impl FnOnce(&Tx<'_>) -> Result<T>) -> Result<T> {
        let (mut operation, mut outcome) = (Some(operation), None);
        self.shared.backend.read(&mut |view| {
            outcome = operation.take().map(|operation| operation(&Tx::new(view, &self.shared)));
        })?;
        outcome.unwrap_or_else(|| Err(StoreError::new("the back end skipped a read").into()))
    }

    /// Runs `operation` with no other write in between. `Ok` means that its changes are on disk; after a
    /// refusal none of them is kept. Once queued, it runs even if this future is dropped.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        operation: impl FnOnce(&mut Tx<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.writer.submit(operation).await
    }

    /// Starts to watch `topics`. Call it before the read whose result might change.
    pub(crate) fn watch(&self, topics: impl IntoIterator<Item = Topic>) -> Watch {
        self.shared.watchers.watch(topics)
    }

    pub(crate) fn blobs(&self) -> &Blobs {
        &self.shared.blobs
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.shared.limits
    }

    pub(crate) fn now(&self) -> Timestamp {
        self.shared.now()
    }

    /// False from a failed commit until [`Self::probe`] succeeds, and while the back end is out of reach.
    pub(crate) fn is_healthy(&self) -> bool {
        self.shared.healthy.load(Ordering::Relaxed) && self.shared.backend.is_reachable()
    }

    /// See [`Backend::compact`]. It blocks, and writes wait for it.
    pub(crate) fn compact(&self) -> Result<Option<[u64; 2]>> {
        Ok(self.shared.backend.compact()?)
    }

    /// Commits what is queued and closes the back end. Later calls fail.
    pub(crate) async fn close(&self) {
        self.writer.stop().await;
    }
}
