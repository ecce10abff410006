//! `GET` and `HEAD` of a file.

use std::{io, ops::Range, sync::Arc, time::SystemTime};

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, Method, StatusCode, header, request::Parts},
    response::Response,
};
use futures_util::{FutureExt, StreamExt};
use keystead_protocol::{Action, StoragePath};

use super::{
    Reply, conditions,
    extract::{NO_STORE, NOSNIFF, header_value},
    throttle::Meter,
};
use crate::{
    app::App,
    error::{Error, Result},
    rules::{
        access::{Address, Credential, permit},
        files::{self, Content},
    },
    store::{BlobId, StoreError, Topic, records::FileRecord},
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
        let (file, status, range, content) = app.store.read(|tx| {
            let file = files::stat(tx, credential, address)?;
            let (status, range) = select(parts, &file)?;
            let has_body = parts.method != Method::HEAD && status != StatusCode::NOT_MODIFIED;
            let content = has_body.then(|| files::content(tx, &file)).transpose()?;
            Ok((file, status, range, content))
        })?;
        let cost = if content.is_some() { range.end - range.start } else { 0 };
        let body = match content {
            None => Body::empty(),
            Some(Content::Inline(bytes)) => Body::from(bytes.slice(range.start as usize..range.end as usize)),
            Some(Content::Blob(id)) => match stream(app, credential, address, id, range.clone()).await? {
                Some(body) => body,
                None => continue,
            },
        };
        meter.charge_read(app, cost).await?;
        let mut response = Response::new(body);
        *response.status_mut() = status;
        *response.headers_mut() = describe(&address.path, &file, status, &range);
        return Ok(response);
    }
    Err(Error::Store(StoreError::new("a file's blob is missing")).into())
}

/// Applies the request's conditions in the order of RFC 9110 section 13.2.2.
fn select(parts: &Parts, file: &FileRecord) -> Result<(StatusCode, Range<u64>)> {
    let headers = &parts.headers;
    let matches = |name| conditions::tags(headers, name).map(|tags| tags.matches(Some(file)));
    if matches(&header::IF_MATCH) == Some(false) {
        return Err(Error::PreconditionFailed);
    }
    let unmodified = || {
        let since = conditions::text(headers, &header::IF_MODIFIED_SINCE)
            .and_then(|date| httpdate::parse_http_date(date).ok());
        since.is_some_and(|since| SystemTime::from(file.modified_at) <= since)
    };
    if matches(&header::IF_NONE_MATCH).unwrap_or_else(unmodified) {
        return Ok((StatusCode::NOT_MODIFIED, 0..file.size));
    }
    // A date in `If-Range` never matches: two versions can share one second.
    let wanted = conditions::text(headers, &header::RANGE)
        .filter(|_| parts.method == Method::GET && matches(&header::IF_RANGE) != Some(false));
    Ok(match wanted.map(|value| conditions::range(value, file.size)).transpose()?.flatten() {
        Some(range) => (StatusCode::PARTIAL_CONTENT, range),
        None => (StatusCode::OK, 0..file.size),
    })
}

fn describe(path: &StoragePath, file: &FileRecord, status: StatusCode, range: &Range<u64>) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(16);
    headers.insert(header::ETAG, header_value(file.hash.etag()));
    headers.insert(header::LAST_MODIFIED, header_value(httpdate::fmt_http_date(file.modified_at.into())));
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
    let content_type = file
        .sniffed_type
        .as_deref()
        .or_else(|| type_by_extension(path))
        .unwrap_or("application/octet-stream");
    headers.insert(header::CONTENT_TYPE, header_value(content_type));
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

pub(super) fn type_by_extension(path: &StoragePath) -> Option<&'static str> {
    mime_guess::from_path(path.as_str()).first_raw()
}

/// Streams a blob. A private one is cut off as soon as its reader loses the right to it.
async fn stream(
    app: &Arc<App>,
    credential: &Credential,
    address: &Address,
    id: BlobId,
    range: Range<u64>,
) -> Result<Option<Body>> {
    let Some(chunks) = app.store.blobs().open(id, range).await? else { return Ok(None) };
    if address.path.is_public() {
        return Ok(Some(Body::from_stream(chunks)));
    }
    let watch = app.store.watch([Topic::Authority(address.owner)]);
    let (app, address, credential) =
        (app.clone(), address.clone(), app.store.read(|tx| credential.for_transfer(tx))?);
    let mut checked_at = None;
    Ok(Some(Body::from_stream(chunks.map(move |chunk| {
        // Also once a second, since a grant that expires wakes nobody.
        let now = Some(app.store.now());
        if watch.changed().now_or_never().is_some() | (std::mem::replace(&mut checked_at, now) != now) {
            app.store
                .read(|tx| permit(tx, &credential, &address, Action::Read).map(drop))
                .map_err(io::Error::other)?;
        }
        chunk
    }))))
}
