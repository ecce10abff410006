//! A file whose changes stay in memory, so that redb can try to open it without touching it.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
};

use parking_lot::{Mutex, MutexGuard};
use redb::{BackendError, StorageBackend};

#[derive(Debug)]
pub(super) struct Overlay(Mutex<Layers>);

#[derive(Debug)]
pub(super) struct Layers {
    pub(super) file: File,
    /// Oldest first. Each read replays them all, which suits the few that an open makes.
    pub(super) changes: Vec<Change>,
    length: u64,
}

#[derive(Debug)]
pub(super) enum Change {
    Write(u64, Vec<u8>),
    SetLength(u64),
}

impl Overlay {
    pub(super) fn new(file: File) -> io::Result<Self> {
        Ok(Self(Mutex::new(Layers { length: file.metadata()?.len(), file, changes: Vec::new() })))
    }

    pub(super) fn layers(&self) -> MutexGuard<'_, Layers> {
        self.0.lock()
    }
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.layers().length)
    }

    fn read(&self, start: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let (layers, end) = (self.layers(), start.saturating_add(out.len() as u64));
        if end > layers.length {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        out.fill(0);
        (&layers.file).seek(SeekFrom::Start(start))?;
        io::copy(&mut (&layers.file).take(end - start), &mut &mut *out)?;
        let index = |offset: u64| (offset.clamp(start, end) - start) as usize;
        for change in &layers.changes {
            match change {
                Change::SetLength(length) => out[index(*length)..].fill(0),
                Change::Write(offset, data) => {
                    let overlap = &mut out[index(*offset)..index(offset + data.len() as u64)];
                    if !overlap.is_empty() {
                        overlap.copy_from_slice(
                            &data[start.saturating_sub(*offset) as usize..][..overlap.len()],
                        );
                    }
                }
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut layers = self.layers();
        layers.length = length;
        layers.changes.push(Change::SetLength(length));
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.layers().changes.push(Change::Write(offset, data.to_vec()));
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }
}
