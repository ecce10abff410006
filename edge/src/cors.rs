//! CORS for an API that any web page may call.
//!
//! Pubky's browser clients send credentials, which rules out `*`, so the request is mirrored. A route
//! that accepts cookies must therefore check the `Origin` itself.

use axum::http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;

const EXPOSED: &str = "ETag, Retry-After, RateLimit-Limit, RateLimit-Remaining, RateLimit-Reset, \
                       Content-Range, Accept-Ranges, Lock-Token, Timeout, X-OC-Mtime, X-Request-Id";

/// Copies the origin: a clone would keep the whole read buffer for the length of a long poll.
pub(crate) fn origin(request: &HeaderMap) -> Option<HeaderValue> {
    HeaderValue::from_bytes(request.get(ORIGIN)?.as_bytes()).ok()
}

/// For an `OPTIONS` request. Without this field it is the route's to answer.
pub(crate) fn is_preflight(request: &HeaderMap) -> bool {
    request.contains_key(ACCESS_CONTROL_REQUEST_METHOD)
}

pub(crate) fn preflight(request: &HeaderMap) -> Response {
    let mut response = Response::default();
    let headers = response.headers_mut();
    for (asked, allowed) in [
        (ACCESS_CONTROL_REQUEST_METHOD, ACCESS_CONTROL_ALLOW_METHODS),
        (ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_ALLOW_HEADERS),
    ] {
        for value in request.get_all(&asked) {
            headers.append(&allowed, value.clone());
        }
        headers.append(VARY, asked.into());
    }
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("7200"));
    response
}

pub(crate) fn allow(origin: Option<HeaderValue>, response: &mut HeaderMap) {
    // Also without an origin, or a cache could hand this reply to a page that needs the headers.
    response.append(VARY, const { HeaderValue::from_static("Origin") });
    if let Some(origin) = origin {
        response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        response.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, const { HeaderValue::from_static("true") });
        response.append(ACCESS_CONTROL_EXPOSE_HEADERS, const { HeaderValue::from_static(EXPOSED) });
    }
}
