//! What one operation sees and does.

use std::collections::BTreeMap;

use keystead_protocol::{GrantId, PublicKey, Timestamp};
use serde::{Serialize, de::DeserializeOwned};

use super::{BlobId, Shared, Span, StoreError, Table, Topic, View};
use crate::{config::Limits, error::Result};

/// A value that lives in one table, encoded with postcard.
pub(crate) trait Record: Serialize + DeserializeOwned {
    const TABLE: Table;

    fn decode(bytes: &[u8]) -> Result<Self, StoreError> {
        postcard::from_bytes(bytes)
            .map_err(|_| StoreError::new(format!("a row of {} is damaged", Self::TABLE.name())))
    }
}

/// The key of something that belongs to `owner`. The fixed-length prefix keeps accounts apart.
pub(crate) fn key(owner: &PublicKey, rest: impl AsRef<[u8]>) -> Vec<u8> {
    [owner.as_bytes(), rest.as_ref()].concat()
}

/// One operation's state of the store, at one instant. A read gets it by shared reference.
///
/// Changes stay here until the operation returns `Ok`, so a refusal leaves no trace. Gets see them;
/// scans see the state from before the operation.
pub(crate) struct Tx<'a> {
    view: &'a dyn View,
    shared: &'a Shared,
    pub(crate) now: Timestamp,
    pub(super) effects: Effects,
}

#[derive(Default)]
pub(super) struct Effects {
    /// By table. It is empty until the first change, so that a read does not pay for it.
    pub(super) rows: Vec<BTreeMap<Vec<u8>, Option<Vec<u8>>>>,
    pub(super) topics: Vec<Topic>,
    pub(super) released: Vec<BlobId>,
}

impl<'a> Tx<'a> {
    pub(super) fn new(view: &'a dyn View, shared: &'a Shared) -> Self {
        Self { view, shared, now: shared.now(), effects: Effects::default() }
    }

    pub(crate) fn limits(&self) -> &'a Limits {
        &self.shared.limits
    }

    pub(crate) fn get<R: Record>(&self, key: &[u8]) -> Result<Option<R>> {
        Ok(self.get_bytes(R::TABLE, key)?.map(|bytes| R::decode(&bytes)).transpose()?)
    }

    pub(crate) fn get_bytes(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.effects.rows.get(table as usize).and_then(|rows| rows.get(key)) {
            Some(changed) => Ok(changed.clone()),
            None => Ok(self.view.get(table, key)?),
        }
    }

    /// The first `limit` rows of `span`, with their keys.
    pub(crate) fn rows<R: Record>(&self, span: &Span, limit: usize) -> Result<Vec<(Vec<u8>, R)>> {
        let mut rows = Vec::new();
        self.scan(R::TABLE, span, limit, |key, value| {
            rows.push((key.to_vec(), R::decode(value)?));
            Ok(true)
        })?;
        Ok(rows)
    }

    /// Visits at most `limit` rows of `span`, for as long as `visit` returns true.
    pub(crate) fn scan(
        &self,
        table: Table,
        span: &Span,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut outcome = Ok(true);
        if limit > 0 && !span.is_empty() {
            self.view.scan(table, span, limit, &mut |key, value| {
                outcome = visit(key, value);
                matches!(outcome, Ok(true))
            })?;
        }
        outcome.map(drop)
    }

    pub(crate) fn put<R: Record>(&mut self, key: impl Into<Vec<u8>>, record: &R) -> Result<()> {
        self.set_bytes(R::TABLE, key, Some(postcard::to_stdvec(record).map_err(StoreError::new)?));
        Ok(())
    }

    pub(crate) fn delete<R: Record>(&mut self, key: impl Into<Vec<u8>>) {
        self.set_bytes(R::TABLE, key, None);
    }

    pub(crate) fn set_bytes(&mut self, table: Table, key: impl Into<Vec<u8>>, value: Option<Vec<u8>>) {
        self.effects.rows.resize_with(Table::ALL.len(), BTreeMap::new);
        self.effects.rows[table as usize].insert(key.into(), value);
    }

    /// Wakes the watchers of `topic` after the commit.
    pub(crate) fn touch(&mut self, topic: Topic) {
        if !self.effects.topics.contains(&topic) {
            self.effects.topics.push(topic);
        }
    }

    /// Removes a blob after the commit, when no entry can name it any more.
    pub(crate) fn release(&mut self, blob: BlobId) {
        self.effects.released.push(blob);
    }

    /// Notes in memory that a grant is in use just now.
    pub(crate) fn note_active(&self, owner: &PublicKey, grant: &GrantId) {
        self.shared.last_active.note(owner, grant, self.now);
    }

    pub(crate) fn last_active(&self) -> &'a super::LastActive {
        &self.shared.last_active
    }
}
