//! `relay.redb`: read whole at the start, and only written after that.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use axum::http::HeaderValue;
use bytes::Bytes;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use crate::inbox::{Id, Inbox, Message};

const FILE_NAME: &str = "relay.redb";

const FORMAT: u32 = 1;

/// Writes touch only the two ends of the table, and reads never come here.
const CACHE_SIZE: usize = 4 << 20;

/// Holds the format under the key `format`.
const META: TableDefinition<&str, u32> = TableDefinition::new("meta");

/// Keyed by serial, so that a batch of posts lands on neighbouring pages.
const INBOXES: TableDefinition<u64, Row<'static>> = TableDefinition::new("inboxes");

/// Id, expiry in Unix milliseconds, write-once hash, and the content type and body until acknowledged.
type Row<'a> = (&'a str, u64, Option<[u8; 32]>, Option<(&'a [u8], &'a [u8])>);

/// Why a data folder cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// Another process has it open.
    #[error("{} is in use by another server", path.display())]
    InUse {
        /// The relay's file.
        path: PathBuf,
    },
    /// A later release wrote it.
    #[error("{} is from a newer release (format {format}; this one reads {FORMAT}): upgrade Keystead", path.display())]
    Newer {
        /// The relay's file.
        path: PathBuf,
        /// The format found.
        format: u32,
    },
    /// It is damaged, cut off, or not a relay's file.
    #[error("{} is damaged ({detail}); it holds only recent messages, so move it away to start afresh", path.display())]
    Damaged {
        /// The relay's file.
        path: PathBuf,
        /// What was found.
        detail: String,
    },
    /// The operating system refused.
    #[error("cannot use {}: {error}", path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The refusal.
        error: io::Error,
    },
}

impl OpenError {
    fn new(path: &Path, error: impl Into<redb::Error>) -> Self {
        let path = path.to_owned();
        match error.into() {
            redb::Error::DatabaseAlreadyOpen => Self::InUse { path },
            redb::Error::Io(error) if error.raw_os_error().is_some() => Self::Io { path, error },
            other => Self::Damaged { path, detail: other.to_string() },
        }
    }
}

pub(super) struct InboxFile(Database);

impl InboxFile {
    pub(super) fn open(folder: &Path) -> Result<(Self, Vec<(Id, Inbox)>), OpenError> {
        let path = &folder.join(FILE_NAME);
        let length = create(path).map_err(|error| OpenError::Io { path: path.clone(), error })?;
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_SIZE).set_check_integrity_on_open(true);
        // Opening for writing changes the file, and one that is refused must stay as it was.
        if length > 0 {
            match builder.open_read_only(path) {
                Ok(database) => check_format(path, &database)?,
                // After a crash, only an open for writing can tell.
                Err(redb::DatabaseError::RepairAborted) => {}
                Err(error) => return Err(OpenError::new(path, error)),
            }
        }
        let file = Self(builder.create(path).map_err(|error| OpenError::new(path, error))?);
        check_format(path, &file.0)?;
        let inboxes = file.load().map_err(|error| OpenError::new(path, error))?;
        Ok((file, inboxes))
    }

    /// Also sets up a new file, and proves that an old one takes a commit.
    fn load(&self) -> Result<Vec<(Id, Inbox)>, redb::Error> {
        let transaction = self.0.begin_write()?;
        transaction.open_table(META)?.insert("format", FORMAT)?;
        let mut inboxes = Vec::new();
        for row in transaction.open_table(INBOXES)?.iter()? {
            let (serial, row) = row?;
            let (id, expires, seal, message) = row.value();
            let message = message.map(|(content_type, body)| {
                HeaderValue::from_bytes(content_type)
                    .map(|content_type| Message { content_type, body: Bytes::copy_from_slice(body) })
                    .map_err(|_| redb::Error::Corrupted("a content type is not a header value".into()))
            });
            let inbox = Inbox {
                serial: serial.value(),
                expires: Duration::from_millis(expires),
                seal: seal.map(blake3::Hash::from),
                message: message.transpose()?,
            };
            inboxes.push((id.into(), inbox));
        }
        transaction.commit()?;
        Ok(inboxes)
    }

    /// Returns once all of it is on disk.
    pub(super) fn commit(&self, removed: &[u64], written: &HashMap<Id, Inbox>) -> Result<(), redb::Error> {
        // Appending in order leaves full pages behind.
        let mut written: Vec<(&Id, &Inbox)> = written.iter().collect();
        written.sort_unstable_by_key(|(_, inbox)| inbox.serial);
        let transaction = self.0.begin_write()?;
        let mut table = transaction.open_table(INBOXES)?;
        for serial in removed {
            table.remove(serial)?;
        }
        for (id, inbox) in written {
            let message =
                inbox.message.as_ref().map(|message| (message.content_type.as_bytes(), &*message.body));
            let expires = u64::try_from(inbox.expires.as_millis()).unwrap_or(u64::MAX);
            table.insert(inbox.serial, (&**id, expires, inbox.seal.map(<[u8; 32]>::from), message))?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }
}

