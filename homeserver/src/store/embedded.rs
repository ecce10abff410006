//! The default back end: one redb file.

use std::{
    fs::{self, File},
    ops::Bound,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, RwLock},
};

use anyhow::{anyhow, ensure};
use redb::{
    CompactionMode, Database, ReadOnlyTable, ReadTransaction, ReadableDatabase, ReadableTable,
    TableDefinition, WriteTransaction,
};

use super::{
    Backend, Batch, Span, StoreError, Table, View,
    backend::{Fill, Visit},
    folder::{private_file, sync_parent},
    overlay::Overlay,
};

/// For one pass over a file, where a cache helps little.
const SMALL_CACHE: usize = 16 << 20;

type Bytes = &'static [u8];

pub(crate) struct Embedded {
    path: PathBuf,
    cache_bytes: usize,
    /// Empty after a failure: redb refuses all work until its file is opened again.
    open: Mutex<Option<Open>>,
    /// The state after the last commit. Readers share it, so a read opens no transaction.
    latest: RwLock<Option<Arc<Snapshot>>>,
}

struct Open {
    database: Database,
    /// Takes the database when a compaction replaces it, and keeps it open for its last snapshots.
    retired: Arc<OnceLock<Database>>,
}

impl Embedded {
    /// Makes an empty database. After a crash it is whole or absent.
    pub(super) fn create(path: &Path) -> anyhow::Result<()> {
        build(path, |transaction| Ok(Tables::open(transaction).map(drop)?))?;
        Ok(sync_parent(path)?)
    }

    /// Opens the file at `path` without changing a byte of it, even if it must be repaired first.
    /// With `thorough`, also verifies the checksum of every page.
    pub(super) fn verify(path: &Path, thorough: bool) -> anyhow::Result<()> {
        let file = File::open(path)?;
        ensure!(file.metadata()?.len() > 0, "it is empty");
        let trial = || {
            let mut builder = Database::builder();
            builder.set_cache_size(SMALL_CACHE).set_check_integrity_on_open(thorough);
            let database = builder.create_with_backend(Overlay::new(file)?)?;
            database.begin_read()?.open_table(definition(Table::Counters))?;
            Ok(())
        };
        catch_unwind(AssertUnwindSafe(trial)).unwrap_or_else(|_| Err(anyhow!("its pages make no sense")))
    }

    /// Opens the database at `path`. It commits nothing, so it works on a full disk.
    pub(super) fn open(path: PathBuf, cache_bytes: usize) -> Result<Self, StoreError> {
        // What a compaction that was cut short left behind.
        drop(fs::remove_file(draft_of(&path)));
        let embedded = Self { path, cache_bytes, open: Mutex::new(None), latest: RwLock::new(None) };
        *embedded.slot() = Some(embedded.connect()?);
        Ok(embedded)
    }

    fn slot(&self) -> MutexGuard<'_, Option<Open>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn connect(&self) -> Result<Open, StoreError> {
        let open = || -> anyhow::Result<Database> {
            // A compaction may just have put the file there. Commits must not outlast its name.
            sync_parent(&self.path)?;
            #[cfg(test)]
            if let Some(disk) = super::tests::disk::Disk::at(&self.path) {
                return Ok(Database::builder().create_with_backend(disk)?);
            }
            Ok(Database::builder().set_cache_size(self.cache_bytes).open(&self.path)?)
        };
        let open = Open { database: open().map_err(StoreError::new)?, retired: Arc::default() };
        self.publish(Some(&open)).map(|()| open)
    }

    fn publish(&self, open: Option<&Open>) -> Result<(), StoreError> {
        let snapshot = open.map(Snapshot::take).transpose()?.map(Arc::new);
        let _old =
            std::mem::replace(&mut *self.latest.write().unwrap_or_else(PoisonError::into_inner), snapshot);
        Ok(())
    }

    fn write(&self, open: &Open, fill: Fill<'_>) -> Result<(), StoreError> {
        let mut transaction = open.database.begin_write().map_err(StoreError::new)?;
        // Spares a start after a crash from reading the whole file.
        transaction.set_quick_repair(true);
        fill(&mut Tables::open(&transaction)?)?;
        transaction.commit().map_err(StoreError::new)?;
        self.publish(Some(open))
    }
}

