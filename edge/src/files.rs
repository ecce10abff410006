//! A server's small files: those that the operator writes, and those that only the server may read.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::path::Path;

/// Stops a flag from reading a device or a database without end.
const MAX_BYTES: u64 = 1 << 20;

/// Refuses a file of more than 1 MiB.
pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 {
        0..=MAX_BYTES => Ok(bytes),
        _ => Err(io::Error::other("it is too large: over 1 MiB")),
    }
}

/// Makes a file that only its owner can read.
pub fn private() -> OpenOptions {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.write(true);
    options
}

/// Opens a file for writing. It and its folders are made if need be, for their owner alone.
pub fn open_private(path: &Path) -> io::Result<File> {
    let path = std::path::absolute(path)?;
    let (mut folders, missing) = (DirBuilder::new(), path.ancestors().take_while(|at| !at.exists()).count());
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folders, 0o700);
    path.parent().map_or(Ok(()), |folder| folders.recursive(true).create(folder))?;
    let file = private().create(true).truncate(false).open(&path)?;
    // The file's own name each time, in case an earlier run died before this.
    path.ancestors().take(missing.max(1)).try_for_each(sync_name).map(|()| file)
}

/// A crash leaves the old content or the new.
pub(crate) fn replace_private(path: &Path, content: &[u8]) -> io::Result<()> {
    let path = &std::path::absolute(path)?;
    let draft = path.with_added_extension("new");
    let mut file = open_private(&draft)?;
    file.set_len(0).and_then(|()| file.write_all(content)).and_then(|()| file.sync_all())?;
    fs::rename(&draft, path).and_then(|()| sync_name(path))
}

/// A name that is lost in a power cut takes the content with it. A folder that may not be read cannot be synced.
fn sync_name(path: &Path) -> io::Result<()> {
    match path.parent().map(File::open).transpose() {
        Err(fault) if fault.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        folder => folder?.map_or(Ok(()), |folder| folder.sync_all()),
    }
}
