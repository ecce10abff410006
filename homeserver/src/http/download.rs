//! `GET` and `HEAD` of a file.

use std::{
    io,
    ops::Range,
    sync::Arc,
    task::{Poll, Waker},
    time::{Duration, SystemTime},
};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, Method, StatusCode, header, request::Parts},
    response::Response,
};
use futures_util::{StreamExt, TryStreamExt, stream};
use keystead_protocol::StoragePath;
use keystead_rules::{
    Error, Result,
    access::{Address, Credential, authenticate},
    bodies::{self, Content},
    files,
    records::{FileRecord, Sniffed},
};
use keystead_store::{BlobId, Chunks, StoreError, Topic};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::{
    app::App,
    conditions,
    extract::{NO_STORE, NOSNIFF, header_value},
    media_type::{self, SNIFFED_BYTES},
    meter::{Direction, Meter},
    problem::Reply,
    slots::Slot,
};

/// A stored page runs no script, has no origin, and can load nothing that would leak its URL.
const SANDBOX: HeaderValue = HeaderValue::from_static(
    "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; media-src 'self'",
);

/// A blob can be replaced between finding its entry and opening it; then the entry is read again.
const ATTEMPTS: usize = 8;

/// How often a download is checked without cause, since a grant that expires wakes nobody.
const RECHECK: Duration = Duration::from_secs(1);

pub(crate) async fn get(
    app: &Arc<App>,
    credential: &Credential,
    address: &Address,
    parts: &Parts,
    meter: &Meter,
) -> Reply {
    for _ in 0..ATTEMPTS {
        let (content, mut file) = app.store.read(|tx| {
            let file = files::stat(tx, credential, address)?;
            let is_needed = parts.method != Method::HEAD || file.sniffed.encoding.is_none();
            Ok((is_needed.then(|| bodies::content(tx, &file)).transpose()?, file))
        })?;
        let (status, range) = select(parts, &file)?;
        let content = content.filter(|_| status != StatusCode::NOT_MODIFIED);
        if let Some(content) = content.as_ref().filter(|_| file.sniffed.encoding.is_none()) {
            let Some(sniffed) = Box::pin(sniff(app, content, file.size)).await? else { continue };
            file.sniffed = sniffed;
        }
        let mut body = Body::empty();
        if let Some(content) = content.filter(|_| parts.method != Method::HEAD) {
            body = match content {
                Content::Inline(bytes) => Body::from(bytes.slice(range.start as usize..range.end as usize)),
                Content::Blob(id) => match app.store.raw().blobs().open(id, range.clone()).await? {
                    Some(chunks) => Download::start(app, credential, address, (id, file.size), chunks)?,
                    None => continue,
                },
            };
            body = meter.pace(app, Direction::Read, range.end - range.start, body).await?;
        }
        let mut response = Response::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = describe(&address.path, &file, status, &range);
        return Ok(response);
    }
    Err(StoreError::new("a file's blob is missing").into())
}

/// For a file of format 1. Returns `None` if its blob is gone.
async fn sniff(app: &App, content: &Content, size: u64) -> Result<Option<Sniffed>> {
    let start: Vec<u8> = match content {
        Content::Inline(bytes) => return Ok(Some(media_type::sniff(bytes, size))),
        Content::Blob(id) => {
            match app.store.raw().blobs().open(*id, 0..size.min(SNIFFED_BYTES as u64)).await? {
                Some(chunks) => chunks.map_ok(Vec::from).try_concat().await.map_err(StoreError::new)?,
                None => return Ok(None),
            }
        }
    };
    Ok(Some(media_type::sniff(&start, size)))
}

/// Applies the request's conditions in the order of RFC 9110 section 13.2.2.
fn select(parts: &Parts, file: &FileRecord) -> Reply<(StatusCode, Range<u64>)> {
    let (headers, asked) = (&parts.headers, conditions::for_read(&parts.headers));
    if !asked.expect(Some(file)) {
        return Err(Error::PreconditionFailed.into());
    }
    let unmodified = || {
        conditions::date(headers, &header::IF_MODIFIED_SINCE).is_some_and(|since| file.modified_at <= since)
    };
    if asked.if_none_match.map_or_else(unmodified, |tags| tags.matches(Some(file))) {
        return Ok((StatusCode::NOT_MODIFIED, 0..file.size));
    }
    // A date in `If-Range` never matches: two versions can share one second.
    let is_same = || conditions::tags(headers, &header::IF_RANGE).is_none_or(|tags| tags.matches(Some(file)));
    let wanted =
        conditions::text(headers, &header::RANGE).filter(|_| parts.method == Method::GET && is_same());
    Ok(match wanted.map(|value| conditions::range(value, file.size)).transpose()?.flatten() {
        Some(range) => (StatusCode::PARTIAL_CONTENT, range),
        None => (StatusCode::OK, 0..file.size),
    })
}

