//! The file of keys that may enter.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, Read},
    path::Path,
    sync::Arc,
    time::Instant,
};

use anyhow::{Context, Result, bail};
use keystead_sdk::{PublicKey, protocol::text};
use tokio::sync::Mutex;

/// Over 10,000 keys with names.
const MAX_BYTES: u64 = 1 << 20;

const BAD_LINE: &str = "is not one key, with or without a name after it";

/// The file is read for every decision, since a modification time can miss an edit. It is parsed only
/// when its bytes have changed. Decisions that wait together share one reading, so a flood costs no more
/// than one thread.
pub(crate) struct AllowList {
    path: Arc<Path>,
    latest: Mutex<Reading>,
}

struct Reading {
    began: Instant,
    bytes: Vec<u8>,
    keys: HashSet<PublicKey>,
}

impl AllowList {
    /// Fails on a bad line, while someone is there to read the message.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let bytes = read(path).with_context(|| format!("cannot read the allow-list {}", path.display()))?;
        let (keys, bad_lines) = parse(&bytes);
        if let Some(line) = bad_lines.first() {
            bail!("line {line} of the allow-list {} {BAD_LINE}", path.display());
        }
        if keys.is_empty() {
            tracing::warn!("the allow-list is empty, so nobody can enter yet");
        }
        Ok(Self { path: path.into(), latest: Mutex::new(Reading { began: Instant::now(), bytes, keys }) })
    }

    /// A bad line is skipped here: keeping the old list instead would undo a removal in the same edit.
    pub(crate) async fn has(&self, user: &PublicKey) -> io::Result<bool> {
        let asked = Instant::now();
        let mut latest = self.latest.lock().await;
        if latest.began > asked {
            return Ok(latest.keys.contains(user));
        }
        let (path, began) = (self.path.clone(), Instant::now());
        let bytes = tokio::task::spawn_blocking(move || read(&path)).await??;
        if latest.bytes != bytes {
            let (keys, bad_lines) = parse(&bytes);
            tracing::info!(keys = keys.len(), "the allow-list has changed");
            if let Some(line) = bad_lines.first() {
                tracing::warn!(skipped = bad_lines.len(), "line {line} of the allow-list {BAD_LINE}");
            }
            (latest.bytes, latest.keys) = (bytes, keys);
        }
        latest.began = began;
        Ok(latest.keys.contains(user))
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 {
        0..=MAX_BYTES => Ok(bytes),
        _ => Err(io::Error::other("it is larger than 1 MiB")),
    }
}

/// The keys, and the numbers of the lines that make no sense.
pub(crate) fn parse(bytes: &[u8]) -> (HashSet<PublicKey>, Vec<usize>) {
    let (mut keys, mut bad_lines) = (HashSet::new(), Vec::new());
    for (line, number) in keystead_edge::config::decode(bytes).lines().zip(1..) {
        let entry = text::trim(line.split('#').next().unwrap_or_default());
        let mut words = entry.split_whitespace().map(str::parse::<PublicKey>);
        match words.next() {
            None => {}
            Some(Ok(key)) if words.all(|word| word.is_err()) => drop(keys.insert(key)),
            Some(_) => bad_lines.push(number),
        }
    }
    (keys, bad_lines)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let [a, b, c, d] = [1, 2, 3, 4].map(|byte| PublicKey::from_bytes([byte; 32]));
        let upper = b.to_string().to_uppercase();
        let file = format!("\u{feff}{a}\r\n\r\n  # {d}\r\n\t{upper}  Bob B. # left?\rpubky{c}#x\n# caf");
        let utf16: Vec<u8> = file.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(parse(&utf16), ([a, b, c].into(), vec![]));
        let file = [file.as_bytes(), b"\xe9"].concat();
        assert_eq!(parse(&file), ([a, b, c].into(), vec![]));
    }

    #[test]
    fn a_bad_line_admits_nobody_and_spoils_no_other() {
        let [a, b, c] = [1, 2, 3].map(|byte| PublicKey::from_bytes([byte; 32]));
        let file = format!("*\r\nnot {a}\r\n{a} {b}\r\n{a}x\r\n{c}\r\n");
        assert_eq!(parse(file.as_bytes()), ([c].into(), vec![1, 2, 3, 4]));
    }
}
