//! The default back end: one redb file.

use std::{
    ops::Bound,
    path::PathBuf,
    sync::{Arc, Mutex, OnceLock, PoisonError, RwLock},
};

use redb::{
    Database, ReadOnlyTable, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition,
    WriteTransaction,
};

use super::{
    Backend, Batch, Span, StoreError, Table, View,
    backend::{Fill, Visit},
};

type Bytes = &'static [u8];
type Open = Box<dyn Fn() -> Result<Database, redb::DatabaseError> + Send + Sync>;

pub(crate) struct Embedded {
    open: Open,
    /// Empty after a failure: redb refuses all work until its file is opened again.
    database: Mutex<Option<Database>>,
    /// The state after the last commit. Readers share it, so a read opens no transaction.
    latest: RwLock<Option<Arc<Snapshot>>>,
}

impl Embedded {
    /// Opens the database at `path`, or with `create` makes it.
    pub(crate) fn open(path: PathBuf, create: bool, cache_bytes: usize) -> Result<Self, StoreError> {
        let mut builder = Database::builder();
        builder.set_cache_size(cache_bytes);
        let database =
            if create { builder.create(&path) } else { builder.open(&path) }.map_err(StoreError::new)?;
        let embedded = Self {
            open: Box::new(move || Database::builder().set_cache_size(cache_bytes).open(&path)),
            database: Mutex::new(Some(database)),
            latest: RwLock::new(None),
        };
        // An empty commit makes the tables and the first snapshot.
        embedded.commit(&mut |_| Ok(Vec::new()))?;
        Ok(embedded)
    }

    fn publish(&self, database: Option<&Database>) -> Result<(), StoreError> {
        let transaction = database.map(Database::begin_read).transpose().map_err(StoreError::new)?;
        let snapshot =
            transaction.map(|transaction| Arc::new(Snapshot { tables: Default::default(), transaction }));
        let _old =
            std::mem::replace(&mut *self.latest.write().unwrap_or_else(PoisonError::into_inner), snapshot);
        Ok(())
    }

    fn reopen(&self) -> Result<Database, StoreError> {
        self.publish(None)?;
        let database = (self.open)().map_err(StoreError::new)?;
        self.publish(Some(&database)).map(|()| database)
    }

    fn write(&self, database: &Database, fill: Fill<'_>) -> Result<(), StoreError> {
        let mut transaction = database.begin_write().map_err(StoreError::new)?;
        // Keeps a start after a crash instant, whatever the file's size.
        transaction.set_quick_repair(true);
        fill(&mut Tables::open(&transaction)?)?;
        transaction.commit().map_err(StoreError::new)?;
        self.publish(Some(database))
    }
}

impl Backend for Embedded {
    fn read(&self, operation: &mut dyn FnMut(&dyn View)) -> Result<(), StoreError> {
        let snapshot = self.latest.read().unwrap_or_else(PoisonError::into_inner).clone();
        operation(&*snapshot.ok_or_else(|| StoreError::new("the database is not open"))?);
        Ok(())
    }

    fn commit(&self, fill: Fill<'_>) -> Result<(), StoreError> {
        let mut slot = self.database.lock().unwrap_or_else(PoisonError::into_inner);
        let database = slot.take().map_or_else(|| self.reopen(), Ok)?;
        let outcome = self.write(&database, fill);
        *slot = match outcome {
            Ok(()) => Some(database),
            // Open again at once, so that reads go on while the disk is full.
            Err(_) => {
                drop(database);
                self.reopen().ok()
            }
        };
        outcome
    }

    fn close(&self) {
        drop(self.publish(None));
        if let Some(Err(fault)) =
            self.database.lock().unwrap_or_else(PoisonError::into_inner).take().map(Database::close)
        {
            tracing::error!(%fault, "the database did not close cleanly");
        }
    }
}

fn definition(table: Table) -> TableDefinition<'static, Bytes, Bytes> {
    TableDefinition::new(table.name())
}

fn get(table: &impl ReadableTable<Bytes, Bytes>, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
    Ok(table.get(key).map_err(StoreError::new)?.map(|value| value.value().to_vec()))
}

fn scan(
    table: &impl ReadableTable<Bytes, Bytes>,
    span: &Span,
    limit: usize,
    visit: Visit<'_>,
) -> Result<(), StoreError> {
    let bounds: (Bound<&[u8]>, Bound<&[u8]>) =
        (span.low.as_ref().map(Vec::as_slice), span.high.as_ref().map(Vec::as_slice));
    let mut range = table.range(bounds).map_err(StoreError::new)?;
    for row in std::iter::from_fn(|| if span.reverse { range.next_back() } else { range.next() }).take(limit)
    {
        let (key, value) = row.map_err(StoreError::new)?;
        if !visit(key.value(), value.value()) {
            break;
        }
    }
    Ok(())
}

struct Snapshot {
    tables: [OnceLock<ReadOnlyTable<Bytes, Bytes>>; Table::ALL.len()],
    transaction: ReadTransaction,
}

impl Snapshot {
    fn table(&self, table: Table) -> Result<&ReadOnlyTable<Bytes, Bytes>, StoreError> {
        let slot = &self.tables[table as usize];
        if let Some(open) = slot.get() {
            return Ok(open);
        }
        let open = self.transaction.open_table(definition(table)).map_err(StoreError::new)?;
        Ok(slot.get_or_init(|| open))
    }
}

impl View for Snapshot {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        get(self.table(table)?, key)
    }

    fn scan(&self, table: Table, span: &Span, limit: usize, visit: Visit<'_>) -> Result<(), StoreError> {
        scan(self.table(table)?, span, limit, visit)
    }
}

struct Tables<'a>(Vec<redb::Table<'a, Bytes, Bytes>>);

impl<'a> Tables<'a> {
    fn open(transaction: &'a WriteTransaction) -> Result<Self, StoreError> {
        let tables = Table::ALL.into_iter().map(|table| transaction.open_table(definition(table)));
        tables.collect::<Result<_, _>>().map(Self).map_err(StoreError::new)
    }
}

impl View for Tables<'_> {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        get(&self.0[table as usize], key)
    }

    fn scan(&self, table: Table, span: &Span, limit: usize, visit: Visit<'_>) -> Result<(), StoreError> {
        scan(&self.0[table as usize], span, limit, visit)
    }
}

impl Batch for Tables<'_> {
    fn set(&mut self, table: Table, key: Vec<u8>, value: Option<Vec<u8>>) -> Result<(), StoreError> {
        let table = &mut self.0[table as usize];
        match value {
            Some(value) => table.insert(key.as_slice(), value.as_slice()),
            None => table.remove(key.as_slice()),
        }
        .map(drop)
        .map_err(StoreError::new)
    }
}
