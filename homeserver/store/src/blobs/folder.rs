//! Large bodies as files in a folder.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, Take},
    ops::Range,
    path::PathBuf,
    time::SystemTime,
};

use bytes::Bytes;
use futures_util::{
    FutureExt, StreamExt, TryFutureExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use tokio::{fs::ReadDir, task::spawn_blocking};

use super::place::{CHUNK_BYTES, Chunks, Place, in_turn, joined};
use crate::files::{private_file, sync_parent};

pub(crate) struct Folder(pub(crate) PathBuf);

impl Place for Folder {
    fn draft(&self, name: &str) -> io::Result<File> {
        private_file().create_new(true).open(self.0.join(name))
    }

    fn store(&self, name: String, draft: File) -> BoxFuture<'_, io::Result<()>> {
        let path = self.0.join(name);
        joined(spawn_blocking(move || draft.sync_all().and_then(|()| sync_parent(&path)))).boxed()
    }

    fn open(&self, name: String, range: Range<u64>) -> BoxFuture<'_, io::Result<Option<Chunks>>> {
        let path = self.0.join(name);
        let open = move || {
            let Some(mut file) = unless_gone(File::open(path))? else { return Ok(None) };
            file.seek(io::SeekFrom::Start(range.start))?;
            let next = |mut file: Take<File>| async {
                if file.limit() == 0 {
                    return Ok(None);
                }
                match cached_chunk(&mut file) {
                    Some(chunk) => Ok(Some((chunk, file))),
                    None => joined(in_turn(|| next_chunk(file)).await).await.map(Some),
                }
            };
            Ok(Some(stream::try_unfold(file.take(range.end - range.start), next).boxed()))
        };
        joined(spawn_blocking(open)).boxed()
    }

    fn remove(&self, names: Vec<String>) -> BoxFuture<'_, io::Result<()>> {
        let folder = self.0.clone();
        let remove = move |name: String| unless_gone(fs::remove_file(folder.join(name))).map(drop);
        joined(spawn_blocking(move || names.into_iter().map(remove).fold(Ok(()), Result::and))).boxed()
    }

    fn list(&self, before: Option<SystemTime>) -> BoxStream<'static, io::Result<String>> {
        let names = move |entries: ReadDir| stream::try_unfold(entries, move |rest| next_name(rest, before));
        tokio::fs::read_dir(self.0.clone()).map_ok(names).try_flatten_stream().boxed()
    }
}

/// What the kernel has in memory. Reading that costs less than the trip to another thread.
#[cfg(target_os = "linux")]
fn cached_chunk(file: &mut Take<File>) -> Option<Bytes> {
    const FROM_POSITION: u64 = u64::MAX;
    let mut chunk = vec![0; file.limit().min(CHUNK_BYTES as u64) as usize];
    let buffers = &mut [io::IoSliceMut::new(&mut chunk)];
    let read =
        rustix::io::preadv2(file.get_ref(), buffers, FROM_POSITION, rustix::io::ReadWriteFlags::NOWAIT);
    chunk.truncate(read.ok().filter(|count| *count > 0)?);
    file.set_limit(file.limit() - chunk.len() as u64);
    Some(chunk.into_boxed_slice().into())
}

#[cfg(not(target_os = "linux"))]
fn cached_chunk(_: &mut Take<File>) -> Option<Bytes> {
    None
}

fn next_chunk(mut file: Take<File>) -> io::Result<(Bytes, Take<File>)> {
    let wanted = file.limit().min(CHUNK_BYTES as u64);
    let mut chunk = Vec::with_capacity(wanted as usize);
    if (file.by_ref().take(wanted).read_to_end(&mut chunk)? as u64) < wanted {
        return Err(io::Error::other("a blob is shorter than its entry says"));
    }
    Ok((Bytes::from(chunk), file))
}

async fn next_name(
    mut entries: ReadDir,
    before: Option<SystemTime>,
) -> io::Result<Option<(String, ReadDir)>> {
    while let Some(entry) = entries.next_entry().await? {
        let is_old = match before {
            Some(before) => unless_gone(entry.metadata().await.and_then(|file| file.modified()))?
                .is_some_and(|written| written < before),
            None => true,
        };
        if is_old {
            return Ok(Some((entry.file_name().to_string_lossy().into_owned(), entries)));
        }
    }
    Ok(None)
}

pub(crate) fn unless_gone<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(fault) if fault.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use futures_util::TryStreamExt;

    use super::*;

    #[tokio::test]
    async fn a_blob_reads_the_same_from_memory_and_from_disk_and_a_short_one_fails() {
        let place = tempfile::tempdir().unwrap();
        let (folder, content) =
            (Folder(place.path().into()), Vec::from_iter((0..1 << 20).flat_map(u32::to_le_bytes)));
        let mut file = folder.draft("a").unwrap();
        content.chunks(4096).try_for_each(|page| io::Write::write_all(&mut file, page)).unwrap();
        file.sync_all().unwrap();
        let read = async |range| {
            let chunks = folder.open("a".into(), range).await.unwrap().unwrap();
            chunks.try_collect::<Vec<_>>().await.map(|chunks| chunks.concat())
        };
        for evicted_from in [4 << 20, 300 << 10, 0] {
            rustix::fs::fadvise(&file, evicted_from, None, rustix::fs::Advice::DontNeed).unwrap();
            assert!(read(7..4_000_000).await.unwrap() == content[7..4_000_000]);
        }
        assert!(read(7..5 << 20).await.unwrap_err().to_string().contains("shorter"));
    }
}
