//! redb's transactions as views of the tables.

use std::sync::{Arc, OnceLock};

use redb::{
    Database, ReadOnlyTable, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, TableError,
    WriteTransaction,
};

use crate::{
    changes::{Change, Changes},
    tables::{Result, Span, StoreError, Table, View, Visit},
};

pub(super) type Bytes = &'static [u8];

pub(super) fn definition(name: &str) -> TableDefinition<'_, Bytes, Bytes> {
    TableDefinition::new(name)
}

/// Returns `None` for a table that the file's format did not have yet, until a commit adds it.
pub(super) fn open_table(
    transaction: &ReadTransaction,
    name: &str,
) -> Result<Option<ReadOnlyTable<Bytes, Bytes>>> {
    match transaction.open_table(definition(name)) {
        Err(TableError::TableDoesNotExist(_)) => Ok(None),
        table => table.map(Some).map_err(StoreError::new),
    }
}

fn get(table: &impl ReadableTable<Bytes, Bytes>, key: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(table.get(key).map_err(StoreError::new)?.map(|value| value.value().to_vec()))
}

fn scan(table: &impl ReadableTable<Bytes, Bytes>, span: &Span, limit: usize, visit: Visit<'_>) -> Result<()> {
    let mut range = table.range(span.bounds()).map_err(StoreError::new)?;
    for row in std::iter::from_fn(|| if span.reverse { range.next_back() } else { range.next() }).take(limit)
    {
        let (key, value) = row.map_err(StoreError::new)?;
        if !visit(key.value(), value.value()) {
            break;
        }
    }
    Ok(())
}

/// The state after one commit.
pub(super) struct Snapshot {
    tables: [OnceLock<Option<ReadOnlyTable<Bytes, Bytes>>>; Table::ALL.len()],
    transaction: ReadTransaction,
    /// What the journal has committed, and the tables hold only in part.
    pending: Vec<Arc<Changes>>,
    /// Takes the database when a compaction replaces it, and keeps it open for its last snapshots.
    _retired: Arc<OnceLock<Database>>,
}

impl Snapshot {
    pub(super) fn take(
        database: &Database,
        retired: &Arc<OnceLock<Database>>,
        pending: Vec<Arc<Changes>>,
    ) -> Result<Self> {
        let transaction = database.begin_read().map_err(StoreError::new)?;
        Ok(Self { tables: Default::default(), transaction, pending, _retired: retired.clone() })
    }

    pub(super) fn view(&self) -> impl View {
        Layers(self, &self.pending)
    }

    fn table(&self, table: Table) -> Result<Option<&ReadOnlyTable<Bytes, Bytes>>> {
        let slot = &self.tables[table as usize];
        if let Some(open) = slot.get() {
            return Ok(open.as_ref());
        }
        let open = open_table(&self.transaction, table.name())?;
        Ok(slot.get_or_init(|| open).as_ref())
    }
}

/// A snapshot's tables under some of its pending changes. No two of those touch the same row.
struct Layers<'a>(&'a Snapshot, &'a [Arc<Changes>]);

impl View for Layers<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        match self.1 {
            [] => self.0.table(table)?.map_or(Ok(None), |table| get(table, key)),
            [top, rest @ ..] => top.over(&Layers(self.0, rest)).get(table, key),
        }
    }

    fn scan(&self, table: Table, span: &Span, limit: usize, visit: Visit<'_>) -> Result<()> {
        match self.1 {
            [] => self.0.table(table)?.map_or(Ok(()), |table| scan(table, span, limit, visit)),
            [top, rest @ ..] => top.over(&Layers(self.0, rest)).scan(table, span, limit, visit),
        }
    }
}

/// The tables of an open write transaction. Its view includes its own changes.
pub(super) struct Tables<'a> {
    pub(super) transaction: &'a WriteTransaction,
    tables: Vec<redb::Table<'a, Bytes, Bytes>>,
    /// Whether there is anything to commit.
    pub(super) is_changed: bool,
}

impl<'a> Tables<'a> {
    pub(super) fn open(transaction: &'a WriteTransaction) -> Result<Self> {
        let tables = Table::ALL.into_iter().map(|table| transaction.open_table(definition(table.name())));
        let tables = tables.collect::<Result<_, _>>().map_err(StoreError::new)?;
        Ok(Self { transaction, tables, is_changed: false })
    }

    pub(super) fn apply<'c>(&mut self, changes: impl IntoIterator<Item = Change<'c>>) -> Result<()> {
        for (table, key, value) in changes {
            let table = &mut self.tables[table as usize];
            match value {
                Some(value) => table.insert(key, value),
                None => table.remove(key),
            }
            .map_err(StoreError::new)?;
            self.is_changed = true;
        }
        Ok(())
    }
}

impl View for Tables<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        get(&self.tables[table as usize], key)
    }

    fn scan(&self, table: Table, span: &Span, limit: usize, visit: Visit<'_>) -> Result<()> {
        scan(&self.tables[table as usize], span, limit, visit)
    }
}
