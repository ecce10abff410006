//! Files that only their owner can read, and that a crash leaves whole or absent.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use anyhow::{Context, Result, anyhow};
use data_encoding::HEXLOWER_PERMISSIVE;
use keystead_protocol::{Secret, SecretKey, text};
use zeroize::Zeroizing;

/// Reads a key file of 64 hex digits, which is also Pubky's format.
pub fn load_key(path: &Path) -> Result<SecretKey> {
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

/// Like [`load_key`], after making the file if it is missing.
pub fn load_or_create_key(path: &Path) -> Result<SecretKey> {
    if !path.exists() {
        write_key(path, &SecretKey::generate())?;
    }
    load_key(path)
}

/// Writes a key file.
pub fn write_key(path: &Path, key: &SecretKey) -> Result<()> {
    let digits = Zeroizing::new(HEXLOWER_PERMISSIVE.encode(key.seed().expose()) + "\n");
    write_atomically(path, digits.as_bytes())
        .with_context(|| format!("cannot write the key {}", path.display()))
}

/// Writes a file that only its owner can read. After a crash it is whole or absent.
pub fn write_atomically(path: &Path, content: &[u8]) -> io::Result<()> {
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

/// Makes a folder that only its owner can enter, unless there is one.
pub fn create_private_folder(path: &Path) -> io::Result<()> {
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
pub fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))?
        .sync_all()
}
