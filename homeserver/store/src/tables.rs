//! Ordered tables of bytes, and how to read them.

use std::{fmt, ops::Bound, sync::Arc};

pub(crate) type Result<T, E = StoreError> = std::result::Result<T, E>;

/// A failure of the storage itself, as opposed to a refusal.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(Arc<str>);

impl StoreError {
    /// A failure with this message.
    pub fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string().into())
    }
}

macro_rules! tables {
    ($($table:ident = $name:literal,)*) => {
        /// The tables. `keystead-rules` says what their keys and values mean.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Table { $(#[doc = concat!("`", $name, "`")] $table,)* }

        impl Table {
            /// Each table once.
            pub const ALL: [Self; [$($name,)*].len()] = [$(Self::$table,)*];

            /// The name under which it is stored.
            pub fn name(self) -> &'static str {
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
    Pkarr = "pkarr",
    Folders = "folders",
}

impl Table {
    /// The table that is stored under `name`.
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|table| table.name().as_bytes() == name)
    }

    /// Whether each key starts with the key of the account that the row belongs to.
    pub fn is_by_account(self) -> bool {
        use Table::{Blobs, Bodies, Copies, Counters, Feed, Invites, Nonces, Sessions};
        !matches!(self, Counters | Invites | Sessions | Nonces | Bodies | Blobs | Copies | Feed)
    }
}

/// The row of [`Table::Counters`] in which a data folder and a backup keep [`Head::last`].
pub const CURSOR_ROW: &[u8] = b"events";

/// How far a snapshot's cursors reach. They are server-wide, and rise within an account in the order of commits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Head {
    /// No cursor up to this one can still commit. A feed over several accounts must stop here.
    pub settled: u64,
    /// No cursor in the snapshot is higher.
    pub last: u64,
}

/// A run of keys in byte order, and the end to start from.
#[derive(Clone, Debug)]
pub struct Span {
    pub(crate) low: Bound<Vec<u8>>,
    pub(crate) high: Bound<Vec<u8>>,
    pub(crate) reverse: bool,
}

impl Span {
    /// The keys that start with `prefix`, lowest first.
    pub fn prefix(prefix: &[u8]) -> Self {
        Self {
            low: Bound::Included(prefix.to_vec()),
            high: past(prefix).map_or(Bound::Unbounded, Bound::Excluded),
            reverse: false,
        }
    }

    /// The same keys, highest first if `reverse`.
    pub fn reversed(self, reverse: bool) -> Self {
        Self { reverse, ..self }
    }

    /// Leaves out `key` and all that comes before it in the span's direction.
    pub fn after(self, key: Option<Vec<u8>>) -> Self {
        match key {
            Some(key) => self.starting(Bound::Excluded(key)),
            None => self,
        }
    }

    /// Leaves out the keys that start with `prefix`, and all before them in the span's direction.
    pub fn after_prefix(self, prefix: &[u8]) -> Self {
        match past(prefix) {
            Some(next) if !self.reverse => self.starting(Bound::Included(next)),
            _ => self.starting(Bound::Excluded(prefix.to_vec())),
        }
    }

    /// Leaves out the keys above all that start with `prefix`.
    pub fn up_to_prefix(self, prefix: &[u8]) -> Self {
        let Some(next) = past(prefix) else { return self };
        let reverse = self.reverse;
        self.reversed(true).starting(Bound::Excluded(next)).reversed(reverse)
    }

    pub(crate) fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (self.low.as_ref().map(Vec::as_slice), self.high.as_ref().map(Vec::as_slice))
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

/// Rows by their tables and keys.
pub(crate) type Keys<'a> = &'a mut dyn Iterator<Item = (Table, Vec<u8>)>;

/// A consistent state of all tables.
pub(crate) trait View {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>>;

    /// Visits at most `limit` rows of `span`, which is not empty.
    fn scan(&self, table: Table, span: &Span, limit: usize, visit: Visit<'_>) -> Result<()>;

    /// Lets a back end on another machine fetch these rows together, before they are asked for.
    fn prefetch(&self, _: Keys<'_>) -> Result<()> {
        Ok(())
    }
}

/// Where an operation that writes gets its cursors.
pub(crate) trait Cursors {
    /// One that is higher than all that were given out before its account was locked.
    fn next(&self) -> u64;

    /// The highest that has been given out.
    fn last(&self) -> u64;
}
