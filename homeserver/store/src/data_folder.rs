//! The data folder: its lock, its format marker and the server's key.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use keystead_protocol::{SecretKey, text};

use crate::{
    backend::Parts,
    blobs::{Blobs, Folder, unless_gone},
    embedded::{self, Embedded},
    files::{create_private_folder, load_key, load_or_create_key, write_atomically, write_key},
};

/// Every earlier format is a valid folder of this one, so upgrading is rewriting the marker.
const FORMAT: u32 = 2;
const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "keystead-data ";
/// Stands in place of the format's number until a restore is complete.
const RESTORING: &str = "restoring";
const KEY_FILE: &str = "server.key";
const DATABASE_FILE: &str = "homeserver.redb";
const BLOB_FOLDER: &str = "blobs";

/// A data folder that this process alone holds, until this is dropped.
pub struct DataFolder {
    path: PathBuf,
    _lock: File,
}

impl DataFolder {
    /// Locks the folder at `path`, and prepares it.
    pub fn open(path: &Path, verify_limit: u64) -> Result<Self> {
        let folder = Self::claim(path)?;
        folder.prepare(verify_limit).map(|()| folder)
    }

    /// Locks the folder at `path`, after making it if it is missing.
    pub fn claim(path: &Path) -> Result<Self> {
        create_private_folder(path)
            .with_context(|| format!("cannot create the data folder {}", path.display()))?;
        Self::try_lock(path)?
            .with_context(|| format!("the data folder {} is in use by another process", path.display()))
    }

