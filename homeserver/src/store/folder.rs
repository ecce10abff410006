//! The data folder: its lock, its format marker and the server's key.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use data_encoding::HEXLOWER_PERMISSIVE;
use keystead_protocol::{Secret, SecretKey, text};
use zeroize::Zeroizing;

use super::{Blobs, Embedded, Store};
use crate::Config;

const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "keystead-data ";
/// Stands in place of the format's number until a restore is complete.
const RESTORING: &str = "restoring";
const KEY_FILE: &str = "server.key";
const DATABASE_FILE: &str = "homeserver.redb";
const BLOB_FOLDER: &str = "blobs";

/// A data folder that this process alone holds, until this is dropped.
pub(crate) struct DataFolder {
    path: PathBuf,
    _lock: File,
}

impl DataFolder {
    /// Locks the folder that `config` names, and prepares it.
    pub(crate) fn open(config: &Config) -> Result<Self> {
        let folder = Self::claim(&config.data_dir)?;
        folder.prepare(config.verify_limit).map(|()| folder)
    }

    /// Locks the folder at `path`, after making it if it is missing.
    pub(crate) fn claim(path: &Path) -> Result<Self> {
        create_private_folder(path)
            .with_context(|| format!("cannot create the data folder {}", path.display()))?;
        Self::try_lock(path)?
            .with_context(|| format!("the data folder {} is in use by another process", path.display()))
    }

