//! What the gate remembers: tables in memory, written through to `gate.redb` if there is a data folder.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use anyhow::{Context, Result, anyhow, ensure};
use keystead_sdk::protocol::Digest;
use parking_lot::{Mutex, RwLock};
use redb::{Database, DatabaseError, ReadableTable, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::task::block_in_place;

const FILE_NAME: &str = "gate.redb";

const FORMAT: u32 = 1;

/// Holds the format under the key `format`. Every other table maps a digest to a [`Row`] as JSON.
const META: TableDefinition<&str, u32> = TableDefinition::new("meta");

/// Reads never come to the file.
const CACHE_SIZE: usize = 4 << 20;

/// Only listed people get rows, so this bounds the tables.
const MAX_PER_OWNER: usize = 32;

pub(crate) struct Store(Option<Arc<DataFile>>);

struct DataFile {
    path: PathBuf,
    /// After a failure redb takes no more writes, so it is closed, and opened again for the next one.
    database: Mutex<Option<Database>>,
}

pub(crate) struct Table<T> {
    name: &'static str,
    file: Option<Arc<DataFile>>,
    rows: RwLock<HashMap<Digest, Arc<Row<T>>>>,
    /// Rows that have left the memory and not yet the file.
    ended: Mutex<Vec<Digest>>,
    writer: tokio::sync::Mutex<()>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Row<T> {
    /// Who is charged for it.
    pub(crate) owner: String,
    pub(crate) expires: Option<SystemTime>,
    pub(crate) value: T,
}

impl Store {
    pub(crate) fn open(folder: Option<&Path>) -> Result<Self> {
        let file = folder
            .map(|folder| Arc::new(DataFile { path: folder.join(FILE_NAME), database: Mutex::default() }));
        file.iter().try_for_each(|file| file.transact(|_| Ok(())))?;
        Ok(Self(file))
    }

    pub(crate) fn table<T: DeserializeOwned>(&self, name: &'static str) -> Result<Table<T>> {
        let mut rows = HashMap::new();
        if let Some(file) = &self.0 {
            file.transact(|transaction| {
                for row in transaction.open_table(definition(name))?.iter()? {
                    let (key, row) = row?;
                    // serde's own message could quote a signing key.
                    let row = serde_json::from_slice(row.value())
                        .map_err(|_| damaged(&format!("a row of {name}")))?;
                    rows.insert(Digest::from_bytes(key.value()), Arc::new(row));
                }
                Ok(())
            })?;
        }
        Ok(Table {
            name,
            file: self.0.clone(),
            rows: RwLock::new(rows),
            ended: Mutex::default(),
            writer: Default::default(),
        })
    }
}

impl DataFile {
    fn transact(&self, work: impl FnOnce(&WriteTransaction) -> Result<()>) -> Result<()> {
        let (path, mut slot) = (&self.path, self.database.lock());
        let attempt = || -> Result<Database> {
            let database = slot.take().map_or_else(|| open_file(path), Ok)?;
            let transaction = database.begin_write()?;
            work(&transaction)?;
            transaction.commit()?;
            Ok(database)
        };
        *slot = Some(attempt().with_context(|| format!("cannot use {}", path.display()))?);
        Ok(())
    }
}

fn open_file(path: &Path) -> Result<Database> {
    if !path.exists() {
        tracing::warn!(file = %path.display(), "making a new data file: nobody is signed in yet");
    }
    keystead_edge::files::open_private(path)?;
    let opened =
        Database::builder().set_cache_size(CACHE_SIZE).set_check_integrity_on_open(true).create(path);
    let database = opened.map_err(|error| match error {
        DatabaseError::DatabaseAlreadyOpen => anyhow!("another gate has it open"),
        DatabaseError::Storage(redb::StorageError::Io(error)) if error.raw_os_error().is_some() => {
            error.into()
        }
        error => damaged(&error.to_string()),
    })?;
    let transaction = database.begin_write()?;
    let found = transaction.open_table(META)?.insert("format", FORMAT)?.map_or(FORMAT, |found| found.value());
    ensure!(
        found == FORMAT,
        "it is from a newer release (format {found}; this one reads {FORMAT}): upgrade Keystead"
    );
    transaction.commit()?;
    Ok(database)
}

fn damaged(detail: &str) -> anyhow::Error {
    anyhow!("{FILE_NAME} is damaged ({detail}); move it away to start afresh, which signs everyone out")
}

fn definition(name: &str) -> TableDefinition<'_, [u8; 32], &'static [u8]> {
    TableDefinition::new(name)
}

impl<T: Serialize> Table<T> {
    pub(crate) fn get(&self, key: &Digest, now: SystemTime) -> Option<Arc<Row<T>>> {
        self.rows.read().get(key).filter(|row| row.is_live(now)).cloned()
    }

    /// Replaces the row at `key` by what `decide` makes of it, and returns that once it is on disk.
    ///
    /// An owner who has too many rows loses the one that would expire first.
    pub(crate) async fn update(
        &self,
        key: &Digest,
        now: SystemTime,
        decide: impl FnOnce(Option<Arc<Row<T>>>) -> Option<Row<T>>,
    ) -> Result<Option<Arc<Row<T>>>> {
        let _turn = self.writer.lock().await;
        block_in_place(|| self.replace(key, decide(self.get(key, now)).map(Arc::new), now))
    }

    /// The value of a table that has one row, which `renew` replaces if it is missing or not current.
    pub(crate) async fn sole(
        &self,
        is_current: impl Fn(&T) -> bool,
        renew: impl FnOnce(Option<T>) -> Result<T>,
    ) -> Result<T>
    where
        T: Clone,
    {
        let (key, now) = (Digest::from_bytes([0; 32]), SystemTime::now());
        let _turn = self.writer.lock().await;
        match self.get(&key, now).map(|row| row.value.clone()) {
            Some(value) if is_current(&value) => Ok(value),
            old => block_in_place(|| {
                let value = renew(old)?;
                let row = Row { owner: String::new(), expires: None, value: value.clone() };
                self.replace(&key, Some(Arc::new(row)), now).map(|_| value)
            }),
        }
    }

    pub(crate) async fn remove(&self, key: &Digest, now: SystemTime) -> Result<()> {
        // A key that leads nowhere is anyone's to send, so it waits for no turn.
        if self.get(key, now).is_some() || self.ended.lock().contains(key) {
            self.update(key, now, |_| None).await?;
        }
        Ok(())
    }

    /// Writes the endings that the disk has refused, which a restart would otherwise undo.
    pub(crate) async fn save_endings(&self) -> Result<()> {
        let _turn = self.writer.lock().await;
        block_in_place(|| self.write(None))
    }

    /// It blocks rather than awaits, so that a client who hangs up cannot part the memory from the file.
    fn replace(
        &self,
        key: &Digest,
        new: Option<Arc<Row<T>>>,
        now: SystemTime,
    ) -> Result<Option<Arc<Row<T>>>> {
        self.make_room(key, new.as_deref(), now);
        self.write(new.as_deref().map(|row| (key, row)))?;
        self.rows.write().extend(new.clone().map(|row| (*key, row)));
        Ok(new)
    }

    /// Takes rows out of memory before the write, so that an ending holds even if the disk fails.
    fn make_room(&self, key: &Digest, new: Option<&Row<T>>, now: SystemTime) {
        let mut rows = self.rows.write();
        let is_rival = |other: &Digest, row: &Row<T>| {
            other != key && row.is_live(now) && new.is_some_and(|new| new.owner == row.owner)
        };
        let rivals = rows.iter().filter(|(other, row)| is_rival(other, row));
        let is_full = rivals.clone().count() >= MAX_PER_OWNER;
        let displaced =
            rivals.min_by_key(|(_, row)| row.expires).map(|(other, _)| *other).filter(|_| is_full);
        let ended = if new.is_some() { displaced } else { Some(*key) };
        let gone = rows.extract_if(|other, row| !row.is_live(now) || ended == Some(*other));
        self.ended.lock().extend(gone.map(|(other, _)| other));
    }

    fn write(&self, new: Option<(&Digest, &Row<T>)>) -> Result<()> {
        let ended = self.ended.lock().clone();
        if let Some(file) = self.file.as_ref().filter(|_| new.is_some() || !ended.is_empty()) {
            file.transact(|transaction| {
                let mut table = transaction.open_table(definition(self.name))?;
                for key in &ended {
                    table.remove(key.as_bytes())?;
                }
                if let Some((key, row)) = new {
                    table.insert(key.as_bytes(), &*serde_json::to_vec(row)?)?;
                }
                Ok(())
            })?;
        }
        self.ended.lock().clear();
        Ok(())
    }
}

impl<T> Row<T> {
    fn is_live(&self, now: SystemTime) -> bool {
        self.expires.is_none_or(|expires| now < expires)
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn the_file_holds_only_live_rows_and_no_more_than_each_owners_share() {
        let folder = tempfile::tempdir().unwrap();
        let open = || Store::open(Some(folder.path())).unwrap().table::<u8>("rows").unwrap();
        let table = open();
        let put = async |value: u8, owner: &str, expires, now| {
            let row = Row { owner: owner.to_owned(), expires: Some(at(expires)), value };
            table.update(&Digest::of(&[value]), at(now), |_| Some(row)).await.unwrap();
        };
        put(100, "brief", 5, 0).await;
        put(101, "other", 10, 0).await;
        for n in 0..40 {
            put(n, "eager", 100 + u64::from(n), 5).await;
        }
        table.remove(&Digest::of(&[39]), at(5)).await.unwrap();
        drop(table);

        let table = open();
        let mut values: Vec<u8> = table.rows.read().values().map(|row| row.value).collect();
        values.sort_unstable();
        assert_eq!(values, (8..39).chain([101]).collect::<Vec<_>>());
        assert_eq!([9, 10].map(|now| table.get(&Digest::of(&[101]), at(now)).is_some()), [true, false]);
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn an_ending_that_the_disk_refused_holds_and_succeeds_only_once_it_is_written() {
        let (folder, key) = (tempfile::tempdir().unwrap(), Digest::of(b""));
        let open = || Store::open(Some(folder.path())).unwrap().table::<u8>("rows").unwrap();
        let table = open();
        table
            .update(&key, at(0), |_| Some(Row { owner: String::new(), expires: None, value: 1 }))
            .await
            .unwrap();
        // A failure closes the file, and while another has it open, it cannot be written.
        table.file.as_ref().unwrap().transact(|_| Err(anyhow!("the disk is full"))).unwrap_err();
        let other = open();
        for _ in 0..2 {
            assert!(table.remove(&key, at(0)).await.is_err() && table.get(&key, at(0)).is_none());
        }
        table.remove(&Digest::of(b"a stranger's"), at(0)).await.unwrap();
        table.save_endings().await.unwrap_err();
        drop(other);
        table.save_endings().await.unwrap();
        drop(table);
        assert!(open().get(&key, at(0)).is_none());
    }

    #[test]
    fn a_file_that_is_in_use_newer_or_damaged_is_refused_by_name() {
        let folder = tempfile::tempdir().unwrap();
        let refusal = || format!("{:#}", Store::open(Some(folder.path())).err().unwrap());
        let store = Store::open(Some(folder.path())).unwrap();
        assert!(refusal().contains("another gate has it open"));

        let mark = |transaction: &WriteTransaction| {
            Ok(transaction.open_table(META)?.insert("format", 2).map(drop)?)
        };
        store.0.as_ref().unwrap().transact(mark).unwrap();
        drop(store);
        assert!([refusal(), refusal()].iter().all(|message| message.contains("newer release (format 2")));

        std::fs::write(folder.path().join(FILE_NAME), [7; 9000]).unwrap();
        assert!(refusal().contains("is damaged"));
    }
}
