//! Reading one file.

use std::{
    fmt,
    ops::{Bound, Range, RangeBounds},
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream::BoxStream};
use keystead_protocol::{StoragePath, api::Entry, text};
use serde::de::DeserializeOwned;

use super::{Storage, file};
use crate::{
    Error, ErrorKind, Result,
    error::quote,
    http::{Method, Reply},
    retry::Tries,
};

/// The most that is gathered in memory: anyone can publish a file far larger than the app expects.
const MAX_GATHERED_BYTES: usize = 64 << 20;

/// A file, or a range of it, being read: a [`Stream`] of its parts.
pub struct Download {
    entry: Entry,
    size: Option<u64>,
    content_type: Option<String>,
    parts: BoxStream<'static, Result<Bytes>>,
}

impl Storage {
    /// Starts reading a file.
    pub async fn download(&self, path: impl AsRef<str>) -> Result<Download> {
        self.download_range(path, ..).await
    }

    /// Starts reading the bytes of a file at the offsets in `range`, such as `100..200` or `100..`.
    ///
    /// A range that runs past the file's end stops there. One that begins there is refused.
    pub async fn download_range(
        &self,
        path: impl AsRef<str>,
        range: impl RangeBounds<u64>,
    ) -> Result<Download> {
        let start = match range.start_bound() {
            Bound::Included(first) => *first,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(end) => *end,
            Bound::Unbounded => u64::MAX,
        };
        if end <= start {
            return Err(Error::invalid_input("the range is empty"));
        }
        let (path, wanted) = (file(path.as_ref())?, start..end);
        let (reply, position, entry) = self.patience.run(|| self.ask_for(&path, &wanted, None)).await?;
        let size = entry.size.map(|size| size.min(end).saturating_sub(start));
        let content_type = reply.header("content-type").map(str::to_owned);
        let reader = Reader { storage: self.clone(), entry: entry.clone(), wanted, reply, position };
        let parts = futures_util::stream::try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|part| (part, reader)))
        });
        Ok(Download { entry, size, content_type, parts: parts.fuse().boxed() })
    }

    /// Gives the reply, the offset at which its body begins, and what it says of the whole file.
    async fn ask_for(
        &self,
        path: &StoragePath,
        wanted: &Range<u64>,
        etag: Option<&str>,
    ) -> Result<(Reply, u64, Entry)> {
        let mut call = self.call(Method::GET, path);
        if *wanted != (0..u64::MAX) {
            let last = if wanted.end == u64::MAX { String::new() } else { (wanted.end - 1).to_string() };
            call = call.header("range", &format!("bytes={}-{last}", wanted.start));
        }
        // With this, a version that is too short for the range is not taken for another fault.
        let reply =
            self.open(etag.into_iter().fold(call, |call, etag| call.header("if-range", etag)), path).await?;
        let mut entry = describe(path.clone(), &reply);
        if etag.is_some() && etag != entry.etag.as_deref() {
            return Err(Error::new(
                ErrorKind::PreconditionFailed,
                format!("{path} changed while it was being read"),
            ));
        }
        // A server may send the whole file in place of a range, as Pubky's does.
        if reply.status() != 206 {
            return Ok((reply, 0, entry));
        }
        let (sent, size) = (reply.header("content-range").and_then(parse_content_range))
            .filter(|(sent, size)| sent.start <= wanted.start && sent.end >= wanted.end.min(*size))
            .ok_or_else(|| Error::invalid_reply("the reply holds another range than was asked for"))?;
        entry.size = Some(size);
        Ok((reply, sent.start, entry))
    }
}

/// Reads `bytes FIRST-LAST/SIZE`.
fn parse_content_range(header: &str) -> Option<(Range<u64>, u64)> {
    let (range, size) = header.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = range.split_once('-')?;
    Some((first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?, size.parse().ok()?))
}

/// A download under way, through as many replies as it takes.
struct Reader {
    storage: Storage,
    entry: Entry,
    /// What is still to be handed out.
    wanted: Range<u64>,
    reply: Reply,
    /// The offset of the reply's next byte.
    position: u64,
}

