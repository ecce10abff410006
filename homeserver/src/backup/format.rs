//! The backup file. `docs/operations.md` describes it.

use std::io::{self, BufRead, BufReader, Read};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use keystead_protocol::{Digest, Secret, SecretKey, Timestamp, text};
use keystead_rules::records::{BlobRecord, Record};
use keystead_store::{BlobId, StoreError, Table};

const MAGIC: &str = "keystead-backup ";

/// That of its rows. The frames are the same in all formats so far.
const FORMAT: u32 = 2;

const HEAD: u8 = b'H';
const TABLE: u8 = b'T';
const ROW: u8 = b'R';
const BLOB: u8 = b'B';
const DATA: u8 = b'D';
const END: u8 = b'E';
const FAILURE: u8 = b'X';

/// Far above any row or chunk. It bounds what a damaged length can make a reader take in.
const MAX_FRAME: u32 = 16 << 20;

/// How much the writer gathers before it sends.
const SEND_BYTES: usize = 256 * 1024;

const DAMAGED: &str = "the backup is damaged";

/// A blob's id, size and hash.
pub(super) struct BlobEntry {
    pub(super) id: BlobId,
    pub(super) record: BlobRecord,
}

impl BlobEntry {
    pub(super) const BYTES: usize = 16 + 8 + 32;

    pub(super) fn of_row(key: &[u8], value: &[u8]) -> Result<Self, StoreError> {
        Ok(Self { id: BlobId(key.try_into().map_err(StoreError::new)?), record: BlobRecord::decode(value)? })
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        [&self.id.0[..], &self.record.size.to_be_bytes(), self.record.hash.as_bytes()].concat()
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Result<Self, StoreError> {
        let parse = || {
            let (id, rest) = bytes.split_first_chunk()?;
            let (size, hash) = rest.split_first_chunk()?;
            let hash = Digest::from_bytes(hash.try_into().ok()?);
            Some(Self { id: BlobId(*id), record: BlobRecord { size: u64::from_be_bytes(*size), hash } })
        };
        parse().ok_or_else(|| StoreError::new("a blob's entry has the wrong length"))
    }
}

pub(super) struct Writer<S> {
    send: S,
    unsent: Vec<u8>,
    checksum: blake3::Hasher,
}

impl<S: FnMut(Bytes) -> Result<(), StoreError>> Writer<S> {
    pub(super) fn new(send: S, key: &SecretKey, now: Timestamp) -> Self {
        let unsent = format!("{MAGIC}{FORMAT}\n").into_bytes();
        let mut writer = Self { send, unsent, checksum: blake3::Hasher::new() };
        writer.push(HEAD, &[key.seed().expose(), &now.as_secs().to_be_bytes()]);
        writer
    }

    pub(super) fn table(&mut self, table: Table) -> Result<(), StoreError> {
        self.frame(TABLE, &[table.name().as_bytes()])
    }

    pub(super) fn row(&mut self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        self.frame(ROW, &[&(key.len() as u32).to_be_bytes(), key, value])
    }

    pub(super) fn blob(&mut self, entry: &BlobEntry) -> Result<(), StoreError> {
        self.frame(BLOB, &[&entry.to_bytes()])
    }

    pub(super) fn data(&mut self, bytes: &[u8]) -> Result<(), StoreError> {
        bytes.chunks(SEND_BYTES).try_for_each(|chunk| self.frame(DATA, &[chunk]))
    }

    /// Ends with the checksum, or with why there can be no backup.
    pub(super) fn finish(mut self, failure: Option<String>) -> Result<(), StoreError> {
        self.flush()?;
        match failure {
            Some(reason) => self.push(FAILURE, &[reason.as_bytes()]),
            None => self.push(END, &[self.checksum.finalize().as_bytes()]),
        }
        self.flush()
    }

    fn frame(&mut self, kind: u8, parts: &[&[u8]]) -> Result<(), StoreError> {
        self.push(kind, parts);
        if self.unsent.len() >= SEND_BYTES { self.flush() } else { Ok(()) }
    }

    fn push(&mut self, kind: u8, parts: &[&[u8]]) {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        self.unsent.push(kind);
        self.unsent.extend((length as u32).to_be_bytes());
        parts.iter().for_each(|part| self.unsent.extend_from_slice(part));
    }

