//! The data folder: its lock, its format marker and the server's key.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail};
use data_encoding::HEXLOWER_PERMISSIVE;
use keystead_protocol::{Secret, SecretKey, text};
use zeroize::Zeroizing;

use super::{Blobs, Embedded};

const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "keystead-data ";
const KEY_FILE: &str = "server.key";
const DATABASE_FILE: &str = "homeserver.redb";
const BLOB_FOLDER: &str = "blobs";

/// A data folder that this process alone holds, until this is dropped.
pub(crate) struct DataFolder {
    path: PathBuf,
    _lock: File,
}

impl DataFolder {
    /// Locks the folder at `path`, and sets it up if it is new.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        create_private_folder(path)
            .with_context(|| format!("cannot create the data folder {}", path.display()))?;
        let lock =
            File::open(path).with_context(|| format!("cannot open the data folder {}", path.display()))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("the data folder {} is in use by another process", path.display())
            }
            Err(TryLockError::Error(fault)) => return Err(fault).context("cannot lock the data folder"),
        }
        let folder = Self { path: path.to_owned(), _lock: lock };
        folder.check_or_set_up().with_context(|| format!("cannot use the data folder {}", path.display()))?;
        Ok(folder)
    }

    fn check_or_set_up(&self) -> Result<()> {
        let marker = match fs::read(self.path.join(FORMAT_FILE)) {
            Err(fault) if fault.kind() == io::ErrorKind::NotFound => return self.set_up(),
            marker => marker?,
        };
        let version =
            text::trim(&String::from_utf8_lossy(&marker)).strip_prefix(FORMAT_PREFIX).map(str::parse::<u32>);
        match version {
            Some(Ok(FORMAT)) => Ok(()),
            Some(Ok(newer)) if newer > FORMAT => {
                bail!(
                    "it has format {newer}, from a newer Keystead; this one reads format {FORMAT}. Upgrade Keystead"
                )
            }
            _ => bail!("its {FORMAT_FILE} file is damaged; restore a backup"),
        }
    }

    /// The marker comes last, and the database gets its name just before, so a crash here loses nothing.
    fn set_up(&self) -> Result<()> {
        let database = self.path.join(DATABASE_FILE);
        if !database.exists() {
            load_or_create_key(&self.path.join(KEY_FILE))?;
            create_private_folder(&self.path.join(BLOB_FOLDER))?;
            let fresh = self.path.join("homeserver.redb.new");
            drop(private_file().truncate(true).create(true).open(&fresh)?);
            drop(Embedded::open(fresh.clone(), true, 1 << 20)?);
            fs::rename(fresh, database)?;
        }
        Ok(write_atomically(&self.path.join(FORMAT_FILE), format!("{FORMAT_PREFIX}{FORMAT}\n").as_bytes())?)
    }

    pub(crate) fn key(&self) -> Result<SecretKey> {
        load_key(&self.path.join(KEY_FILE))
    }

    pub(crate) fn database(&self, cache_bytes: usize) -> Result<Embedded> {
        let path = self.path.join(DATABASE_FILE);
        Embedded::open(path.clone(), false, cache_bytes).with_context(|| {
            format!("{} is damaged, cut off or unreadable; restore a backup", path.display())
        })
    }

    pub(crate) fn blobs(&self) -> Result<Blobs> {
        let path = self.path.join(BLOB_FOLDER);
        create_private_folder(&path).with_context(|| format!("cannot open {}", path.display()))?;
        Ok(Blobs::new(path))
    }
}

fn load_key(path: &Path) -> Result<SecretKey> {
    let digits = Zeroizing::new(
        fs::read_to_string(path).with_context(|| format!("cannot read the key {}", path.display()))?,
    );
    let seed = Zeroizing::new(HEXLOWER_PERMISSIVE.decode(text::trim(&digits).as_bytes()).unwrap_or_default());
    let seed = seed
        .as_slice()
        .try_into()
        .map_err(|_| anyhow!("{} is damaged: expected 64 hex digits", path.display()))?;
    Ok(SecretKey::from_seed(&Secret::from_bytes(seed)))
}

/// Reads a key file of 64 hex digits, which is also Pubky's format, after making it if it is missing.
pub(crate) fn load_or_create_key(path: &Path) -> Result<SecretKey> {
    if !path.exists() {
        let digits = Zeroizing::new(HEXLOWER_PERMISSIVE.encode(Secret::generate().expose()) + "\n");
        write_atomically(path, digits.as_bytes())
            .with_context(|| format!("cannot write the key {}", path.display()))?;
    }
    load_key(path)
}

/// Writes a file that only its owner can read. After a crash it is whole or absent.
pub(crate) fn write_atomically(path: &Path, content: &[u8]) -> io::Result<()> {
    let temporary = path.with_added_extension("new");
    let mut file = private_file().truncate(true).create(true).open(&temporary)?;
    file.write_all(content)?;
    file.sync_all()?;
    fs::rename(temporary, path)?;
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