/// Makes the folder and the file, for their owner alone, if they are missing. Returns the file's length.
fn create(path: &Path) -> io::Result<u64> {
    let found = fs::metadata(path).or_else(|_| keystead_edge::files::open_private(path)?.metadata());
    Ok(found?.len())
}

fn check_format(path: &Path, database: &impl ReadableDatabase) -> Result<(), OpenError> {
    let read = || -> Result<Option<u32>, redb::Error> {
        let transaction = database.begin_read()?;
        if transaction.list_tables()?.next().is_none() {
            return Ok(Some(FORMAT));
        }
        Ok(transaction.open_table(META)?.get("format")?.map(|format| format.value()))
    };
    match read().map_err(|error| OpenError::new(path, error))? {
        Some(FORMAT) => Ok(()),
        Some(format) if format > FORMAT => Err(OpenError::Newer { path: path.to_owned(), format }),
        _ => Err(OpenError::Damaged { path: path.to_owned(), detail: "it names no known format".into() }),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use parking_lot::Mutex;
    use redb::backends::InMemoryBackend;
    use redb::{BackendError, StorageBackend};

    use super::*;

    /// A disk on which only what was synced outlasts a power cut.
    #[derive(Debug)]
    struct Disk {
        cache: InMemoryBackend,
        synced: Arc<Mutex<Vec<u8>>>,
    }

    impl StorageBackend for Disk {
        fn len(&self) -> Result<u64, BackendError> {
            self.cache.len()
        }

        fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
            self.cache.read(offset, out)
        }

        fn set_len(&self, len: u64) -> Result<(), BackendError> {
            self.cache.set_len(len)
        }

        fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
            self.cache.write(offset, data)
        }

        fn sync_data(&self) -> Result<(), BackendError> {
            let mut synced = self.synced.lock();
            *synced = vec![0; self.len()? as usize];
            self.read(0, &mut synced)
        }
    }

    #[test]
    fn every_commit_outlasts_a_power_cut() {
        let synced = Arc::default();
        let disk = Disk { cache: InMemoryBackend::new(), synced: Arc::clone(&synced) };
        let file = InboxFile(Database::builder().create_with_backend(disk).unwrap());
        file.load().unwrap();
        let message = Message { content_type: HeaderValue::from_static("a/b"), body: "hello".into() };
        // A post, its replacement, and the acknowledgement.
        for (removed, serial, message) in
            [(&[][..], 1, Some(&message)), (&[1], 2, Some(&message)), (&[], 2, None)]
        {
            let inbox = Inbox { serial, expires: Duration::ZERO, seal: None, message: message.cloned() };
            file.commit(removed, &HashMap::from([("a".into(), inbox)])).unwrap();

            let after = tempfile::tempdir().unwrap();
            fs::write(after.path().join(FILE_NAME), &*synced.lock()).unwrap();
            let (_, found) = InboxFile::open(after.path()).unwrap();
            let found: Vec<_> =
                found.iter().map(|(_, inbox)| (inbox.serial, inbox.message.is_some())).collect();
            assert_eq!(found, [(serial, message.is_some())]);
        }
    }
}
