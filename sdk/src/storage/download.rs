//! Reading one file.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream::BoxStream};
use keystead_protocol::{StoragePath, api::Entry, text};
use serde::de::DeserializeOwned;

use crate::{Error, Result, error::quote, http::Reply};

/// The most that is gathered in memory: anyone can publish a file far larger than the app expects.
const MAX_GATHERED_BYTES: usize = 64 << 20;

/// A file being read: a [`Stream`] of its parts.
pub struct Download {
    entry: Entry,
    content_type: Option<String>,
    parts: BoxStream<'static, Result<Bytes>>,
}

impl Download {
    pub(super) fn new(path: StoragePath, reply: Reply) -> Self {
        let entry = describe(path, &reply);
        let content_type = reply.header("content-type").map(str::to_owned);
        let parts = futures_util::stream::try_unfold(reply, |mut reply| async move {
            Ok(reply.chunk().await?.map(|part| (part, reply)))
        });
        Self { entry, content_type, parts: parts.fuse().boxed() }
    }

    /// Its length in bytes.
    pub fn size(&self) -> Option<u64> {
        self.entry.size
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
