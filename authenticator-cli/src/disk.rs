//! Files that appear whole or not at all.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use anyhow::{Context as _, Result, bail};
use tempfile::NamedTempFile;

/// Who may read a new file.
#[derive(Clone, Copy)]
pub(crate) enum Readers {
    Owner,
    /// Those who could read the file that it replaces, or else whoever the umask allows.
    Usual,
}

/// A file being written beside its destination. Dropping it leaves the destination as it was.
pub(crate) struct Draft<'a> {
    file: NamedTempFile,
    destination: &'a Path,
}

/// How the names of drafts begin.
pub(crate) const DRAFT_PREFIX: &str = ".keystead-draft-";

impl<'a> Draft<'a> {
    pub(crate) fn new(destination: &'a Path, readers: Readers) -> Result<Self> {
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        if let Readers::Usual = readers {
            let fresh = std::os::unix::fs::PermissionsExt::from_mode(0o666);
            builder.permissions(fs::metadata(destination).map_or(fresh, |old| old.permissions()));
        }
        let file = builder.prefix(DRAFT_PREFIX).tempfile_in(folder_of(destination));
        Ok(Self { file: file.with_context(|| failure(destination))?, destination })
    }

    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all(bytes).with_context(|| failure(self.destination))
    }

    /// Puts the file in place, over any that is there.
    pub(crate) fn replace(self) -> Result<()> {
        self.finish(|file, destination| file.persist(destination))
    }

    /// Puts the file in place, unless one is there.
    pub(crate) fn create(self) -> Result<()> {
        self.finish(|file, destination| file.persist_noclobber(destination))
    }

    fn finish(self, persist: fn(NamedTempFile, &Path) -> Result<File, tempfile::PersistError>) -> Result<()> {
        let Self { file, destination } = self;
        let finish = || -> io::Result<()> {
            file.as_file().sync_all()?;
            persist(file, destination)?;
            if cfg!(unix) { File::open(folder_of(destination))?.sync_all() } else { Ok(()) }
        };
        match finish() {
            Err(fault) if fault.kind() == io::ErrorKind::AlreadyExists => {
                bail!("{} already exists, and is never overwritten", destination.display())
            }
            finished => finished.with_context(|| failure(destination)),
        }
    }
}

/// A draft that holds `contents`.
pub(crate) fn draft<'a>(destination: &'a Path, readers: Readers, contents: &[u8]) -> Result<Draft<'a>> {
    let mut draft = Draft::new(destination, readers)?;
    draft.append(contents).map(|()| draft)
}

/// Makes a folder, and its parents, that only its owner can enter.
pub(crate) fn create_private_folder(path: &Path) -> Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path).with_context(|| failure(path))
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn failure(path: &Path) -> String {
    format!("could not write {}", path.display())
}
