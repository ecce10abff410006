//! The open file: one commit at a time, and a snapshot of the last.

use std::{
    fs,
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use parking_lot::{FairMutex, RwLock};

use super::{
    cursors::{self, Counter},
    file,
    journal::Journal,
    rows::{Snapshot, Tables},
};
use crate::tables::{CURSOR_ROW, Result, StoreError, Table};

pub(super) struct Database {
    path: PathBuf,
    cache_bytes: usize,
    /// Empty after a failure: redb refuses all work until its file is opened again. It is fair, so that a
    /// batch gets in between two slices of a large operation.
    open: FairMutex<Option<Open>>,
    /// Readers share it, so a read opens no transaction.
    latest: RwLock<Option<Arc<Snapshot>>>,
    pub(super) cursors: Counter,
}

struct Open {
    database: redb::Database,
    retired: Arc<OnceLock<redb::Database>>,
    journal: Journal,
    saved_cursor: u64,
    era: Era,
}

/// Changes with each failed commit, after which the journal is finished or dropped without its writers.
pub(super) type Era = [u8; 8];

/// An open write transaction.
pub(super) struct Commit<'a> {
    pub(super) tables: Tables<'a>,
    pub(super) journal: &'a mut Journal,
    pub(super) era: Era,
}

impl Database {
    pub(super) fn open(path: PathBuf, cache_bytes: usize) -> Result<Self> {
        let (open, latest, cursors) = Default::default();
        let database = Self { path, cache_bytes, open, latest, cursors };
        *database.open.lock() = Some(database.connect()?);
        Ok(database)
    }

    fn connect(&self) -> Result<Open> {
        let database = file::open(&self.path, self.cache_bytes).map_err(StoreError::new)?;
        let (journal, retired) = (Journal::load(&database)?, Arc::default());
        let saved_cursor = cursors::saved(&Snapshot::take(&database, &retired, Vec::new())?.view())?;
        self.cursors.skip_to(saved_cursor);
        let open = Open { database, retired, journal, saved_cursor, era: keystead_protocol::random() };
        self.publish(Some(&open)).map(|()| open)
    }

    fn publish(&self, open: Option<&Open>) -> Result<()> {
        let take = |open: &Open| Snapshot::take(&open.database, &open.retired, open.journal.pending());
        let snapshot = open.map(take).transpose()?.map(Arc::new);
        let _old = std::mem::replace(&mut *self.latest.write(), snapshot);
        Ok(())
    }

    pub(super) fn snapshot(&self) -> Result<Arc<Snapshot>> {
        self.latest.read().clone().ok_or_else(not_open)
    }

    /// Calls `fill` with every other writer shut out, and syncs what it has changed.
    pub(super) fn commit<T>(&self, fill: impl FnOnce(&mut Commit<'_>) -> Result<T>) -> Result<T> {
        let mut slot = self.open.lock();
        let mut open = slot.take().map_or_else(|| self.connect(), Ok)?;
        let outcome = self.write(&mut open, fill);
        *slot = match outcome {
            Ok(_) => Some(open),
            // Open again at once, so that reads go on while the disk is full.
            Err(_) => {
                drop(open);
                // The failed commit may have been kept. A sweep that read the old state could remove its blobs.
                self.connect().inspect_err(|_| drop(self.publish(None))).ok()
            }
        };
        outcome
    }

    fn write<T>(&self, open: &mut Open, fill: impl FnOnce(&mut Commit<'_>) -> Result<T>) -> Result<T> {
        let mut transaction = open.database.begin_write().map_err(StoreError::new)?;
        // Spares a start after a crash from reading the whole file.
        transaction.set_quick_repair(true);
        let outcome = {
            let mut commit =
                Commit { tables: Tables::open(&transaction)?, journal: &mut open.journal, era: open.era };
            commit.journal.recover(&mut commit.tables)?;
            let (outcome, last) = (fill(&mut commit)?, self.cursors.last());
            if !commit.tables.is_changed {
                return Ok(outcome);
            }
            if open.saved_cursor < last {
                open.saved_cursor = last;
                let row = postcard::to_stdvec(&last).map_err(StoreError::new)?;
                commit.tables.apply([(Table::Counters, CURSOR_ROW, Some(&row[..]))])?;
            }
            outcome
        };
        transaction.commit().map_err(StoreError::new)?;
        self.publish(Some(open)).map(|()| outcome)
    }

    /// Copies the rows to a new file, while reads go on. Returns the size before and after.
    pub(super) fn compact(&self) -> Result<[u64; 2]> {
        let size = || fs::metadata(&self.path).map(|file| file.len()).map_err(StoreError::new);
        let (mut slot, before) = (self.open.lock(), size()?);
        file::rewrite(&self.path, &slot.as_ref().ok_or_else(not_open)?.database).map_err(StoreError::new)?;
        let Open { database, retired, journal, era, .. } = slot.take().ok_or_else(not_open)?;
        drop(retired.set(database));
        // Large operations that are under way go on in the new file.
        *slot = Some(Open { journal, era, ..self.connect()? });
        Ok([before, size()?])
    }

    pub(super) fn close(&self) {
        drop(self.publish(None));
        if let Some(Err(fault)) = self.open.lock().take().map(|open| open.database.close()) {
            tracing::error!(%fault, "the database did not close cleanly");
        }
    }
}

fn not_open() -> StoreError {
    StoreError::new("the database is not open")
}
