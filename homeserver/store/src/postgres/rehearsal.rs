//! Finding out what a batch needs, by running it on what has been fetched so far.
//!
//! A row that has not been fetched counts as absent, and is noted. So one run finds all the rows that
//! depend on no other missing one, for every operation of the batch, and one round trip fetches them.
//! A run that had to guess nothing is the real one.

use std::{
    cell::{Cell, RefCell},
    sync::Arc,
};

use super::pages::{self, Fetched, Page, Run, Wanted};
use crate::{
    batch::Batch,
    changes::Changes,
    tables::{Cursors, Keys, Result, Span, Table, View, Visit},
};

/// The rows that a scan fetches at once. A large operation's is enough for the largest folder operation.
const SMALL_PAGE: usize = 64;
const LARGE_PAGE: usize = 16_384;

/// Stands in for cursors that have not been drawn.
const GUESSED_CURSORS: u64 = 1 << 62;

/// What a transaction has learnt from the database.
#[derive(Default)]
pub(super) struct Known {
    pub(super) rows: Fetched,
    pub(super) cursors: Vec<u64>,
    pub(super) last_cursor: Option<u64>,
}

/// What a run had to guess.
#[derive(Default)]
pub(super) struct Missing {
    pub(super) rows: Wanted,
    /// How many more cursors to draw. With 0, it needs only the last one.
    pub(super) cursors: Option<usize>,
}

impl Missing {
    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.cursors.is_none()
    }
}

/// Runs all of the batch's operations, each on the changes of those before it.
pub(super) fn rehearse(batch: &mut Batch<'_>, known: &Known) -> (Changes, Missing) {
    let page = if batch.is_large() { LARGE_PAGE } else { SMALL_PAGE };
    let stage = Stage { known, page, cursors_used: Cell::new(0), missing: RefCell::default() };
    let (mut changes, mut done) = (Changes::default(), 0);
    while done < batch.len() {
        if let Some(effects) = batch.run(done, &changes.over(&stage), &stage) {
            changes.absorb(std::mem::take(&mut effects.changes));
            done += 1;
        }
    }
    (changes, stage.missing.into_inner())
}

struct Stage<'a> {
    known: &'a Known,
    page: usize,
    cursors_used: Cell<usize>,
    missing: RefCell<Missing>,
}

impl Stage<'_> {
    fn page(&self, run: &Run, limit: usize) -> Arc<Page> {
        self.known.rows.page(run, limit).unwrap_or_else(|| {
            self.missing.borrow_mut().rows.add(run.clone(), limit);
            Page::empty()
        })
    }
}

impl View for Stage<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.page(&Run::row(table, key), 1).first_value())
    }

    fn scan(&self, table: Table, span: &Span, limit: usize, visit: Visit<'_>) -> Result<()> {
        pages::scan(table, span, limit, visit, |run, left| Ok(self.page(run, left.min(self.page))))
    }

    fn prefetch(&self, keys: Keys<'_>) -> Result<()> {
        keys.for_each(|(table, key)| drop(self.page(&Run::row(table, &key), 1)));
        Ok(())
    }
}

impl Cursors for Stage<'_> {
    fn next(&self) -> u64 {
        let index = self.cursors_used.replace(self.cursors_used.get() + 1);
        self.known.cursors.get(index).copied().unwrap_or_else(|| {
            *self.missing.borrow_mut().cursors.get_or_insert(0) += 1;
            GUESSED_CURSORS + index as u64
        })
    }

    fn last(&self) -> u64 {
        self.known.last_cursor.unwrap_or_else(|| {
            self.missing.borrow_mut().cursors.get_or_insert(0);
            GUESSED_CURSORS
        })
    }
}