impl Backend for Embedded {
    fn read(&self, operation: &mut dyn FnMut(&dyn View)) -> Result<(), StoreError> {
        let snapshot = self.latest.read().unwrap_or_else(PoisonError::into_inner).clone();
        operation(&*snapshot.ok_or_else(|| StoreError::new("the database is not open"))?);
        Ok(())
    }

    fn commit(&self, fill: Fill<'_>) -> Result<(), StoreError> {
        let mut slot = self.slot();
        let open = slot.take().map_or_else(|| self.connect(), Ok)?;
        let outcome = self.write(&open, fill);
        *slot = match outcome {
            Ok(()) => Some(open),
            // Open again at once, so that reads go on while the disk is full.
            Err(_) => {
                drop(open);
                // The failed commit may have been kept. A sweep that read the old state could remove its blobs.
                self.connect().inspect_err(|_| drop(self.publish(None))).ok()
            }
        };
        outcome
    }

    /// Copies the rows to a new file, so that reads go on, and nothing deleted is left in free pages.
    fn compact(&self) -> Result<Option<[u64; 2]>, StoreError> {
        let size = || fs::metadata(&self.path).map(|file| file.len()).map_err(StoreError::new);
        let (mut slot, before) = (self.slot(), size()?);
        let old = slot.as_ref().ok_or_else(|| StoreError::new("the database is not open"))?;
        let copy = |transaction: &WriteTransaction| {
            let source = old.database.begin_read()?;
            for table in Table::ALL.map(definition) {
                let mut target = transaction.open_table(table)?;
                for row in source.open_table(table)?.iter()? {
                    let (key, value) = row?;
                    target.insert(key.value(), value.value())?;
                }
            }
            Ok(())
        };
        build(&self.path, copy).map_err(StoreError::new)?;
        if let Some(Open { database, retired }) = slot.take() {
            drop(retired.set(database));
        }
        *slot = Some(self.connect()?);
        Ok(Some([before, size()?]))
    }

    fn close(&self) {
        drop(self.publish(None));
        if let Some(Err(fault)) = self.slot().take().map(|open| open.database.close()) {
            tracing::error!(%fault, "the database did not close cleanly");
        }
    }
}

fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

/// Puts a new database with the rows from `fill` at `path`. After an error, `path` is as it was.
fn build(path: &Path, fill: impl FnOnce(&WriteTransaction) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let draft = draft_of(path);
    let write = || {
        let file = private_file().truncate(true).create(true).open(&draft)?;
        // A compaction run by root must not lock the server's own user out.
        #[cfg(unix)]
        if let Ok(old) = fs::metadata(path) {
            use std::os::unix::fs::{MetadataExt, fchown};
            drop(fchown(&file, Some(old.uid()), Some(old.gid())));
        }
        drop(file);
        let mut database = Database::builder().set_cache_size(SMALL_CACHE).create(&draft)?;
        let transaction = database.begin_write()?;
        fill(&transaction)?;
        transaction.commit()?;
        database.compact(CompactionMode::Balanced)?;
        database.close()?;
        Ok(fs::rename(&draft, path)?)
    };
    write().inspect_err(|_| drop(fs::remove_file(&draft)))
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
    _retired: Arc<OnceLock<Database>>,
}

impl Snapshot {
    fn take(open: &Open) -> Result<Self, StoreError> {
        let transaction = open.database.begin_read().map_err(StoreError::new)?;
        Ok(Self { tables: Default::default(), transaction, _retired: open.retired.clone() })
    }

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