    fn flush(&mut self) -> Result<(), StoreError> {
        self.checksum.update(&self.unsent);
        (self.send)(std::mem::take(&mut self.unsent).into())
    }
}

/// What a backup holds.
pub(crate) struct Summary {
    pub(crate) key: SecretKey,
    pub(crate) taken_at: Timestamp,
    pub(crate) users: u64,
    pub(crate) files: u64,
}

pub(super) enum Item {
    Row(Table, Vec<u8>, Vec<u8>),
    /// Its bytes follow from [`Reader::next_data`].
    Blob(BlobId),
}

/// Reads a backup and verifies it on the way. Only once the end is reached is all of it known to be good.
pub(crate) struct Reader<R> {
    frames: Frames<R>,
    summary: Summary,
    table: Option<Table>,
    /// The blob being read, with the hash of its bytes so far.
    blob: Option<(BlobRecord, blake3::Hasher)>,
    /// Hashes of the entries of the blobs that rows name, and of those that came. They must be equal.
    named: blake3::Hasher,
    carried: blake3::Hasher,
}

impl<R: Read> Reader<R> {
    pub(crate) fn open(input: R) -> Result<Self> {
        let (mut input, mut line) = (BufReader::new(input), Vec::new());
        input.by_ref().take(32).read_until(b'\n', &mut line)?;
        let format = str::from_utf8(&line).ok().and_then(|line| line.strip_prefix(MAGIC)?.strip_suffix('\n'));
        match format.map(str::parse::<u32>) {
            Some(Ok(1..=FORMAT)) => {}
            Some(Ok(newer)) if newer > FORMAT => bail!(
                "it has format {newer}, from a newer Keystead; this one reads format {FORMAT}. Upgrade Keystead"
            ),
            _ => bail!("it is not a Keystead backup, or its start is damaged"),
        }
        let mut frames = Frames { input, checksum: blake3::Hasher::new() };
        frames.checksum.update(&line);
        let (kind, head) = frames.next()?;
        let (seed, time) = head.split_first_chunk().filter(|_| kind == HEAD).context(DAMAGED)?;
        let summary = Summary {
            key: SecretKey::from_seed(&Secret::from_bytes(*seed)),
            taken_at: Timestamp::from_secs(u64::from_be_bytes(time.try_into().ok().context(DAMAGED)?)),
            users: 0,
            files: 0,
        };
        let (named, carried) = Default::default();
        Ok(Self { frames, summary, table: None, blob: None, named, carried })
    }

    /// Reads to the end, keeping nothing.
    pub(crate) fn verify(mut self) -> Result<Summary> {
        while self.next()?.is_some() {}
        Ok(self.summary)
    }

    /// The next row or blob, or `None` at the end of a backup that is whole.
    pub(super) fn next(&mut self) -> Result<Option<Item>> {
        while self.next_data()?.is_some() {}
        loop {
            let checksum = self.frames.checksum.finalize();
            match self.frames.next()? {
                (TABLE, name) => {
                    let table = Table::named(&name);
                    self.table = Some(table.with_context(|| format!("{DAMAGED}: it has an unknown table"))?);
                }
                (ROW, row) => return self.row(&row).context(DAMAGED).map(Some),
                (BLOB, bytes) => {
                    let entry = BlobEntry::from_bytes(&bytes).context(DAMAGED)?;
                    self.carried.update(&bytes);
                    self.blob = Some((entry.record, blake3::Hasher::new()));
                    return Ok(Some(Item::Blob(entry.id)));
                }
                (END, stated) => {
                    ensure!(checksum == *stated.as_slice(), "{DAMAGED}: its checksum is wrong");
                    ensure!(self.named.finalize() == self.carried.finalize(), "{DAMAGED}: it lacks a blob");
                    ensure!(self.frames.input.fill_buf()?.is_empty(), "{DAMAGED}: bytes follow its end");
                    return Ok(None);
                }
                _ => bail!(DAMAGED),
            }
        }
    }

