//! A disk that keeps only what was synced, and that can be made to fail.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Seek, SeekFrom, Write},
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

use super::overlay::{Change, Overlay};

const SECTOR: usize = 512;

static MOUNTED: Mutex<BTreeMap<PathBuf, Disk>> = Mutex::new(BTreeMap::new());

/// A way in which a disk fails.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Everything fails, reads too.
    Dead,
    /// Writes and growth fail.
    Full,
    /// Writes seem to work, and syncs fail.
    NoSync,
    /// Syncs seem to work, and keep nothing.
    Lying,
}

/// The file is the platter, and the overlay the system's cache.
#[derive(Clone, Debug)]
pub struct Disk {
    cache: Arc<Overlay>,
    /// A fault, and how many more changes and syncs come before it.
    plan: Arc<Mutex<Option<(Fault, u64)>>>,
}

impl Disk {
    /// From now on the database at `path` is opened on the returned disk.
    pub fn mount(path: &Path) -> Self {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let disk = Self { cache: Arc::new(Overlay::new(file).unwrap()), plan: Arc::default() };
        MOUNTED.lock().insert(path.to_owned(), disk.clone());
        disk
    }

    pub(super) fn at(path: &Path) -> Option<Self> {
        MOUNTED.lock().get(path).cloned()
    }

    /// Lets `after` more changes and syncs through, and then fails.
    pub fn fail(&self, fault: Fault, after: u64) {
        *self.plan.lock() = Some((fault, after));
    }

    /// Ends the fault.
    pub fn cure(&self) {
        *self.plan.lock() = None;
    }

    /// Empties the cache. Of the sectors in it, only those that `arrives` picks reach the platter.
    pub fn lose_power(self, arrives: impl FnMut() -> bool) {
        self.flush(arrives).unwrap();
    }

    fn flush(&self, mut arrives: impl FnMut() -> bool) -> io::Result<()> {
        let mut layers = self.cache.layers();
        for change in std::mem::take(&mut layers.changes) {
            match change {
                Change::SetLength(length) if arrives() => layers.file.set_len(length)?,
                Change::SetLength(_) => {}
                Change::Write(offset, data) => {
                    let room = layers.file.metadata()?.len();
                    for (at, sector) in (offset..room).step_by(SECTOR).zip(data.chunks(SECTOR)) {
                        if arrives() {
                            layers.file.seek(SeekFrom::Start(at))?;
                            layers.file.write_all(sector)?;
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn gate(&self, counts: bool, stopped_by: Fault) -> io::Result<()> {
        match &mut *self.plan.lock() {
            Some((Fault::Full, 0)) if stopped_by == Fault::Full => {
                return Err(io::ErrorKind::StorageFull.into());
            }
            Some((fault, 0)) if [stopped_by, Fault::Dead].contains(fault) => {
                return Err(io::Error::other("simulated I/O error"));
            }
            Some((_, left)) if counts => *left = left.saturating_sub(1),
            _ => {}
        }
        Ok(())
    }
}

impl StorageBackend for Disk {
    fn len(&self) -> Result<u64, BackendError> {
        self.cache.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.gate(false, Fault::Dead)?;
        self.cache.read(offset, out)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.gate(true, Fault::Full)?;
        self.cache.set_len(length)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.gate(true, Fault::Full)?;
        self.cache.write(offset, data)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.gate(true, Fault::NoSync)?;
        let is_lying = matches!(*self.plan.lock(), Some((Fault::Lying, _)));
        Ok(if is_lying { Ok(()) } else { self.flush(|| true) }?)
    }
}
