//! All that a back end must offer: ordered tables of bytes, snapshots, and one durable writer at a time.

use std::{fmt, ops::Bound, sync::Arc};

use super::{Topic, Watchers};

/// A failure of the storage itself, as opposed to a refusal.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct StoreError(Arc<str>);

impl StoreError {
    pub(crate) fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string().into())
    }
}

macro_rules! tables {
    ($($table:ident = $name:literal,)*) => {
        /// The tables. Their keys and values are described in [`super::records`].
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) enum Table { $($table,)* }

        impl Table {
            pub(crate) const ALL: [Self; [$($name,)*].len()] = [$(Self::$table,)*];

            /// The name under which it is stored.
            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$table => $name,)* }
            }
        }
    };
}

tables! {
    Counters = "counters",
    Accounts = "accounts",
    Purges = "purges",
    Invites = "invites",
    Grants = "grants",
    Revocations = "revocations",
    Sessions = "sessions",
    Nonces = "nonces",
    Devices = "devices",
    Members = "members",
    Activity = "activity",
    Files = "files",
    Bodies = "bodies",
    Blobs = "blobs",
    Copies = "copies",
    Locks = "locks",
    Events = "events",
    Feed = "feed",
}

/// A run of keys in byte order, and the end to start from.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub(crate) low: Bound<Vec<u8>>,
    pub(crate) high: Bound<Vec<u8>>,
    pub(crate) reverse: bool,
}

impl Span {
    /// The keys that start with `prefix`, lowest first.
    pub(crate) fn prefix(prefix: &[u8]) -> Self {
        Self {
            low: Bound::Included(prefix.to_vec()),
            high: past(prefix).map_or(Bound::Unbounded, Bound::Excluded),
            reverse: false,
        }
    }

    pub(crate) fn reversed(self, reverse: bool) -> Self {
        Self { reverse, ..self }
    }

    /// Leaves out `key` and all that comes before it in the span's direction.
    pub(crate) fn after(self, key: Option<Vec<u8>>) -> Self {
        match key {
            Some(key) => self.starting(Bound::Excluded(key)),
            None => self,
        }
    }

    /// Leaves out the keys that start with `prefix`, and all before them in the span's direction.
    pub(crate) fn after_prefix(self, prefix: &[u8]) -> Self {
        match past(prefix) {
            Some(next) if !self.reverse => self.starting(Bound::Included(next)),
            _ => self.starting(Bound::Excluded(prefix.to_vec())),
        }
    }

    /// Moves the start to `start`, but never outwards: a caller's cursor cannot leave the span.
    fn starting(mut self, start: Bound<Vec<u8>>) -> Self {
        let end = if self.reverse { &mut self.high } else { &mut self.low };
        let inwards = match (value(&start), value(end)) {
            (Some(new), Some(old)) if new == old => matches!(start, Bound::Excluded(_)),
            (Some(new), Some(old)) => (new < old) == self.reverse,
            (new, _) => new.is_some(),
        };
        if inwards {
            *end = start;
        }
        self
    }

    pub(crate) fn is_empty(&self) -> bool {
        match (&self.low, &self.high) {
            (Bound::Included(low), Bound::Included(high)) => low > high,
            (low, high) => value(low).zip(value(high)).is_some_and(|(low, high)| low >= high),
        }
    }
}

fn value(bound: &Bound<Vec<u8>>) -> Option<&[u8]> {
    match bound {
        Bound::Included(key) | Bound::Excluded(key) => Some(key),
        Bound::Unbounded => None,
    }
}

/// The lowest key above all that start with `prefix`.
fn past(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|byte| *byte != u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

/// Gets each row's key and value, and returns whether it wants another.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> bool;

/// A consistent state of all tables.
pub(crate) trait View {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError>;

    /// Visits at most `limit` rows of `span`, which is not empty.
    fn scan(&self, table: Table, span: &Span, limit: usize, visit: Visit<'_>) -> Result<(), StoreError>;
}

/// An open write transaction. Its view includes its own changes.
pub(crate) trait Batch: View {
    /// Stores `value`, or with `None` deletes the row.
    fn set(&mut self, table: Table, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<(), StoreError>;
}

/// Fills a batch, and returns the topics that it touched.
pub(crate) type Fill<'a> = &'a mut dyn FnMut(&mut dyn Batch) -> Result<Vec<Topic>, StoreError>;

pub(crate) trait Backend: Send + Sync {
    /// Calls `operation` once, on a snapshot that holds every commit that has returned.
    fn read(&self, operation: &mut dyn FnMut(&dyn View)) -> Result<(), StoreError>;

    /// Calls `fill` once, with every other writer shut out, and makes its changes durable, all or none.
    /// After an error they may or may not have been kept. `fill` must not wait for anything else: a
    /// database that several nodes share throws out a writer that idles.
    fn commit(&self, fill: Fill<'_>) -> Result<(), StoreError>;

    /// Gives free space back. Returns the size before and after, or `None` if the back end sees to that itself.
    fn compact(&self) -> Result<Option<[u64; 2]>, StoreError> {
        Ok(None)
    }

    /// Names whom to wake for commits that other processes make.
    fn report_to(&self, _: &Arc<Watchers>) {}

    /// False while a back end on another machine does not answer.
    fn is_reachable(&self) -> bool {
        true
    }

    fn close(&self);
}
