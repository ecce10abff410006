//! What one operation sees and does.

use std::{cell::Cell, sync::Arc};

use keystead_protocol::PublicKey;

use crate::{
    blobs::{BlobId, StagedBlob},
    changes::{Changes, cost},
    claim::Lock,
    tables::{Cursors, Result, Span, StoreError, Table, View},
    watch::Topic,
};

/// One operation's state of the store, at one instant.
///
/// Changes are held aside until the operation returns `Ok`, so a refusal leaves no trace. Gets see them;
/// scans see the state from before the operation.
pub struct Tx<'a> {
    view: &'a dyn View,
    cursors: &'a dyn Cursors,
    effects: &'a mut Effects,
}

/// What one run of an operation has done.
#[derive(Default)]
pub(crate) struct Effects {
    /// The only account whose rows it may change. Without one it is a restore, or changes no account.
    pub(crate) account: Option<PublicKey>,
    pub(crate) changes: Changes,
    pub(crate) locks: Vec<Lock>,
    pub(crate) topics: Vec<Topic>,
    pub(crate) named: Vec<Arc<StagedBlob>>,
    pub(crate) released: Vec<BlobId>,
    /// The [`cost`] of all rows that it has read and written, and the cost at which it is stopped.
    spent: Cell<usize>,
    budget: usize,
}

impl Effects {
    pub(crate) fn with_budget(budget: usize) -> Self {
        Self { budget, ..Self::default() }
    }

    pub(crate) fn spent(&self) -> usize {
        self.spent.get()
    }

    /// Whether the run was stopped, so that its outcome means nothing.
    pub(crate) fn is_over_budget(&self) -> bool {
        self.spent.get() > self.budget
    }

    /// Keeps only what a refusal rests on.
    pub(crate) fn discard(&mut self) {
        *self = Self {
            locks: std::mem::take(&mut self.locks),
            spent: self.spent.clone(),
            ..Self::with_budget(self.budget)
        };
    }

    fn spend(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.spent.set(self.spent.get().saturating_add(cost(key, value)));
        if self.is_over_budget() {
            Err(StoreError::new("the operation must wait for its turn"))
        } else {
            Ok(())
        }
    }
}

/// For a read, whose changes are dropped.
struct NoCursors;

impl Cursors for NoCursors {
    fn next(&self) -> u64 {
        0
    }

    fn last(&self) -> u64 {
        0
    }
}

impl<'a> Tx<'a> {
    pub(crate) fn for_write(view: &'a dyn View, cursors: &'a dyn Cursors, effects: &'a mut Effects) -> Self {
        Self { view, cursors, effects }
    }

    pub(crate) fn for_read(view: &'a dyn View, effects: &'a mut Effects) -> Self {
        Self { view, cursors: &NoCursors, effects }
    }

    /// The value of one row.
    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = self.effects.changes.over(self.view).get(table, key)?;
        self.effects.spend(key, value.as_deref()).map(|()| value)
    }

    /// Names rows that are about to be read, so that a database on another machine sends them together.
    pub fn prefetch(&self, rows: impl IntoIterator<Item = (Table, Vec<u8>)>) -> Result<()> {
        self.view.prefetch(&mut rows.into_iter())
    }

    /// Visits at most `limit` rows of `span`, for as long as `visit` returns true.
    pub fn scan<E: From<StoreError>>(
        &self,
        table: Table,
        span: &Span,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool, E>,
    ) -> Result<(), E> {
        let mut outcome = Ok(true);
        if limit > 0 && !span.is_empty() {
            self.effects.spend(&[], None)?;
            self.view.scan(table, span, limit, &mut |key, value| {
                outcome =
                    self.effects.spend(key, Some(value)).map_err(E::from).and_then(|()| visit(key, value));
                matches!(outcome, Ok(true))
            })?;
        }
        outcome.map(drop)
    }

    /// Stores `value`, or with `None` deletes the row.
    pub fn set(&mut self, table: Table, key: impl Into<Vec<u8>>, value: Option<Vec<u8>>) -> Result<()> {
        let key = key.into();
        if table.is_by_account() && self.effects.account.is_some_and(|own| !key.starts_with(own.as_bytes())) {
            return Err(StoreError::new("an operation tried to change an account that it has not claimed"));
        }
        self.effects.spend(&key, value.as_deref())?;
        self.effects.changes.set(table, key, value);
        Ok(())
    }

    /// Also shuts out other operations on the server-wide row with the key `name`.
    /// The outcome then rests on nothing that was read without the lock, wherever this call stands.
    pub fn lock(&mut self, name: &[u8]) {
        self.effects.locks.push(Lock::on(name));
    }

    /// A new cursor for the account that the operation has claimed.
    pub fn next_cursor(&mut self) -> u64 {
        self.cursors.next()
    }

    /// The highest cursor that has been given out.
    pub fn last_cursor(&mut self) -> u64 {
        self.cursors.last()
    }

    /// Wakes the watchers of `topic` after the commit.
    pub fn touch(&mut self, topic: Topic) {
        if self.effects.topics.last() != Some(&topic) {
            self.effects.topics.push(topic);
        }
    }

    /// Keeps a blob that a row now names. If the commit fails, the sweep decides.
    pub fn name_blob(&mut self, blob: &Arc<StagedBlob>) {
        self.effects.named.push(blob.clone());
    }

    /// Removes a blob after the commit, when no row can name it any more.
    pub fn release_blob(&mut self, blob: BlobId) {
        self.effects.released.push(blob);
    }
}
