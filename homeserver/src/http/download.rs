//! `GET` and `HEAD` of a file.

use std::{ops::Range, sync::Arc, time::SystemTime};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, Method, StatusCode, header, request::Parts},
    response::Response,
};
use futures_util::TryStreamExt;
use keystead_protocol::StoragePath;
use keystead_rules::{
    Error, Result,
    access::{Address, Credential},
    bodies::{self, Content},
    files,
    records::{FileRecord, Sniffed},
};
use keystead_store::StoreError;

use super::{
    app::App,
    conditions,
    extract::{NO_STORE, NOSNIFF, header_value},
    media_type::{self, SNIFFED_BYTES},
    meter::{Direction, Meter},
    problem::Reply,
    transfer,
    upload::MTIME,
};

/// A stored page runs no script, has no origin, and can load nothing that would leak its URL.
const SANDBOX: HeaderValue = HeaderValue::from_static(
    "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:; media-src 'self'",
);

/// A blob can be replaced between finding its entry and opening it; then the entry is read again.
const ATTEMPTS: usize = 8;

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
            let (whole, blob) = match content {
                Content::Inline(bytes) => {
                    (bytes.slice(range.start as usize..range.end as usize).into(), None)
                }
                Content::Blob(id) => match app.store.raw().blobs().open(id, range.clone()).await? {
                    Some(chunks) => (Body::from_stream(chunks), Some((id, file.size))),
                    None => continue,
                },
            };
            body = meter.pace(app, Direction::Read, range.end - range.start, whole).await?;
            if blob.is_some() || (address.path.is_private() && meter.slows(Direction::Read)) {
                body = transfer::watch(app, credential, address, blob, body)?;
            }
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
    // Only the strong tag matches. A date does not, since two versions can share one second.
    let is_same = || conditions::text(headers, &header::IF_RANGE).is_none_or(|tag| tag == file.hash.etag());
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
    if let Some(mtime) = file.mtime {
        headers.insert(MTIME, mtime.as_secs().into());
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
