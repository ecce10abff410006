//! Writing one file.

use std::{fmt, io, pin::Pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream::BoxStream};
use keystead_protocol::{Action, Digest, StoragePath, Timestamp};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::oneshot;

use super::{Storage, file, quoted};
use crate::{
    Error, Result,
    http::{CALL_TIMEOUT, Call, Method, Reply, silence},
};

/// The slowest link that a write from memory waits for, in bytes a second.
const SLOWEST_UPLOAD: u64 = 8 << 10;

/// A server that refuses a body this large hangs up rather than read it, perhaps without saying so. Were
/// that connection reused, the next call would fail for no reason of its own. `Connection: close` is
/// no way out: Caddy then hangs up at once, and the reset destroys the refusal.
const LARGE_BODY: usize = 256 << 10;

/// How long the homeserver may take to sync a streamed file after its last byte.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(300);

/// A write that happens when it is awaited. It gives the file's new entity tag, once that is on disk.
#[must_use = "nothing is written until this is awaited"]
pub struct Put {
    storage: Storage,
    target: Result<(StoragePath, Body)>,
    condition: Option<(&'static str, String)>,
    mtime: Option<Timestamp>,
}

enum Body {
    Bytes(Bytes),
    /// With what gives the parts again, and the size.
    Stream(Parts, Option<Box<dyn FnMut() -> Parts + Send>>, Option<u64>),
}

type Parts = BoxStream<'static, io::Result<Bytes>>;

impl Storage {
    /// Creates or replaces a file. Its folders need not exist.
    pub fn put(&self, path: impl AsRef<str>, body: impl Into<Bytes>) -> Put {
        self.write(path.as_ref(), Ok(Body::Bytes(body.into())))
    }

    /// Writes `value` as JSON.
    pub fn put_json(&self, path: impl AsRef<str>, value: &(impl Serialize + ?Sized)) -> Put {
        let json = serde_json::to_vec(value).map_err(Error::invalid_input);
        self.write(path.as_ref(), json.map(|json| Body::Bytes(json.into())))
    }

    /// Writes a file without holding it in memory. If `parts` fails, nothing is stored.
    ///
    /// Given the `size`, the homeserver can refuse a file that is too large before it is sent. A stream can be
    /// read only once, so this is never tried again; [`Self::put_stream_with`] is.
    pub fn put_stream(
        &self,
        path: impl AsRef<str>,
        parts: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
        size: Option<u64>,
    ) -> Put {
        self.write(path.as_ref(), Ok(Body::Stream(parts.boxed(), None, size)))
    }

    /// Like [`Self::put_stream`], where `open` gives the parts from the first for each try.
    pub fn put_stream_with<S: Stream<Item = io::Result<Bytes>> + Send + 'static>(
        &self,
        path: impl AsRef<str>,
        mut open: impl FnMut() -> S + Send + 'static,
        size: Option<u64>,
    ) -> Put {
        self.write(
            path.as_ref(),
            Ok(Body::Stream(open().boxed(), Some(Box::new(move || open().boxed())), size)),
        )
    }

    fn write(&self, path: &str, body: Result<Body>) -> Put {
        let target = file(path).and_then(|path| Ok((path, body?)));
        Put { storage: self.clone(), target, condition: None, mtime: None }
    }
}

impl Put {
    /// Writes only if the file's entity tag is still `etag`, so that nobody's edit is lost.
    pub fn if_match(mut self, etag: &str) -> Self {
        self.condition = Some(("if-match", quoted(etag)));
        self
    }

    /// Writes only if there is no such file yet.
    pub fn if_absent(mut self) -> Self {
        self.condition = Some(("if-none-match", "*".to_owned()));
        self
    }

    /// Says when the file was last changed, for its [`Entry::mtime`](crate::Entry::mtime). A Pubky homeserver,
    /// or a Keystead one without the feature `mtime`, ignores this.
    pub fn mtime(mut self, time: Timestamp) -> Self {
        self.mtime = Some(time);
        self
    }