    /// Locks the folder at `path`, unless another process holds it.
    pub fn try_lock(path: &Path) -> Result<Option<Self>> {
        let lock =
            File::open(path).with_context(|| format!("cannot open the data folder {}", path.display()))?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(Self { path: path.to_owned(), _lock: lock })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(fault)) => Err(fault).context("cannot lock the data folder"),
        }
    }

    /// Whether a server has kept data at `path`.
    pub fn exists(path: &Path) -> Result<bool> {
        let has = |name: &str| {
            fs::exists(path.join(name)).with_context(|| format!("cannot look into {}", path.display()))
        };
        Ok(has(FORMAT_FILE)? || has(DATABASE_FILE)?)
    }

    /// Sets up a new folder, or checks an old one. One that is refused stays exactly as it was.
    ///
    /// Every page is verified of a database no larger than `verify_limit`.
    pub fn prepare(&self, verify_limit: u64) -> Result<()> {
        let prepare = || match self.marker()?.as_deref() {
            Some(RESTORING) => bail!("a restore into it was cut short; run the restore again"),
            Some(format) => match format.parse::<u32>() {
                Ok(1..=FORMAT) => self.verify(verify_limit),
                Ok(newer) if newer > FORMAT => bail!(
                    "it has format {newer}, from a newer Keystead; this one reads format {FORMAT}. Upgrade Keystead"
                ),
                _ => bail!("its {FORMAT_FILE} file is damaged; restore a backup"),
            },
            // The marker comes last, so a crash during the first start loses nothing.
            None if self.path.join(DATABASE_FILE).exists() => {
                self.verify(verify_limit).and_then(|()| self.finish())
            }
            None => {
                self.set_up().and_then(|()| self.finish())?;
                let path = std::path::absolute(&self.path)?;
                tracing::warn!(?path, "made a NEW data folder, for a server with no accounts");
                Ok(())
            }
        };
        prepare().with_context(|| format!("cannot use the data folder {}", self.path.display()))
    }

    fn marker(&self) -> Result<Option<String>> {
        let marker = match fs::read(self.path.join(FORMAT_FILE)) {
            Err(fault) if fault.kind() == io::ErrorKind::NotFound => return Ok(None),
            marker => marker.with_context(|| format!("cannot read its {FORMAT_FILE} file"))?,
        };
        let marker = String::from_utf8_lossy(&marker);
        Ok(Some(text::trim(&marker).strip_prefix(FORMAT_PREFIX).unwrap_or_default().to_owned()))
    }

    fn mark(&self, state: &str) -> Result<()> {
        Ok(write_atomically(&self.path.join(FORMAT_FILE), format!("{FORMAT_PREFIX}{state}\n").as_bytes())?)
    }

    /// Marks the folder as whole.
    pub fn finish(&self) -> Result<()> {
        self.mark(&FORMAT.to_string())
    }

    fn verify(&self, verify_limit: u64) -> Result<()> {
        load_key(&self.path.join(KEY_FILE))?;
        let path = self.path.join(DATABASE_FILE);
        let file = File::open(&path).with_context(|| format!("cannot read {DATABASE_FILE}"))?;
        embedded::verify(&path, file.metadata()?.len() <= verify_limit)
            .map_err(|fault| match embedded::is_of_another_version(&fault) {
                true => anyhow!(
                    "{DATABASE_FILE} is in the file format of another version of redb ({fault}); take a backup \
                     with the Keystead that wrote it, and restore that with this one"
                ),
                false => anyhow!("{DATABASE_FILE} is damaged or cut off ({fault}); restore a backup"),
            })
    }

    fn set_up(&self) -> Result<()> {
        let blobs = self.path.join(BLOB_FOLDER);
        // With a new database, the sweep would take them all for orphans.
        let has_blobs = fs::read_dir(&blobs).is_ok_and(|mut files| files.next().is_some());
        ensure!(!has_blobs, "it is damaged: there are blobs but no {DATABASE_FILE}; restore a backup");
        load_or_create_key(&self.path.join(KEY_FILE))?;
        create_private_folder(&blobs)?;
        embedded::create(&self.path.join(DATABASE_FILE))
    }

    /// Opens the prepared folder's tables and bodies, and reads the server's key.
    pub fn parts(&self, cache_bytes: usize) -> Result<(Parts, SecretKey)> {
        let key = load_key(&self.path.join(KEY_FILE))?;
        // Before the first row of the new format, so that an earlier release never meets one.
        if self.marker()?.and_then(|format| format.parse::<u32>().ok()).is_some_and(|format| format < FORMAT)
        {
            self.finish().with_context(|| format!("cannot upgrade {}", self.path.display()))?;
            tracing::warn!("upgraded the data folder to format {FORMAT}; earlier releases now refuse it");
        }
        let (database, blobs) = (self.path.join(DATABASE_FILE), self.path.join(BLOB_FOLDER));
        create_private_folder(&blobs).with_context(|| format!("cannot open {}", blobs.display()))?;
        if embedded::was_left_open(&database) {
            tracing::warn!("the last run did not stop cleanly; every write that it acknowledged is kept");
        }
        let tables = Embedded::open(database.clone(), cache_bytes)
            .with_context(|| format!("cannot open {}", database.display()))?;
        Ok((Parts { tables: Box::new(tables), blobs: Blobs::private(Folder(blobs)) }, key))
    }

    /// Whether the folder holds nothing, or only a restore that was cut short.
    pub fn is_vacant(&self) -> Result<bool> {
        let mut entries = fs::read_dir(&self.path)?;
        // A new file system has `lost+found`, and a crash can leave the marker's draft.
        let is_empty = entries.all(|entry| {
            entry.is_ok_and(|entry| matches!(entry.file_name().to_str(), Some("lost+found" | "FORMAT.new")))
        });
        Ok(is_empty || self.marker()?.as_deref() == Some(RESTORING))
    }

    /// Sets a vacant folder up with `key`. No server takes it before [`Self::finish`].
    pub fn begin_restore(&self, key: &SecretKey) -> Result<()> {
        self.clear()?;
        self.mark(RESTORING)?;
        write_key(&self.path.join(KEY_FILE), key)?;
        self.set_up()
    }

    /// Removes what a restore wrote. The marker goes last.
    pub fn clear(&self) -> io::Result<()> {
        unless_gone(fs::remove_dir_all(self.path.join(BLOB_FOLDER)))?;
        [DATABASE_FILE, KEY_FILE, FORMAT_FILE]
            .into_iter()
            .try_for_each(|name| unless_gone(fs::remove_file(self.path.join(name))).map(drop))
    }
}
