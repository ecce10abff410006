//! The default back end: one redb file.
//!
//! Small operations of all accounts share a commit, and so a sync. A large one runs beside them on a
//! snapshot, with only its account locked, and its changes go in through the [journal].

mod cursors;
mod database;
mod file;
mod journal;
mod overlay;
mod rows;
#[cfg(feature = "simulation")]
pub mod simulation;

use std::{
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use keystead_protocol::random;
use parking_lot::Mutex;

pub(crate) use self::file::{create, is_of_another_version, verify, was_left_open};
use self::{
    cursors::Drawn,
    database::{Commit, Database},
    journal::Journal,
};
use crate::{
    backend::{Backend, Width},
    batch::Batch,
    changes::Changes,
    tables::{Head, Result, StoreError, View},
};

/// A batch takes no further operation after this long or at this cost, so that its commit stays short.
pub(crate) const MAX_FILL: Duration = Duration::from_millis(10);
const MAX_BATCH_COST: usize = 2 << 20;

/// The cost of what a large operation writes in one commit.
const SLICE_COST: usize = 256 << 10;

/// The longest that a batch waits for more operations, and how often it looks for them.
const MAX_PATIENCE: Duration = Duration::from_millis(3);
const NAP: Duration = Duration::from_micros(50);

pub(crate) struct Embedded {
    database: Database,
    /// How many operations the next batch should wait for, and for how long.
    expected: Mutex<(usize, Duration)>,
}

impl Embedded {
    pub(crate) fn open(path: PathBuf, cache_bytes: usize) -> Result<Self> {
        Ok(Self { database: Database::open(path, cache_bytes)?, expected: Mutex::default() })
    }

    /// Group commit. Operations that arrive while the batch is being filled join it.
    fn write_small(&self, batch: &mut Batch<'_>, cursors: &Drawn<'_>) -> Result<()> {
        let (expected, patience) = *self.expected.lock();
        let filled = self.database.commit(|Commit { tables, .. }| {
            let (began, mut done, mut cost) = (Instant::now(), 0, 0);
            loop {
                if done < batch.len() {
                    let give_cursors_back = cursors.mark();
                    let mut changes = Changes::default();
                    if let Some(effects) = batch.run(done, tables, cursors) {
                        (done, cost) = (done + 1, cost + effects.spent());
                        changes = std::mem::take(&mut effects.changes);
                    }
                    if changes.is_empty() { give_cursors_back() } else { tables.apply(changes.iter())? }
                } else if cost >= MAX_BATCH_COST || began.elapsed() >= MAX_FILL {
                    break;
                } else if !batch.admit() {
                    if done >= expected || began.elapsed() >= patience {
                        break;
                    }
                    thread::sleep(NAP);
                }
            }
            Ok(Instant::now())
        })?;
        // Clients that have just written a file tend to write another at once. Waiting for them, for a part
        // of what a sync takes, spares them a sync of their own. A lone writer never waits. Nor do sign-ins,
        // whose signatures are best checked while the disk is busy.
        let expected = if cursors.is_used() { batch.len() + batch.backlog() } else { 0 };
        *self.expected.lock() = (expected, (filled.elapsed() / 3).min(MAX_PATIENCE));
        Ok(())
    }

    /// Runs a large operation on a snapshot. Returns `None` if it has gone back to the queue.
    fn run_large(&self, batch: &mut Batch<'_>, cursors: &Drawn<'_>) -> Result<Option<Changes>> {
        loop {
            let (locks, snapshot) = (batch.locks(), self.database.snapshot()?);
            let Some(effects) = batch.run(0, &snapshot.view(), cursors) else { return Ok(None) };
            let changes = std::mem::take(&mut effects.changes);
            // A lock that it has only just taken came too late for this snapshot.
            if batch.locks() == locks {
                return Ok(Some(changes));
            }
        }
    }

    fn write_large(&self, batch: &mut Batch<'_>, cursors: Drawn<'_>) -> Result<()> {
        // An empty commit, which opens the file again after a failure.
        let era = self.database.commit(|commit| Ok(commit.era))?;
        let Some(changes) = self.run_large(batch, &cursors)?.map(Arc::new) else { return Ok(()) };
        let step = |fill: &dyn Fn(&mut Commit<'_>) -> Result<()>| {
            let done =
                self.database.commit(|commit| (commit.era == era).then(|| fill(commit)).transpose())?;
            done.ok_or_else(|| StoreError::new("another commit failed amid this one"))
        };
        let (id, slices) = (random(), changes.slices(SLICE_COST));
        if slices.len() <= 1 {
            return step(&|commit| commit.tables.apply(changes.iter()));
        }
        let is_last = |number: usize| number + 1 == slices.len();
        for (number, slice) in slices.iter().enumerate() {
            let encoded = journal::encode(slice)?;
            step(&|Commit { tables, journal, .. }| {
                Journal::add(tables, id, number, &encoded)?;
                if is_last(number) { journal.seal(tables, id, &changes) } else { Ok(()) }
            })?;
        }
        drop(cursors);
        slices.iter().enumerate().try_for_each(|(number, slice)| {
            step(&|Commit { tables, journal, .. }| {
                Journal::apply(tables, id, number, slice)?;
                if is_last(number) { journal.unseal(tables, id) } else { Ok(()) }
            })
        })
    }
}

impl Backend for Embedded {
    fn width(&self) -> Width {
        // One core stays free for short requests.
        let cores = thread::available_parallelism().map_or(1, usize::from);
        Width { batches: 1, long_reads: cores.max(2) - 1 }
    }

    fn read(&self, with_head: bool, operation: &mut dyn FnMut(&dyn View, Head)) -> Result<()> {
        let settled = with_head.then(|| self.database.cursors.settled());
        let snapshot = self.database.snapshot()?;
        let head = |settled: u64| {
            // A damaged row leaves every event beyond the head, which `check` reports.
            let last = cursors::saved(&snapshot.view()).unwrap_or_default();
            Head { settled: settled.min(last), last }
        };
        operation(&snapshot.view(), settled.map(head).unwrap_or_default());
        Ok(())
    }

    fn write(&self, batch: &mut Batch<'_>) -> Result<()> {
        let cursors = self.database.cursors.draw();
        if batch.is_large() { self.write_large(batch, cursors) } else { self.write_small(batch, &cursors) }
    }

    fn skip_cursors(&self, last: u64) -> Result<()> {
        self.database.cursors.skip_to(last);
        self.database.commit(|commit| {
            commit.tables.is_changed = true;
            Ok(())
        })
    }

    fn compact(&self) -> Result<Option<[u64; 2]>> {
        self.database.compact().map(Some)
    }

    fn close(&self) {
        self.database.close();
    }
}