impl Reader {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        // Patience runs from the first break, and starts afresh once a byte has come.
        let mut tries = None;
        while !self.wanted.is_empty() {
            let broken = match self.reply.chunk().await {
                Ok(Some(chunk)) => match self.take(chunk) {
                    part if part.is_empty() => continue,
                    part => return Ok(Some(part)),
                },
                Ok(None) if self.entry.size.is_none_or(|size| self.position >= size) => break,
                Ok(None) => Error::new(ErrorKind::Unavailable, format!("{} was cut short", self.entry.path)),
                Err(broken) => broken,
            };
            self.resume(broken, tries.get_or_insert_with(|| self.storage.patience.begin())).await?;
        }
        Ok(None)
    }

    /// The wanted part of the reply's next bytes.
    fn take(&mut self, chunk: Bytes) -> Bytes {
        let within = |offset: u64| offset.saturating_sub(self.position).min(chunk.len() as u64) as usize;
        let part = chunk.slice(within(self.wanted.start)..within(self.wanted.end));
        self.position = self.position.saturating_add(chunk.len() as u64);
        self.wanted.start += part.len() as u64;
        part
    }

    async fn resume(&mut self, mut broken: Error, tries: &mut Tries) -> Result<()> {
        // Without a tag, the rest could be that of another version.
        let Some(etag) = self.entry.etag.as_deref() else { return Err(broken) };
        loop {
            tries.after(broken).await?;
            match self.storage.ask_for(&self.entry.path, &self.wanted, Some(etag)).await {
                Ok((reply, position, _)) => {
                    (self.reply, self.position) = (reply, position);
                    return Ok(());
                }
                Err(error) => broken = error,
            }
        }
    }
}

impl Download {
    /// How many bytes it yields in all.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// The whole file's size, entity tag and times.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }

    /// Its entity tag, for [`Put::if_match`](super::Put::if_match).
    pub fn etag(&self) -> Option<&str> {
        self.entry.etag.as_deref()
    }

    /// Its media type, as the homeserver judged it.
    pub fn content_type(&self) -> Option<&str> {
        self.content_type.as_deref()
    }

    /// The next part, or none at the end.
    pub async fn next(&mut self) -> Option<Result<Bytes>> {
        self.parts.next().await
    }

    /// The rest of the file, if that is at most 64 MiB.
    pub async fn bytes(mut self) -> Result<Bytes> {
        let mut gathered = Vec::new();
        while let Some(part) = self.next().await {
            gathered.extend_from_slice(&part?);
            if self.size().unwrap_or_default().max(gathered.len() as u64) > MAX_GATHERED_BYTES as u64 {
                let path = &self.entry.path;
                return Err(Error::invalid_reply(format!("{path} is over 64 MiB; download it as a stream")));
            }
        }
        Ok(gathered.into())
    }

    /// The file as JSON. A byte-order mark is ignored.
    pub async fn json<T: DeserializeOwned>(self) -> Result<T> {
        let path = self.entry.path.clone();
        let bytes = self.bytes().await?;
        let parsed = std::str::from_utf8(&bytes)
            .map_err(|fault| fault.to_string())
            .and_then(|json| serde_json::from_str(text::trim(json)).map_err(|fault| fault.to_string()));
        parsed.map_err(|fault| {
            Error::invalid_reply(format!("{path} is not the expected JSON: {}", quote(&fault)))
        })
    }
}

/// What the headers of a GET or HEAD say of the file.
pub(super) fn describe(path: StoragePath, reply: &Reply) -> Entry {
    let mut entry = Entry::new(path);
    entry.size = reply.header("content-length").and_then(|length| length.parse().ok());
    entry.etag = reply.etag();
    entry.modified_at = reply.date("last-modified");
    entry.mtime = reply.header("x-oc-mtime").and_then(|time| time.parse::<u64>().ok()?.try_into().ok());
    entry
}

impl Stream for Download {
    type Item = Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.parts.poll_next_unpin(context)
    }
}

impl fmt::Debug for Download {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Download").field(&self.entry).finish()
    }
}