    async fn run(self) -> Result<String> {
        let (storage, (path, body)) = (&self.storage, self.target?);
        let mut patience = storage.patience;
        if self.condition.is_some() {
            storage.require_native("conditional writes").await?;
            // A second try would fail on the work of the first.
            patience = patience.only_with_rate_limits();
        }
        let headers = [self.condition, self.mtime.map(|time| ("x-oc-mtime", time.as_secs().to_string()))];
        let is_large = !matches!(&body, Body::Bytes(bytes) if bytes.len() <= LARGE_BODY);
        let call = || {
            let call = storage.call(Method::PUT, &path);
            let call = headers.iter().flatten().fold(call, |call, (name, value)| call.header(name, value));
            if is_large { call.on_own_connection() } else { call }
        };
        match body {
            Body::Bytes(bytes) => {
                let timeout = CALL_TIMEOUT + Duration::from_secs(bytes.len() as u64 / SLOWEST_UPLOAD);
                let call =
                    || call().header("content-length", &bytes.len().to_string()).timeout(Some(timeout));
                let reply =
                    patience.run(|| storage.send(call().body(bytes.clone()), &path, Action::Write)).await?;
                Ok(etag(&reply, || Digest::of(&bytes)))
            }
            Body::Stream(mut parts, mut again, size) => {
                let mut tries = patience.begin();
                loop {
                    match (stream(storage, call(), &path, parts, size).await, &mut again) {
                        (Err(error), Some(again)) => parts = tries.after(error).await.map(|()| again())?,
                        (outcome, _) => return outcome,
                    }
                }
            }
        }
    }
}

async fn stream(
    storage: &Storage,
    mut call: Call,
    path: &StoragePath,
    parts: Parts,
    size: Option<u64>,
) -> Result<String> {
    // With a length of zero the body would never be read, and so never found to be longer.
    if let Some(size) = size.filter(|size| *size > 0) {
        call = call.header("content-length", &size.to_string());
    }
    let hasher = Arc::new(Mutex::new(blake3::Hasher::new()));
    let (sending, sent) = oneshot::channel::<()>();
    let parts = exactly(parts, size).inspect_ok({
        let hasher = hasher.clone();
        move |part| {
            let _dropped_with_the_body = &sending;
            hasher.lock().update(part);
        }
    });
    let call = call.body(reqwest::Body::wrap_stream(parts)).timeout(None);
    let overdue = async {
        let _ = sent.await;
        tokio::time::sleep(COMMIT_TIMEOUT).await;
    };
    let reply = tokio::select! {
        reply = storage.send(call, path, Action::Write) => reply?,
        () = overdue => return Err(silence(storage.server.url())),
    };
    Ok(etag(&reply, || Digest::from_bytes(hasher.lock().finalize().into())))
}

/// `parts`, failing unless they add up to `size`. HTTP would cut a longer body short and call it whole,
/// so the last part is held back until the source has ended.
fn exactly(parts: Parts, size: Option<u64>) -> impl Stream<Item = Result<Bytes>> {
    let parts = parts
        .map_err(|fault| Error::invalid_input(format!("could not read the file to upload: {fault}")))
        .try_filter(|part| std::future::ready(!part.is_empty()))
        .fuse();
    futures_util::stream::try_unfold((parts, 0u64), move |(mut parts, sent)| async move {
        let part = parts.try_next().await?;
        let sent = sent + part.as_ref().map_or(0, |part| part.len() as u64);
        if let Some(size) = size.filter(|size| part.is_none() || sent >= *size)
            && (sent != size || parts.try_next().await?.is_some())
        {
            return Err(Error::invalid_input(format!("the file to upload is not {size} bytes long")));
        }
        Ok(part.map(|part| (part, (parts, sent))))
    })
}

/// Pubky's homeserver does not return the tag, but makes it in the same way.
fn etag(reply: &Reply, hash: impl FnOnce() -> Digest) -> String {
    reply.etag().unwrap_or_else(|| hash().etag())
}

impl IntoFuture for Put {
    type Output = Result<String>;
    type IntoFuture = Pin<Box<dyn Future<Output = Result<String>> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

impl fmt::Debug for Put {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Put").field(&self.target.as_ref().map(|(path, _)| path)).finish()
    }
}
