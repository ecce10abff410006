//! Giving out cursors, and knowing which of them may still commit.

use std::cell::Cell;

use parking_lot::{Mutex, MutexGuard};

use crate::tables::{CURSOR_ROW, Cursors, Result, StoreError, Table, View};

/// The highest cursor that was given out before the last commit that `view` holds.
pub(super) fn saved(view: &dyn View) -> Result<u64> {
    let row = view.get(Table::Counters, CURSOR_ROW)?;
    row.map_or(Ok(0), |row| {
        postcard::from_bytes(&row).map_err(|_| StoreError::new("the cursor's row is damaged"))
    })
}

#[derive(Default)]
pub(super) struct Counter(Mutex<State>);

#[derive(Default)]
struct State {
    last: u64,
    /// For each write under way that has drawn cursors, the one before its first.
    floors: Vec<u64>,
    /// How often any write has drawn a cursor or looked at the last.
    uses: u64,
}

impl Counter {
    pub(super) fn last(&self) -> u64 {
        self.0.lock().last
    }

    pub(super) fn skip_to(&self, last: u64) {
        let mut state = self.0.lock();
        state.last = state.last.max(last);
    }

    /// Every cursor up to this one is in any snapshot that is taken afterwards, or never will be.
    pub(super) fn settled(&self) -> u64 {
        let state = self.0.lock();
        state.floors.iter().copied().min().unwrap_or(state.last)
    }

    pub(super) fn draw(&self) -> Drawn<'_> {
        Drawn { counter: self, floor: Cell::new(None), uses: Cell::new(0) }
    }
}

/// One write's cursors. Drop it once snapshots show that write, or it has failed.
pub(super) struct Drawn<'a> {
    counter: &'a Counter,
    floor: Cell<Option<u64>>,
    uses: Cell<u64>,
}

impl Drawn<'_> {
    pub(super) fn is_used(&self) -> bool {
        self.floor.get().is_some()
    }

    /// Returns a way to give back the cursors that it draws from now on. That does nothing once another
    /// write has used the counter, and a gap remains.
    pub(super) fn mark(&self) -> impl FnOnce() {
        let by_others = |state: &State| state.uses - self.uses.get();
        let state = self.counter.0.lock();
        let (last, before) = (state.last, by_others(&state));
        move || {
            let mut state = self.counter.0.lock();
            if by_others(&state) == before {
                state.last = last;
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.counter.0.lock();
        state.uses += 1;
        self.uses.set(self.uses.get() + 1);
        state
    }
}

impl Cursors for Drawn<'_> {
    fn next(&self) -> u64 {
        let state = &mut *self.state();
        if !self.is_used() {
            self.floor.set(Some(state.last));
            state.floors.push(state.last);
        }
        state.last += 1;
        state.last
    }

    fn last(&self) -> u64 {
        self.state().last
    }
}

impl Drop for Drawn<'_> {
    fn drop(&mut self) {
        let floors = &mut self.counter.0.lock().floors;
        if let Some(own) = floors.iter().position(|floor| Some(*floor) == self.floor.get()) {
            floors.swap_remove(own);
        }
    }
}
