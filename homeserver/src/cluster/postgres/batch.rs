//! Writes. One node at a time holds the lock, for one group commit, so commits have one order.

use std::sync::Arc;

use futures_util::future::try_join3;
use keystead_protocol::random;
use tokio_postgres::Statement;

use super::{
    Node,
    cache::{Position, tag},
    transaction::{Changes, Transaction, full_key},
};
use crate::store::{Batch, Span, StoreError, Table, Topic, View, Visit};

/// Each later statement sees all that was committed before the lock was won. Plain reads never wait for it.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; LOCK TABLE keystead_server IN EXCLUSIVE MODE";
const WRITE: &str = "
    WITH deleted AS (DELETE FROM keystead_rows WHERE key = ANY($1))
    INSERT INTO keystead_rows SELECT * FROM unnest($2::bytea[], $3::bytea[])
    ON CONFLICT (key) DO UPDATE SET value = excluded.value";
/// The log keeps 4,096 commits. A node that falls further behind empties its cache.
const RECORD: &str = "
    WITH recorded AS (INSERT INTO keystead_commits VALUES ($1, $2, $3, $4)),
         trimmed AS (DELETE FROM keystead_commits WHERE number = $1::bigint - 4096)
    SELECT pg_notify('keystead', $5) WHERE $5 <> ''";

/// Changes wait here until the commit, or until they reach this size.
const MAX_UNSENT_BYTES: usize = 4 << 20;

/// A commit that changes more rows than this lists none, and other nodes empty their caches.
const MAX_LISTED_ROWS: usize = 32 * 1024;

pub(super) struct Turn {
    transaction: Transaction,
    unsent: Changes,
    unsent_bytes: usize,
    /// The tags of all changed rows, sent or not.
    changed: Option<Vec<u8>>,
}

impl Turn {
    /// Waits until no other node is writing.
    pub(super) fn take(node: &Arc<Node>) -> Result<Self, StoreError> {
        let begin = async { Transaction::begin(node, node.database.writer().await?, BEGIN).await };
        let transaction = node.database.wait(begin)?;
        Ok(Self { transaction, unsent: Changes::new(), unsent_bytes: 0, changed: Some(Vec::new()) })
    }

    /// Sends the changes, their line in the log and the commit in one round trip.
    pub(super) fn commit(self, topics: &[Topic]) -> Result<(), StoreError> {
        let Transaction { node, lease, position: before, .. } = &self.transaction;
        if topics.is_empty() && self.changed.as_ref().is_some_and(Vec::is_empty) {
            self.transaction.wait(async { Ok(lease.batch_execute("ROLLBACK").await?) })?;
        } else {
            let after = Position { number: before.number + 1, stamp: i64::from_be_bytes(random()) };
            let sender = if topics.is_empty() { "" } else { &node.name };
            let topics = postcard::to_stdvec(topics).map_err(StoreError::new)?;
            self.transaction.wait(async {
                let (write, record) =
                    (lease.prepare_cached(WRITE).await?, lease.prepare_cached(RECORD).await?);
                try_join3(
                    self.send(&write),
                    lease.execute(&record, &[&after.number, &after.stamp, &self.changed, &topics, &sender]),
                    lease.batch_execute("COMMIT"),
                )
                .await?;
                Ok(())
            })?;
            node.cache().advance(*before, after, self.changed.as_deref(), self.unsent);
        }
        self.transaction.lease.release();
        Ok(())
    }

    async fn send(&self, write: &Statement) -> Result<u64, tokio_postgres::Error> {
        let [mut deleted, mut keys, mut values]: [Vec<&[u8]>; 3] = Default::default();
        for (key, value) in &self.unsent {
            match value {
                Some(value) => {
                    keys.push(key);
                    values.push(value);
                }
                None => deleted.push(key),
            }
        }
        self.transaction.lease.execute(write, &[&deleted, &keys, &values]).await
    }
}

impl View for Turn {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        let key = full_key(table, key);
        self.unsent.get(&key).cloned().map_or_else(|| self.transaction.get(table, key), Ok)
    }

    fn scan(&self, table: Table, span: &Span, limit: usize, visit: Visit<'_>) -> Result<(), StoreError> {
        self.transaction.scan(&self.unsent, table, span, limit, visit)
    }
}

impl Batch for Turn {
    fn set(&mut self, table: Table, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<(), StoreError> {
        let key = full_key(table, &key);
        let tag = tag(&key);
        self.unsent_bytes += key.len() + value.as_ref().map_or(0, Vec::len);
        if self.unsent.insert(key, value).is_none() {
            self.changed.take_if(|tags| tags.len() >= MAX_LISTED_ROWS * tag.len());
            self.changed.iter_mut().for_each(|tags| tags.extend(tag));
        }
        if self.unsent_bytes > MAX_UNSENT_BYTES {
            self.transaction.diverge();
            let lease = &self.transaction.lease;
            self.transaction.wait(async { Ok(self.send(&lease.prepare_cached(WRITE).await?).await?) })?;
            (self.unsent, self.unsent_bytes) = (Changes::new(), 0);
        }
        Ok(())
    }
}
