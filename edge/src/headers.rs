//! The header fields that change what a request means.

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use crate::Problem;

/// Those of RFC 9110 section 13.1 that bind a change, and WebDAV's.
const CONDITIONS: [&str; 4] = ["if-match", "if-none-match", "if-unmodified-since", "if"];

/// Refuses a request that sets a condition, or whose body is partial or encoded.
///
/// It is for a route that changes something, which would otherwise do what the client did not ask for.
/// A route takes the fields that it does honour out of `headers` first.
pub fn refuse_unsupported_headers(headers: &HeaderMap) -> Result<(), Problem> {
    let has_other_than = |name: HeaderName, plain: &str| {
        let mut items =
            headers.get_all(name).into_iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
        items.any(|item| {
            !item.trim_ascii().is_empty() && !item.trim_ascii().eq_ignore_ascii_case(plain.as_bytes())
        })
    };
    let refusal = |status, name: &str| {
        Problem::new(status, "unsupported_header", format!("This route cannot honour this {name} header."))
    };
    if headers.contains_key(header::CONTENT_RANGE) {
        return Err(refusal(StatusCode::BAD_REQUEST, "content-range"));
    }
    if has_other_than(header::CONTENT_ENCODING, "identity") {
        let refusal = refusal(StatusCode::UNSUPPORTED_MEDIA_TYPE, "content-encoding");
        return Err(refusal.with_header(header::ACCEPT_ENCODING, HeaderValue::from_static("identity")));
    }
    // hyper undoes the last coding, and passes on the others as if they were the content.
    if has_other_than(header::TRANSFER_ENCODING, "chunked") {
        return Err(refusal(StatusCode::BAD_REQUEST, "transfer-encoding"));
    }
    if has_other_than(header::EXPECT, "100-continue") {
        return Err(refusal(StatusCode::EXPECTATION_FAILED, "expect"));
    }
    match CONDITIONS.into_iter().find(|name| headers.contains_key(*name)) {
        Some(name) => Err(refusal(StatusCode::PRECONDITION_FAILED, name)),
        None => Ok(()),
    }
}
