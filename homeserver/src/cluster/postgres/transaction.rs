//! Reading rows in an open transaction, through the cache and any changes that are not yet sent.

use std::{
    collections::BTreeMap,
    ops::Bound,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use futures_util::future::try_join;
use tokio_postgres::{Row, types::ToSql};

use super::{
    Node,
    ahead::{Ahead, Rows, WINDOW_ROWS},
    cache::{Commit, Pass, Position, Progress, tag},
    database::Lease,
    flights::Flights,
};
use crate::store::{Span, StoreError, Table, Topic, Visit};

/// The log from a known commit on or, if the database has not come that far, its latest commit.
const LOG: &str = "
    SELECT number, stamp, CASE WHEN number > $1 THEN changed END, CASE WHEN number > $1 THEN topics END
    FROM keystead_commits WHERE number >= least($1, (SELECT max(number) FROM keystead_commits)) ORDER BY number";
const GET: &str = "SELECT value FROM keystead_rows WHERE key = $1";
const SCAN_UP: &str =
    "SELECT key, value FROM keystead_rows WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3";
const SCAN_DOWN: &str =
    "SELECT key, value FROM keystead_rows WHERE key >= $1 AND key < $2 ORDER BY key DESC LIMIT $3";

/// Most scans stop early, so the first page is small. Later ones double, up to a bound on memory.
const FIRST_PAGE: usize = 128;
const LAST_PAGE: usize = 512;

/// By full key; `None` deletes.
pub(super) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// A scan's statement, its bounds and its limit.
type PageQuery = (&'static str, Vec<u8>, Vec<u8>, usize);

pub(super) fn full_key(table: Table, key: &[u8]) -> Vec<u8> {
    [table.name().as_bytes(), b"/", key].concat()
}

pub(super) struct Transaction {
    pub(super) node: Arc<Node>,
    pub(super) lease: Lease,
    /// The latest commit that it sees.
    pub(super) position: Position,
    pass: Option<Pass>,
    ahead: Mutex<Ahead>,
    /// Readers of a snapshot who want the same page at the same time share one query.
    pages: Flights<PageQuery, Result<Arc<Rows>, StoreError>>,
    /// The first failure. It fails the whole operation, so that no rule can mistake it for a missing row.
    failure: OnceLock<StoreError>,
}

impl Transaction {
    /// Sends `begin` and reads the log in one round trip, then brings the cache and the watchers up to date.
    pub(super) async fn begin(node: &Arc<Node>, lease: Lease, begin: &str) -> Result<Self, StoreError> {
        let (statement, asked) = (lease.prepare_cached(LOG).await?, node.cache().head());
        let ((), rows) =
            try_join(lease.batch_execute(begin), lease.query(&statement, &[&asked.number])).await?;
        let log: Vec<Commit<'_>> = rows.iter().map(commit).collect::<Result<_, _>>()?;
        let position = log.last().ok_or_else(|| StoreError::new("keystead_commits is empty"))?.position;
        let (progress, pass) = {
            let mut cache = node.cache();
            (cache.catch_up(asked, &log, position), cache.pass())
        };
        let topics = |commit: &Commit<'_>| postcard::from_bytes::<Vec<Topic>>(commit.topics?).ok();
        let touched: Option<Vec<Vec<Topic>>> = match progress {
            Progress::From(first) => log[first..].iter().map(topics).collect(),
            Progress::Lost => None,
            Progress::Overtaken => Some(Vec::new()),
        };
        match (node.watchers.get(), touched) {
            (Some(watchers), Some(topics)) => watchers.wake(&topics.concat()),
            (Some(watchers), None) => watchers.wake_all(),
            (None, _) => {}
        }
        let pass = (!matches!(progress, Progress::Overtaken)).then_some(pass);
        Ok(Self {
            node: node.clone(),
            lease,
            position,
            pass,
            ahead: Mutex::default(),
            pages: Flights::new(),
            failure: OnceLock::new(),
        })
    }

    pub(super) fn check(&self) -> Result<(), StoreError> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// Blocks until `work` on this transaction's connection is done.
    pub(super) fn wait<T>(&self, work: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
        self.check()?;
        self.node.database.wait(work).map_err(|fault| self.failure.get_or_init(|| fault).clone())
    }

    fn query(&self, sql: &str, values: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>, StoreError> {
        self.wait(async { Ok(self.lease.query(&self.lease.prepare_cached(sql).await?, values).await?) })
    }

    /// Call before sending changes. After that, the database shows it rows that nobody else may see.
    pub(super) fn diverge(&mut self) {
        self.pass = None;
        self.ahead().clear();
    }

    pub(super) fn get(&self, table: Table, key: Vec<u8>) -> Result<Option<Vec<u8>>, StoreError> {
        let tag = tag(&key);
        if let Some(known) = self.pass.and_then(|pass| self.node.cache().get(pass, tag, &key)) {
            return Ok(known);
        }
        let value: Option<Vec<u8>> = match self.read_ahead(table, &key, &successor(key.clone()), 1)? {
            Some(mut rows) => rows.pop().map(|(_, value)| value),
            None => self.query(GET, &[&key])?.first().map(|row| row.try_get(0)).transpose()?,
        };
        if let Some(pass) = self.pass {
            self.node.cache().put(pass, tag, key, value.clone());
        }
        Ok(value)
    }

    /// The first `limit` rows from `low` up to `high`, unless a plain query is the better way to them.
    fn read_ahead(
        &self,
        table: Table,
        low: &[u8],
        high: &[u8],
        limit: usize,
    ) -> Result<Option<Rows>, StoreError> {
        let mut ahead = self.ahead();
        let found = ahead.find(table, low, high, limit);
        if found.is_some() || !ahead.buy(table) {
            return Ok(found);
        }
        // Other readers share a snapshot, and need not wait for this.
        drop(ahead);
        let rows = self.page(SCAN_UP, low, &table_end(table), WINDOW_ROWS)?;
        let end =
            rows.get(WINDOW_ROWS - 1).map_or_else(|| table_end(table), |(last, _)| successor(last.clone()));
        let mut ahead = self.ahead();
        ahead.add(low.to_vec(), end, Arc::unwrap_or_clone(rows));
        Ok(ahead.find(table, low, high, limit))
    }

    fn ahead(&self) -> MutexGuard<'_, Ahead> {
        self.ahead.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn page(
        &self,
        scan: &'static str,
        low: &[u8],
        high: &[u8],
        limit: usize,
    ) -> Result<Arc<Rows>, StoreError> {
        self.pages.join((scan, low.to_vec(), high.to_vec(), limit), || {
            let rows = self.query(scan, &[&low, &high, &(limit as i64)])?;
            let rows = rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?)));
            rows.collect::<Result<Rows, StoreError>>().map(Arc::new)
        })
    }

    /// Scans the stored rows with `unsent` laid over them.
    pub(super) fn scan(
        &self,
        unsent: &Changes,
        table: Table,
        span: &Span,
        mut limit: usize,
        visit: Visit<'_>,
    ) -> Result<(), StoreError> {
        let (mut low, mut high) = half_open(table, span);
        let (prefix, mut page_size) = (full_key(table, &[]).len(), limit.min(FIRST_PAGE));
        while low < high && limit > 0 {
            let known = match span.reverse || page_size >= FIRST_PAGE {
                true => None,
                false => self.read_ahead(table, &low, &high, page_size)?,
            };
            let scan = if span.reverse { SCAN_DOWN } else { SCAN_UP };
            let rows = match known {
                Some(rows) => Arc::new(rows),
                None => self.page(scan, &low, &high, page_size)?,
            };
            // A full page answers only for the keys up to its last row.
            let covered = match (rows.get(page_size - 1), span.reverse) {
                (None, _) => std::mem::replace(&mut low, high.clone())..high.clone(),
                (Some((last, _)), false) => std::mem::replace(&mut low, successor(last.clone()))..low.clone(),
                (Some((last, _)), true) => last.clone()..std::mem::replace(&mut high, last.clone()),
            };
            let mut page: BTreeMap<&[u8], Option<&[u8]>> =
                rows.iter().map(|(key, value)| (key.as_slice(), Some(value.as_slice()))).collect();
            page.extend(unsent.range(covered).map(|(key, value)| (key.as_slice(), value.as_deref())));
            let mut live = page.into_iter().filter_map(|(key, value)| Some((key, value?)));
            while limit > 0
                && let Some((key, value)) = if span.reverse { live.next_back() } else { live.next() }
            {
                limit = if visit(&key[prefix..], value) { limit - 1 } else { 0 };
            }
            page_size = (page_size * 2).min(LAST_PAGE);
        }
        Ok(())
    }
}

fn commit(row: &Row) -> Result<Commit<'_>, tokio_postgres::Error> {
    let position = Position { number: row.try_get(0)?, stamp: row.try_get(1)? };
    Ok(Commit { position, changed: row.try_get(2)?, topics: row.try_get(3)? })
}

/// The span as full keys, from the first up to but not including the second.
fn half_open(table: Table, span: &Span) -> (Vec<u8>, Vec<u8>) {
    let low = match &span.low {
        Bound::Included(key) => full_key(table, key),
        Bound::Excluded(key) => successor(full_key(table, key)),
        Bound::Unbounded => full_key(table, &[]),
    };
    let high = match &span.high {
        Bound::Included(key) => successor(full_key(table, key)),
        Bound::Excluded(key) => full_key(table, key),
        Bound::Unbounded => table_end(table),
    };
    (low, high)
}

fn table_end(table: Table) -> Vec<u8> {
    [table.name().as_bytes(), &[b'/' + 1]].concat()
}

fn successor(mut key: Vec<u8>) -> Vec<u8> {
    key.push(0);
    key
}