    fn row(&mut self, row: &[u8]) -> Option<Item> {
        let (table, (length, rest)) = (self.table?, row.split_first_chunk()?);
        let (key, value) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        self.summary.users += u64::from(table == Table::Accounts);
        self.summary.files += u64::from(table == Table::Files);
        if table == Table::Blobs {
            self.named.update(&BlobEntry::of_row(key, value).ok()?.to_bytes());
        }
        Some(Item::Row(table, key.to_vec(), value.to_vec()))
    }

    /// The next bytes of the current blob, or `None` once all have come and match its hash.
    pub(super) fn next_data(&mut self) -> Result<Option<Vec<u8>>> {
        let Some((record, hasher)) = &mut self.blob else { return Ok(None) };
        if hasher.count() < record.size {
            let (kind, data) = self.frames.next()?;
            ensure!(kind == DATA, DAMAGED);
            hasher.update(&data);
            return Ok(Some(data));
        }
        if hasher.count() != record.size || hasher.finalize() != *record.hash.as_bytes() {
            // If the server saw it too, the next frame says what to do.
            self.frames.next()?;
            bail!("{DAMAGED}: a file does not match its hash");
        }
        self.blob = None;
        Ok(None)
    }
}

struct Frames<R> {
    input: BufReader<R>,
    /// Of every byte so far.
    checksum: blake3::Hasher,
}

impl<R: Read> Frames<R> {
    fn next(&mut self) -> Result<(u8, Vec<u8>)> {
        let mut head = [0; 5];
        self.fill(&mut head)?;
        let [kind, length @ ..] = head;
        ensure!(u32::from_be_bytes(length) <= MAX_FRAME, DAMAGED);
        let mut payload = vec![0; u32::from_be_bytes(length) as usize];
        self.fill(&mut payload)?;
        if kind == FAILURE {
            let reason = String::from_utf8_lossy(&payload[..payload.len().min(300)]);
            bail!("the server could not finish it: {}", text::printable(&reason));
        }
        Ok((kind, payload))
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<()> {
        self.input.read_exact(bytes).map_err(|fault| match fault.kind() {
            io::ErrorKind::UnexpectedEof => anyhow!("{DAMAGED} or cut off"),
            _ => fault.into(),
        })?;
        self.checksum.update(bytes);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(content: Option<&[u8]>) -> Vec<u8> {
        let mut bytes = Vec::new();
        let send = |chunk: Bytes| {
            bytes.extend_from_slice(&chunk);
            Ok(())
        };
        let mut out = Writer::new(send, &SecretKey::generate(), Timestamp::from_secs(7));
        let blob =
            BlobEntry { id: BlobId([1; 16]), record: BlobRecord { size: 5, hash: Digest::of(b"hello") } };
        out.table(Table::Files).unwrap();
        out.row(b"key", b"value").unwrap();
        out.table(Table::Blobs).unwrap();
        out.row(&blob.id.0, &postcard::to_stdvec(&blob.record).unwrap()).unwrap();
        if let Some(content) = content {
            out.blob(&blob).unwrap();
            out.data(content).unwrap();
        }
        out.finish(None).unwrap();
        bytes
    }

    fn verdict(bytes: &[u8]) -> Result<u64, String> {
        Reader::open(bytes).and_then(Reader::verify).map(|all| all.files).map_err(|fault| fault.to_string())
    }

    #[test]
    fn every_flipped_bit_every_cut_and_any_addition_is_refused() {
        let good = sample(Some(b"hello"));
        assert_eq!(verdict(&good), Ok(1));
        for at in 0..good.len() {
            assert!(verdict(&good[..at]).is_err(), "cut at {at}");
            for bit in 0..8 {
                let mut bad = good.clone();
                bad[at] ^= 1 << bit;
                assert!(verdict(&bad).is_err(), "bit {bit} of byte {at}");
            }
        }
        assert!(verdict(&[&good[..], b"\n"].concat()).unwrap_err().contains("follow its end"));
    }

    #[test]
    fn a_right_checksum_does_not_excuse_a_missing_or_wrong_blob() {
        assert!(verdict(&sample(None)).unwrap_err().contains("lacks a blob"));
        assert!(verdict(&sample(Some(b"jello"))).unwrap_err().contains("does not match"));
    }
}
