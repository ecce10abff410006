//! Changes that are not in the tables yet, and reading the tables as if they were.

use std::collections::BTreeMap;

use crate::tables::{Keys, Result, Span, Table, View, Visit};

/// What reading or writing a row costs besides its bytes.
const ROW_COST: usize = 256;

/// The work that a row causes, in the one unit of all budgets.
pub(crate) fn cost(key: &[u8], value: Option<&[u8]>) -> usize {
    ROW_COST + key.len() + value.map_or(0, <[u8]>::len)
}

/// A row's table, key and new value. `None` deletes it.
pub(crate) type Change<'a> = (Table, &'a [u8], Option<&'a [u8]>);

/// By table. It is empty until the first change, so that a read does not pay for it.
#[derive(Default)]
pub(crate) struct Changes(Vec<BTreeMap<Vec<u8>, Option<Vec<u8>>>>);

impl Changes {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn set(&mut self, table: Table, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.0.resize_with(Table::ALL.len(), BTreeMap::new);
        self.0[table as usize].insert(key, value);
    }

    /// Adds changes that were made after these.
    #[cfg(feature = "cluster")]
    pub(crate) fn absorb(&mut self, later: Self) {
        if self.is_empty() {
            *self = later;
        } else {
            self.0.iter_mut().zip(later.0).for_each(|(rows, later)| rows.extend(later));
        }
    }

    /// In order of table and key.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        let tables = Table::ALL.into_iter().zip(&self.0);
        tables.flat_map(|(table, rows)| {
            rows.iter().map(move |(key, value)| (table, &key[..], value.as_deref()))
        })
    }

    /// All changes, in runs that each cost about `budget`.
    pub(crate) fn slices(&self, budget: usize) -> Vec<Vec<Change<'_>>> {
        let (mut slices, mut spent): (Vec<Vec<Change<'_>>>, usize) = (Vec::new(), 0);
        for change @ (_, key, value) in self.iter() {
            match slices.last_mut().filter(|_| spent < budget) {
                Some(slice) => slice.push(change),
                None => {
                    slices.push(vec![change]);
                    spent = 0;
                }
            }
            spent += cost(key, value);
        }
        slices
    }

    /// The view of `below` with these changes made.
    pub(crate) fn over<'a>(&'a self, below: &'a dyn View) -> Layered<'a> {
        Layered { changes: self, below }
    }
}

impl<'a> Extend<Change<'a>> for Changes {
    fn extend<I: IntoIterator<Item = Change<'a>>>(&mut self, changes: I) {
        for (table, key, value) in changes {
            self.set(table, key.to_vec(), value.map(<[u8]>::to_vec));
        }
    }
}

pub(crate) struct Layered<'a> {
    changes: &'a Changes,
    below: &'a dyn View,
}

impl View for Layered<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.changes.0.get(table as usize).and_then(|rows| rows.get(key)) {
            Some(changed) => Ok(changed.clone()),
            None => self.below.get(table, key),
        }
    }

    fn scan(&self, table: Table, span: &Span, limit: usize, visit: Visit<'_>) -> Result<()> {
        let mut range = self.changes.0.get(table as usize).map(|rows| rows.range::<[u8], _>(span.bounds()));
        let next =
            || range.as_mut().and_then(|range| if span.reverse { range.next_back() } else { range.next() });
        let mut changed =
            std::iter::from_fn(next).map(|(key, value)| (&key[..], value.as_deref())).peekable();
        if changed.peek().is_none() {
            return self.below.scan(table, span, limit, visit);
        }
        let mut left = limit;
        let mut show = |key: &[u8], value: Option<&[u8]>| {
            if let Some(value) = value.filter(|_| left > 0) {
                left = if visit(key, value) { left - 1 } else { 0 };
            }
            left > 0
        };
        // Any number of the rows below may have been deleted.
        self.below.scan(table, span, usize::MAX, &mut |key, value| {
            let comes_first =
                |(other, _): &(&[u8], _)| if span.reverse { *other > key } else { *other < key };
            while let Some((earlier, value)) = changed.next_if(comes_first) {
                if !show(earlier, value) {
                    return false;
                }
            }
            show(key, changed.next_if(|(other, _)| *other == key).map_or(Some(value), |(_, new)| new))
        })?;
        changed.all(|(key, value)| show(key, value));
        Ok(())
    }

    fn prefetch(&self, keys: Keys<'_>) -> Result<()> {
        self.below.prefetch(keys)
    }
}
