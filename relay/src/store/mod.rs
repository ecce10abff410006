//! Where inboxes are kept. The rest of the relay knows only [`Store`].
//!
//! A store applies each [`Change`] atomically, shows no change before it is as durable as it will
//! get, and wakes the inbox's waiters after each change and expiry.

mod file;
mod memory;
#[cfg(feature = "cluster")]
mod shared;
mod writer;

use std::path::Path;
use std::sync::Arc;

use keystead_edge::Clock;
use parking_lot::Mutex;

pub use self::file::OpenError;
use self::memory::{Memory, Usage};
use self::writer::Writer;
use crate::RelaySettings;
use crate::inbox::{Change, Id, Inbox, Refusal};
use crate::waiters::Waiters;

pub(crate) enum Store {
    Local {
        clock: Clock,
        /// Serves every read.
        memory: Arc<Mutex<Memory>>,
        /// With a data folder, it alone changes `memory`, after the disk.
        writer: Option<Writer>,
    },
    #[cfg(feature = "cluster")]
    Shared(shared::Shared),
}

impl Store {
    pub(crate) fn local(
        settings: &RelaySettings,
        data_dir: Option<&Path>,
        clock: Clock,
        waiters: Arc<Waiters>,
    ) -> Result<Self, OpenError> {
        let memory = Arc::new(Mutex::new(Memory::new(settings.clone(), waiters)));
        let writer =
            data_dir.map(|folder| Writer::start(folder, memory.clone(), clock.clone())).transpose()?;
        Ok(Self::Local { clock, memory, writer })
    }

    #[cfg(feature = "cluster")]
    pub(crate) fn shared(
        settings: &RelaySettings,
        redis: &keystead_edge::Redis,
        clock: Clock,
        waiters: Arc<Waiters>,
        shutdown: keystead_edge::CancellationToken,
    ) -> Self {
        Self::Shared(shared::Shared::open(settings, redis, clock, waiters, shutdown))
    }

    /// The inbox, unless it has expired.
    pub(crate) async fn get(&self, id: &Id) -> Result<Option<Inbox>, Refusal> {
        match self {
            Self::Local { clock, memory, .. } => {
                let now = clock.now();
                Ok(memory.lock().get(id).filter(|inbox| inbox.expires > now).cloned())
            }
            #[cfg(feature = "cluster")]
            Self::Shared(shared) => Box::pin(shared.get(id)).await,
        }
    }

    /// Returns the serial of the post that the inbox holds afterwards.
    pub(crate) async fn apply(&self, id: &Id, change: Change) -> Result<u64, Refusal> {
        match self {
            Self::Local { writer: Some(writer), .. } => writer.apply(id.clone(), change).await,
            Self::Local { clock, memory, .. } => memory.lock().apply(id, change, clock.now()),
            #[cfg(feature = "cluster")]
            Self::Shared(shared) => Box::pin(shared.apply(id, change)).await,
        }
    }

    /// Erases expired inboxes.
    pub(crate) async fn sweep(&self) {
        match self {
            Self::Local { writer: Some(writer), .. } => writer.sweep().await,
            Self::Local { clock, memory, .. } => drop(memory.lock().sweep(clock.now())),
            #[cfg(feature = "cluster")]
            Self::Shared(shared) => shared.sweep().await,
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        match self {
            Self::Local { memory, .. } => memory.lock().usage(),
            #[cfg(feature = "cluster")]
            Self::Shared(shared) => shared.usage(),
        }
    }

    pub(crate) fn is_healthy(&self) -> bool {
        match self {
            Self::Local { writer, .. } => writer.as_ref().is_none_or(Writer::is_healthy),
            #[cfg(feature = "cluster")]
            Self::Shared(shared) => shared.is_healthy(),
        }
    }

    pub(crate) async fn close(&self) {
        if let Self::Local { writer: Some(writer), .. } = self {
            writer.close().await;
        }
    }
}