    /// Locks the folder at `path`, unless another process holds it.
    pub(crate) fn try_lock(path: &Path) -> Result<Option<Self>> {
        let lock =
            File::open(path).with_context(|| format!("cannot open the data folder {}", path.display()))?;
        match lock.try_lock() {
            Ok(()) => Ok(Some(Self { path: path.to_owned(), _lock: lock })),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(fault)) => Err(fault).context("cannot lock the data folder"),
        }
    }

    /// Whether a server has kept data at `path`.
    pub(crate) fn exists(path: &Path) -> Result<bool> {
        let has = |name: &str| {
            fs::exists(path.join(name)).with_context(|| format!("cannot look into {}", path.display()))
        };
        Ok(has(FORMAT_FILE)? || has(DATABASE_FILE)?)
    }

    /// Sets up a new folder, or checks an old one. One that is refused stays exactly as it was.
    ///
    /// Every page is verified of a database no larger than `verify_limit`.
    pub(crate) fn prepare(&self, verify_limit: u64) -> Result<()> {
        let prepare = || match self.marker()?.as_deref() {
            Some(RESTORING) => bail!("a restore into it was cut short; run the restore again"),
            Some(format) => match format.parse::<u32>() {
                Ok(FORMAT) => self.verify(verify_limit),
                Ok(newer) if newer > FORMAT => bail!(
                    "it has format {newer}, from a newer Keystead; this one reads format {FORMAT}. Upgrade Keystead"
                ),
                _ => bail!("its {FORMAT_FILE} file is damaged; restore a backup"),
            },
            // The marker comes last, so a crash during the first start loses nothing.
            None if self.path.join(DATABASE_FILE).exists() => {
                self.verify(verify_limit).and_then(|()| self.finish())
            }
            None => self.set_up().and_then(|()| self.finish()),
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
    pub(crate) fn finish(&self) -> Result<()> {
        self.mark(&FORMAT.to_string())
    }

    fn verify(&self, verify_limit: u64) -> Result<()> {
        load_key(&self.path.join(KEY_FILE))?;
        let path = self.path.join(DATABASE_FILE);
        let file = File::open(&path).with_context(|| format!("cannot read {DATABASE_FILE}"))?;
        Embedded::verify(&path, file.metadata()?.len() <= verify_limit)
            .map_err(|fault| anyhow!("{DATABASE_FILE} is damaged or cut off ({fault}); restore a backup"))
    }

    fn set_up(&self) -> Result<()> {
        let blobs = self.path.join(BLOB_FOLDER);
        // With a new database, the sweep would take them all for orphans.
        let has_blobs = fs::read_dir(&blobs).is_ok_and(|mut files| files.next().is_some());
        ensure!(!has_blobs, "it is damaged: there are blobs but no {DATABASE_FILE}; restore a backup");
        load_or_create_key(&self.path.join(KEY_FILE))?;
        create_private_folder(&blobs)?;
        Embedded::create(&self.path.join(DATABASE_FILE))
    }

    /// Opens the prepared folder's store, and reads the server's key.
    pub(crate) fn store(&self, config: &Config) -> Result<(Store, SecretKey)> {
        let key = load_key(&self.path.join(KEY_FILE))?;
        let (database, blobs) = (self.path.join(DATABASE_FILE), self.path.join(BLOB_FOLDER));
        create_private_folder(&blobs).with_context(|| format!("cannot open {}", blobs.display()))?;
        let backend = Embedded::open(database.clone(), usize::try_from(config.cache_size)?)
            .with_context(|| format!("cannot open {}", database.display()))?;
        let (limits, clock) = (config.limits.clone(), config.clock.clone());
        Ok((Store::new(Box::new(backend), Blobs::new(blobs), limits, clock)?, key))
    }

    /// Refuses a folder that holds anything other than a restore that was cut short.
    pub(crate) fn require_vacant(&self) -> Result<()> {
        let mut entries = fs::read_dir(&self.path)?;
        // A new file system has `lost+found`, and a crash can leave the marker's draft.
        let is_empty = entries.all(|entry| {
            entry.is_ok_and(|entry| matches!(entry.file_name().to_str(), Some("lost+found" | "FORMAT.new")))
        });
        ensure!(
            is_empty || self.marker()?.as_deref() == Some(RESTORING),
            "{} is not empty, and a restore overwrites nothing; move it away or name another --data-dir",
            self.path.display()
        );
        Ok(())
    }

    /// Sets a vacant folder up with `key`. No server takes it before [`Self::finish`].
    pub(crate) fn begin_restore(&self, key: &SecretKey) -> Result<()> {
        self.clear()?;
        self.mark(RESTORING)?;
        write_key(&self.path.join(KEY_FILE), key)?;
        self.set_up()
    }

    /// Removes what a restore wrote. The marker goes last.
    pub(crate) fn clear(&self) -> io::Result<()> {
        let gone = |removal: io::Result<()>| match removal {
            Err(fault) if fault.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        };
        gone(fs::remove_dir_all(self.path.join(BLOB_FOLDER)))?;
        [DATABASE_FILE, KEY_FILE, FORMAT_FILE]
            .into_iter()
            .try_for_each(|name| gone(fs::remove_file(self.path.join(name))))
    }
}

fn load_key(path: &Path) -> Result<SecretKey> {
    let bytes =
        Zeroizing::new(fs::read(path).with_context(|| format!("cannot read the key {}", path.display()))?);
    let digits = str::from_utf8(&bytes).unwrap_or_default();
    let seed = Zeroizing::new(HEXLOWER_PERMISSIVE.decode(text::trim(digits).as_bytes()).unwrap_or_default());
    let seed = seed
        .as_slice()
        .try_into()
        .map_err(|_| anyhow!("{} is damaged: expected 64 hex digits", path.display()))?;
    Ok(SecretKey::from_seed(&Secret::from_bytes(seed)))
}

/// Reads a key file of 64 hex digits, which is also Pubky's format, after making it if it is missing.
pub(crate) fn load_or_create_key(path: &Path) -> Result<SecretKey> {
    if !path.exists() {
        write_key(path, &SecretKey::generate())?;
    }
    load_key(path)
}

pub(crate) fn write_key(path: &Path, key: &SecretKey) -> Result<()> {
    let digits = Zeroizing::new(HEXLOWER_PERMISSIVE.encode(key.seed().expose()) + "\n");
    write_atomically(path, digits.as_bytes())
        .with_context(|| format!("cannot write the key {}", path.display()))
}

/// Writes a file that only its owner can read. After a crash it is whole or absent.
pub(crate) fn write_atomically(path: &Path, content: &[u8]) -> io::Result<()> {
    let temporary = path.with_added_extension("new");
    let mut file = private_file().truncate(true).create(true).open(&temporary)?;
    (file.write_all(content).and_then(|()| file.sync_all()).and_then(|()| fs::rename(&temporary, path)))
        .inspect_err(|_| drop(fs::remove_file(&temporary)))?;
    sync_parent(path)
}

pub(crate) fn private_file() -> fs::OpenOptions {
    let mut options = File::options();
    options.write(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

pub(crate) fn create_private_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path)?;
    sync_parent(path)
}

/// Makes the name of `path` durable.
pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))?
        .sync_all()
}
