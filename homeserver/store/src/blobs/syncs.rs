//! Syncing a blob in steps, and one at a time. The database is on the same disk, and its commits would wait
//! behind one long sync, or many at once.

use std::{fs::File, io};

use tokio::{
    sync::Semaphore,
    task::{JoinHandle, spawn_blocking},
};

use super::place::joined;

const STEP_BYTES: usize = 4 << 20;

/// A rest of this size is left to the blob's last sync, which waits for no turn.
const SMALL_REST: usize = 1 << 20;

static TURNS: Semaphore = Semaphore::const_new(1);

/// One step is synced while the next is written.
#[derive(Default)]
pub(super) struct Syncs {
    unsynced: usize,
    running: Option<JoinHandle<io::Result<()>>>,
}

impl Syncs {
    pub(super) async fn before_write(&mut self, file: &File, bytes: usize) -> io::Result<()> {
        if self.unsynced >= STEP_BYTES {
            self.start(file).await?;
        }
        self.unsynced += bytes;
        Ok(())
    }

    /// A failed sync is reported only once, so the last one would not tell of it.
    pub(super) async fn finish(mut self, file: &File) -> io::Result<()> {
        if self.unsynced > SMALL_REST {
            self.start(file).await?;
        }
        self.end().await
    }

    async fn start(&mut self, file: &File) -> io::Result<()> {
        self.end().await?;
        let (file, turn) = (file.try_clone()?, TURNS.acquire().await);
        (self.running, self.unsynced) = (Some(spawn_blocking(move || (file.sync_data(), turn).0)), 0);
        Ok(())
    }

    async fn end(&mut self) -> io::Result<()> {
        match self.running.take() {
            Some(running) => joined(running).await,
            None => Ok(()),
        }
    }
}
