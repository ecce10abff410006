//! Making, verifying and opening the redb file.

use std::{
    fs::{self, File},
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow, ensure};
use redb::{
    CompactionMode, Database, DatabaseError, ReadOnlyDatabase, ReadableDatabase, ReadableTable, StorageError,
    TableHandle, WriteTransaction,
};

use super::{
    overlay::Overlay,
    rows::{Tables, definition},
};
use crate::{
    files::{private_file, sync_parent},
    tables::Table,
};

/// For one pass over a file, where a cache helps little.
const SMALL_CACHE: usize = 16 << 20;

/// Makes an empty database. After a crash it is whole or absent.
pub(crate) fn create(path: &Path) -> Result<()> {
    build(path, |transaction| Ok(Tables::open(transaction).map(drop)?))?;
    Ok(sync_parent(path)?)
}

/// Opens the file at `path` without changing a byte of it, even if it must be repaired first.
/// With `thorough`, also verifies the checksum of every page.
pub(crate) fn verify(path: &Path, thorough: bool) -> Result<()> {
    let file = File::open(path)?;
    ensure!(file.metadata()?.len() > 0, "it is empty");
    let trial = || {
        let mut builder = Database::builder();
        builder.set_cache_size(SMALL_CACHE).set_check_integrity_on_open(thorough);
        let database = builder.create_with_backend(Overlay::new(file)?)?;
        database.begin_read()?.open_table(definition(Table::Counters.name()))?;
        Ok(())
    };
    catch_unwind(AssertUnwindSafe(trial)).unwrap_or_else(|_| Err(anyhow!("its pages make no sense")))
}

/// Whether [`verify`] failed for the file format's number alone.
pub(crate) fn is_of_another_version(fault: &anyhow::Error) -> bool {
    match fault.downcast_ref() {
        Some(DatabaseError::UpgradeRequired(_)) => true,
        // redb has no variant for a number that is too high.
        Some(DatabaseError::Storage(StorageError::Corrupted(why))) => why.contains("file format version"),
        _ => false,
    }
}

/// Whether the last process to open the verified file at `path` ended without closing it.
pub(crate) fn was_left_open(path: &Path) -> bool {
    matches!(ReadOnlyDatabase::open(path), Err(DatabaseError::RepairAborted))
}

/// Opens the database at `path`. It commits nothing, so it works on a full disk.
pub(super) fn open(path: &Path, cache_bytes: usize) -> Result<Database> {
    // What a compaction that was cut short left behind.
    drop(fs::remove_file(draft_of(path)));
    // A compaction may just have put the file there. Commits must not outlast its name.
    sync_parent(path)?;
    #[cfg(feature = "simulation")]
    if let Some(disk) = super::simulation::Disk::at(path) {
        return Ok(Database::builder().create_with_backend(disk)?);
    }
    Ok(Database::builder().set_cache_size(cache_bytes).open(path)?)
}

/// Replaces the file at `path` with one that holds the rows of `old`, and nothing deleted in free pages.
pub(super) fn rewrite(path: &Path, old: &Database) -> Result<()> {
    build(path, |transaction| {
        let source = old.begin_read()?;
        for table in source.list_tables()? {
            let mut target = transaction.open_table(definition(table.name()))?;
            for row in source.open_table(definition(table.name()))?.iter()? {
                let (key, value) = row?;
                target.insert(key.value(), value.value())?;
            }
        }
        Ok(())
    })
}

fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

/// Puts a new database with the rows from `fill` at `path`. After an error, `path` is as it was.
fn build(path: &Path, fill: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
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
