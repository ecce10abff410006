//! Files that appear whole or not at all.

use std::{
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{Context as _, Result, bail};
use tempfile::NamedTempFile;
use tokio::sync::{RwLock, RwLockReadGuard};

/// Who may read a new file.
#[derive(Clone, Copy)]
pub(crate) enum Readers {
    Owner,
    /// Those who could read the file that it replaces, or else whoever the umask allows.
    Usual,
}

/// A file being written beside its destination. Dropping it leaves the destination as it was.
pub(crate) struct Draft {
    file: NamedTempFile,
    destination: PathBuf,
    _counted: RwLockReadGuard<'static, ()>,
}

/// How the names of drafts begin.
pub(crate) const DRAFT_PREFIX: &str = ".keystead-draft-";

/// Each draft holds a share of this.
static DRAFTS: RwLock<()> = RwLock::const_new(());

/// Waits for the drafts that other threads are putting in place, which the end of the process would strand.
pub(crate) async fn settle_drafts() {
    drop(DRAFTS.write().await);
}

impl Draft {
    pub(crate) fn new(destination: &Path, readers: Readers) -> Result<Self> {
        let (mut builder, _counted) = (tempfile::Builder::new(), DRAFTS.try_read()?);
        if let Readers::Usual = readers {
            let fresh = Permissions::from_mode(0o666);
            builder.permissions(fs::metadata(destination).map_or(fresh, |old| old.permissions()));
        }
        let file = builder.prefix(DRAFT_PREFIX).tempfile_in(folder_of(destination));
        Ok(Self {
            file: file.with_context(|| failure(destination))?,
            destination: destination.into(),
            _counted,
        })
    }

    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all(bytes).with_context(|| failure(&self.destination))
    }

    /// Puts the file in place, over any that is there.
    pub(crate) fn replace(self) -> Result<()> {
        self.finish(true)
    }

    /// Puts the file in place, unless one is there.
    pub(crate) fn create(self) -> Result<()> {
        self.finish(false)
    }

    fn finish(self, replaces: bool) -> Result<()> {
        let folder = folder_of(&self.destination).to_owned();
        self.sync()?;
        self.put_in_place(replaces).and_then(|()| sync_folder(&folder))
    }

    /// Some file systems keep no times, which is no reason to lose the file.
    pub(crate) fn set_modified(&self, time: SystemTime) {
        let _ = self.file.as_file().set_modified(time);
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.file.as_file().sync_all().with_context(|| failure(&self.destination))
    }

    /// Gives the file its name, and syncs nothing.
    pub(crate) fn put_in_place(self, replaces: bool) -> Result<()> {
        let Self { file, destination, _counted } = self;
        let placed = if replaces { file.persist(&destination) } else { file.persist_noclobber(&destination) };
        match placed.map_err(io::Error::from) {
            Err(fault) if fault.kind() == io::ErrorKind::AlreadyExists => {
                bail!("{} already exists, and is never overwritten", destination.display())
            }
            finished => finished.map(drop).with_context(|| failure(&destination)),
        }
    }
}

/// A draft that holds `contents`.
pub(crate) fn draft(destination: &Path, readers: Readers, contents: &[u8]) -> Result<Draft> {
    let mut draft = Draft::new(destination, readers)?;
    draft.append(contents).map(|()| draft)
}

/// Whether [`sync_file_system`] can do its work on this system.
pub(crate) const SYNCS_FILE_SYSTEMS: bool = cfg!(target_os = "linux");

/// Syncs all that was written to the file system of `folder`. For many small files, that is several times as
/// fast as syncing each.
pub(crate) fn sync_file_system(folder: &Path) -> Result<()> {
    #[cfg(target_os = "linux")]
    File::open(folder).and_then(|folder| Ok(rustix::fs::syncfs(folder)?)).with_context(|| failure(folder))?;
    sync_folder(folder)
}

pub(crate) fn sync_folder(folder: &Path) -> Result<()> {
    File::open(folder).and_then(|folder| folder.sync_all()).with_context(|| failure(folder))
}

/// Makes a folder, and its parents, that only its owner can enter.
pub(crate) fn create_private_folder(path: &Path) -> Result<()> {
    fs::DirBuilder::new().mode(0o700).recursive(true).create(path).with_context(|| failure(path))
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn failure(path: &Path) -> String {
    format!("could not write {}", path.display())
}
