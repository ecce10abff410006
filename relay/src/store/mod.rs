//! Where inboxes are kept. The rest of the relay knows only [`Store`].
//!
//! A store applies each [`Change`] atomically, shows no change before it is as durable as it will
//! get, and wakes the inbox's waiters after each change and expiry.

mod file;
mod memory;
mod writer;

use std::path::Path;
use std::sync::{Arc, Mutex};

use keystead_edge::Clock;

pub use self::file::OpenError;
use self::memory::{Memory, Usage};
use self::writer::Writer;
use crate::inbox::{Change, Id, Inbox, Refusal};
use crate::waiters::Waiters;
use crate::{RelaySettings, lock};

pub(crate) struct Store {
    clock: Clock,
    /// Serves every read.
    memory: Arc<Mutex<Memory>>,
    /// With a data folder, it alone changes `memory`, after the disk.
    writer: Option<Writer>,
}

impl Store {
    pub(crate) fn open(
        settings: &RelaySettings,
        data_dir: Option<&Path>,
        clock: Clock,
        waiters: Arc<Waiters>,
    ) -> Result<Self, OpenError> {
        let memory = Arc::new(Mutex::new(Memory::new(settings.clone(), waiters)));
        let writer =
            data_dir.map(|folder| Writer::start(folder, memory.clone(), clock.clone())).transpose()?;
        Ok(Self { clock, memory, writer })
    }

    /// The inbox, unless it has expired.
    pub(crate) async fn get(&self, id: &Id) -> Result<Option<Inbox>, Refusal> {
        let now = self.clock.now();
        Ok(lock(&self.memory).get(id).filter(|inbox| inbox.expires > now).cloned())
    }

    /// Returns the serial of the post that the inbox holds afterwards.
    pub(crate) async fn apply(&self, id: &Id, change: Change) -> Result<u64, Refusal> {
        match &self.writer {
            Some(writer) => writer.apply(id.clone(), change).await,
            None => lock(&self.memory).apply(id, change, self.clock.now()),
        }
    }

    /// Erases expired inboxes.
    pub(crate) async fn sweep(&self) {
        match &self.writer {
            Some(writer) => writer.sweep().await,
            None => drop(lock(&self.memory).sweep(self.clock.now())),
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        lock(&self.memory).usage()
    }

    pub(crate) fn is_healthy(&self) -> bool {
        self.writer.as_ref().is_none_or(Writer::is_healthy)
    }

    pub(crate) async fn close(&self) {
        if let Some(writer) = &self.writer {
            writer.close().await;
        }
    }
}