fn describe(path: &StoragePath, file: &FileRecord, status: StatusCode, range: &Range<u64>) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(16);
    headers.insert(header::ETAG, header_value(file.hash.etag()));
    headers.insert(
        header::LAST_MODIFIED,
        header_value(httpdate::fmt_http_date(SystemTime::from(file.modified_at))),
    );
    if path.is_public() {
        headers.insert(
            header::CACHE_CONTROL,
            const { HeaderValue::from_static("private, must-revalidate, no-cache") },
        );
    } else {
        headers.insert(header::CACHE_CONTROL, NO_STORE);
        headers.insert(header::VARY, const { HeaderValue::from_static("Authorization, Cookie") });
        headers.insert(header::REFERRER_POLICY, const { HeaderValue::from_static("no-referrer") });
    }
    if status == StatusCode::NOT_MODIFIED {
        return headers;
    }
    headers.insert(header::CONTENT_TYPE, header_value(media_type::of(path, &file.sniffed)));
    headers.insert(header::CONTENT_LENGTH, (range.end - range.start).into());
    headers.insert(header::ACCEPT_RANGES, const { HeaderValue::from_static("bytes") });
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, NOSNIFF);
    headers.insert(header::CONTENT_SECURITY_POLICY, SANDBOX);
    if status == StatusCode::PARTIAL_CONTENT {
        headers.insert(
            header::CONTENT_RANGE,
            header_value(format!("bytes {}-{}/{}", range.start, range.end - 1, file.size)),
        );
    }
    headers
}

/// A blob on its way to a reader. A task of its own watches it, since a reader who takes nothing never
/// polls the body, and would keep a deleted file on the disk.
struct Download {
    app: Arc<App>,
    credential: Credential,
    address: Address,
    blob: BlobId,
    size: u64,
}

impl Download {
    fn start(
        app: &Arc<App>,
        credential: &Credential,
        address: &Address,
        (blob, size): (BlobId, u64),
        chunks: Chunks,
    ) -> Result<Body> {
        let credential = match address.path.is_public() {
            true => Credential::default(),
            false => app.store.read(|tx| authenticate(tx, credential))?.for_transfer(),
        };
        let download = Self { app: app.clone(), credential, address: address.clone(), blob, size };
        let flow: Arc<Mutex<(Option<Chunks>, Waker)>> =
            Arc::new(Mutex::new((Some(chunks), Waker::noop().clone())));
        let watched = flow.clone();
        let watcher = AbortOnDropHandle::new(tokio::spawn(async move {
            download.until_over().await;
            let (chunks, reader) = &mut *watched.lock();
            *chunks = None;
            reader.wake_by_ref();
        }));
        Ok(Body::from_stream(stream::poll_fn(move |context| {
            let (_watcher, (chunks, reader)) = (&watcher, &mut *flow.lock());
            reader.clone_from(context.waker());
            match chunks {
                Some(chunks) => chunks.poll_next_unpin(context),
                None => {
                    Poll::Ready(Some(Err(io::Error::other("the file is gone, or its reader's right to it"))))
                }
            }
        })))
    }

    /// Returns as soon as the download must be cut off.
    async fn until_over(&self) {
        let (store, owner) = (&self.app.store, self.address.owner);
        let (watch, mut kept) = (store.raw().watch([Topic::Authority(owner), Topic::Blobs(owner)]), None);
        loop {
            match store.read(|tx| files::check_download(tx, &self.credential, &self.address, self.blob)) {
                Ok(None) => {}
                Ok(Some(free)) => {
                    drop(kept.take());
                    let Some(slot) = self.keep_within(free) else { return };
                    kept = Some(slot);
                }
                Err(Error::Store(_)) if self.address.path.is_public() => {}
                Err(_) => return,
            }
            tokio::time::timeout(RECHECK, watch.changed()).await.ok();
        }
    }

    /// A reader may finish a version that has been replaced, while the owner's quota has room for it.
    fn keep_within(&self, free: u64) -> Option<Slot> {
        let mut slot = self.app.stale_downloads.take(self.address.owner.as_bytes(), usize::MAX).ok()?;
        slot.claim(self.size, free).then_some(slot)
    }
}
