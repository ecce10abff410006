//! Fetching any number of rows and runs of rows in one statement, and reading from what was fetched.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound,
    sync::Arc,
};

use tokio_postgres::{Client, Statement};

use crate::tables::{Result, Span, Table, Visit};

pub(super) const FETCH: &str = "
    SELECT number, key, value
    FROM unnest($1::bytea[], $2::bytea[], $3::bool[], $4::int8[]) WITH ORDINALITY AS run (low, high, down, count, number),
    LATERAL (
        (SELECT * FROM keystead_rows WHERE NOT down AND key >= low AND key < coalesce(high, low || '\\x00'::bytea)
         ORDER BY key LIMIT count)
        UNION ALL
        (SELECT * FROM keystead_rows WHERE down AND key >= low AND key < high ORDER BY key DESC LIMIT count)
    ) AS found";

/// All tables share one in PostgreSQL, where a key starts with its table's name.
pub(super) fn full_key(table: Table, key: &[u8]) -> Vec<u8> {
    [table.name().as_bytes(), b"/", key].concat()
}

/// Full keys from `low` up to but not including `high`. Without that, it is the one key `low`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Run {
    low: Vec<u8>,
    high: Option<Vec<u8>>,
    reverse: bool,
}

impl Run {
    pub(super) fn row(table: Table, key: &[u8]) -> Self {
        Self { low: full_key(table, key), high: None, reverse: false }
    }

    fn span(table: Table, span: &Span) -> Self {
        let low = match &span.low {
            Bound::Included(key) => full_key(table, key),
            Bound::Excluded(key) => successor(&full_key(table, key)),
            Bound::Unbounded => full_key(table, &[]),
        };
        let high = match &span.high {
            Bound::Included(key) => successor(&full_key(table, key)),
            Bound::Excluded(key) => full_key(table, key),
            Bound::Unbounded => [table.name().as_bytes(), &[b'/' + 1]].concat(),
        };
        Self { low, high: Some(high), reverse: span.reverse }
    }

    /// What is left of it after `key`.
    fn after(self, key: &[u8]) -> Self {
        if self.reverse {
            Self { high: Some(key.to_vec()), ..self }
        } else {
            Self { low: successor(key), ..self }
        }
    }
}

fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// The first rows of a run, in its direction.
pub(super) struct Page {
    rows: Vec<(Vec<u8>, Vec<u8>)>,
    /// How many were asked for. If there are fewer, the run has no more.
    limit: usize,
}

impl Page {
    /// Stands in for a page that has not been fetched.
    pub(super) fn empty() -> Arc<Self> {
        Arc::new(Self { rows: Vec::new(), limit: usize::MAX })
    }

    pub(super) fn first_value(&self) -> Option<Vec<u8>> {
        self.rows.first().map(|(_, value)| value.clone())
    }
}

/// Runs to fetch, each with the number of its rows that is wanted.
#[derive(Default)]
pub(super) struct Wanted(BTreeMap<Run, usize>);

impl Wanted {
    pub(super) fn add(&mut self, run: Run, limit: usize) {
        let known = self.0.entry(run).or_default();
        *known = limit.max(*known);
    }

    pub(super) fn add_all(&mut self, other: &Self) {
        other.0.iter().for_each(|(run, limit)| self.add(run.clone(), *limit));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes out its first `count` runs.
    pub(super) fn take(&mut self, count: usize) -> Self {
        Self(std::iter::from_fn(|| self.0.pop_first()).take(count).collect())
    }

    /// Sends the statement [`FETCH`] as soon as it is polled, so that others can go in the same round trip.
    pub(super) async fn fetch(self, client: &Client, statement: &Statement) -> Result<Fetched> {
        if self.is_empty() {
            return Ok(Fetched::default());
        }
        let lows: Vec<&[u8]> = self.0.keys().map(|run| &run.low[..]).collect();
        let highs: Vec<Option<&[u8]>> = self.0.keys().map(|run| run.high.as_deref()).collect();
        let reverse: Vec<bool> = self.0.keys().map(|run| run.reverse).collect();
        let limits: Vec<i64> = self.0.values().map(|limit| *limit as i64).collect();
        let found = client.query(statement, &[&lows, &highs, &reverse, &limits]).await?;
        let mut pages: Vec<(Run, Page)> =
            self.0.into_iter().map(|(run, limit)| (run, Page { rows: Vec::new(), limit })).collect();
        for row in found {
            if let Some((_, page)) = pages.get_mut(row.try_get::<_, i64>(0)? as usize - 1) {
                page.rows.push((row.try_get(1)?, row.try_get(2)?));
            }
        }
        let sorted = |(run, mut page): (Run, Page)| {
            page.rows
                .sort_by(|(one, _), (other, _)| if run.reverse { other.cmp(one) } else { one.cmp(other) });
            (run, Arc::new(page))
        };
        Ok(Fetched(pages.into_iter().map(sorted).collect()))
    }
}

/// What one transaction has fetched.
#[derive(Default)]
pub(super) struct Fetched(HashMap<Run, Arc<Page>>);

impl Fetched {
    /// The page of `run`, if it reaches `limit` rows or the run's end.
    pub(super) fn page(&self, run: &Run, limit: usize) -> Option<Arc<Page>> {
        self.0.get(run).filter(|page| page.limit >= limit || page.rows.len() < page.limit).cloned()
    }

    pub(super) fn add_all(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    /// The pages among these that answer `wanted`.
    pub(super) fn share(&self, wanted: Wanted) -> Self {
        Self(
            wanted
                .0
                .into_keys()
                .filter_map(|run| self.0.get(&run).cloned().map(|page| (run, page)))
                .collect(),
        )
    }

    /// Forgets all, and adds it to what is `wanted`.
    pub(super) fn expire(&mut self, wanted: &mut Wanted) {
        self.0.drain().for_each(|(run, page)| wanted.add(run, page.limit));
    }
}

/// Visits at most `limit` rows of `span`. `page` gets the rest of the span and how many rows are left to visit.
pub(super) fn scan(
    table: Table,
    span: &Span,
    mut limit: usize,
    visit: Visit<'_>,
    mut page: impl FnMut(&Run, usize) -> Result<Arc<Page>>,
) -> Result<()> {
    let (mut run, prefix) = (Run::span(table, span), table.name().len() + 1);
    loop {
        let page = page(&run, limit)?;
        for (key, value) in &page.rows {
            limit -= 1;
            if !visit(&key[prefix..], value) || limit == 0 {
                return Ok(());
            }
        }
        let Some((last, _)) = page.rows.get(page.limit - 1) else { return Ok(()) };
        run = run.after(last);
    }
}
