//! Makes a large operation atomic over many short commits, between which other accounts write.
//!
//! Its changes first go into the journal, a slice to a commit. The last of those also writes a seal, and
//! that is when the operation happens: from then on snapshots show the changes, and a crash keeps them.
//! Further commits each move one slice into the tables, and the last removes the seal.
//!
//! The seal's key is the operation's random id. A slice's key is that id and its number, so it sorts after.

use std::{collections::BTreeMap, sync::Arc};

use redb::{Database, ReadableDatabase, ReadableTable};

use super::rows::{Tables, definition, open_table};
use crate::{
    changes::{Change, Changes},
    tables::{Result, StoreError, Table},
};

const TABLE: &str = "journal";

pub(super) type Id = [u8; 16];

/// A change as it is stored, with its table's name.
type Stored<'a> = (&'a str, &'a [u8], Option<&'a [u8]>);

/// What the journal holds.
#[derive(Default)]
pub(super) struct Journal {
    sealed: BTreeMap<Id, Arc<Changes>>,
    /// Whether it holds the work of writers that a crash or a failed commit has stopped.
    has_leftovers: bool,
}

impl Journal {
    pub(super) fn load(database: &Database) -> Result<Self> {
        let transaction = database.begin_read().map_err(StoreError::new)?;
        let Some(table) = open_table(&transaction, TABLE)? else { return Ok(Self::default()) };
        let (mut sealed, mut has_leftovers): (BTreeMap<Id, Changes>, bool) = Default::default();
        for row in table.iter().map_err(StoreError::new)? {
            let (key, value) = row.map_err(StoreError::new)?;
            has_leftovers = true;
            match key.value().split_first_chunk().ok_or_else(damaged)? {
                (id, []) => _ = sealed.entry(*id).or_default(),
                (id, _) => {
                    if let Some(changes) = sealed.get_mut(id) {
                        changes.extend(decode(value.value())?);
                    }
                }
            }
        }
        Ok(Self {
            sealed: sealed.into_iter().map(|(id, changes)| (id, changes.into())).collect(),
            has_leftovers,
        })
    }

    /// The changes that snapshots must lay over the tables.
    pub(super) fn pending(&self) -> Vec<Arc<Changes>> {
        self.sealed.values().cloned().collect()
    }

    /// Finishes the leftovers that were sealed, and drops the rest. It must come before any other write,
    /// since nothing locks their accounts any more.
    pub(super) fn recover(&mut self, tables: &mut Tables<'_>) -> Result<()> {
        if std::mem::take(&mut self.has_leftovers) {
            std::mem::take(&mut self.sealed).values().try_for_each(|changes| tables.apply(changes.iter()))?;
            tables.transaction.delete_table(definition(TABLE)).map_err(StoreError::new)?;
            tables.is_changed = true;
        }
        Ok(())
    }

    /// Adds the slice `number`, as [`encode`] has made it.
    pub(super) fn add(tables: &mut Tables<'_>, id: Id, number: usize, slice: &[u8]) -> Result<()> {
        set(tables, &slice_key(id, number), Some(slice))
    }

    pub(super) fn seal(&mut self, tables: &mut Tables<'_>, id: Id, changes: &Arc<Changes>) -> Result<()> {
        self.sealed.insert(id, changes.clone());
        set(tables, &id, Some(&[]))
    }

    /// Moves the slice `number` into the tables.
    pub(super) fn apply(tables: &mut Tables<'_>, id: Id, number: usize, slice: &[Change<'_>]) -> Result<()> {
        tables.apply(slice.iter().copied())?;
        set(tables, &slice_key(id, number), None)
    }

    pub(super) fn unseal(&mut self, tables: &mut Tables<'_>, id: Id) -> Result<()> {
        self.sealed.remove(&id);
        set(tables, &id, None)
    }
}

fn slice_key(id: Id, number: usize) -> Vec<u8> {
    [&id[..], &(number as u64).to_be_bytes()].concat()
}

fn set(tables: &mut Tables<'_>, key: &[u8], value: Option<&[u8]>) -> Result<()> {
    tables.is_changed = true;
    let mut journal = tables.transaction.open_table(definition(TABLE)).map_err(StoreError::new)?;
    match value {
        Some(value) => journal.insert(key, value),
        None => journal.remove(key),
    }
    .map(drop)
    .map_err(StoreError::new)
}

pub(super) fn encode(slice: &[Change<'_>]) -> Result<Vec<u8>> {
    let stored: Vec<Stored<'_>> =
        slice.iter().map(|(table, key, value)| (table.name(), *key, *value)).collect();
    postcard::to_stdvec(&stored).map_err(StoreError::new)
}

fn decode(bytes: &[u8]) -> Result<Vec<Change<'_>>> {
    let stored: Vec<Stored<'_>> = postcard::from_bytes(bytes).map_err(|_| damaged())?;
    let change = |(name, key, value): (&str, _, _)| Some((Table::named(name.as_bytes())?, key, value));
    stored.into_iter().map(change).collect::<Option<_>>().ok_or_else(damaged)
}

fn damaged() -> StoreError {
    StoreError::new("the database's journal is damaged")
}
