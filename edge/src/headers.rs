//! The header fields that change what a request means.

use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;

use crate::problem::Problem;

/// Each says that the body is only a part of a file (RFC 9110 section 14.5, SabreDAV, resumable uploads).
const PARTS: [&str; 4] = ["content-range", "range", "x-update-range", "upload-offset"];

/// So does each of these, by how its value starts.
const PART_VALUES: [(&str, &str); 3] = [
    ("content-type", "multipart/byteranges"),
    ("content-type", "message/byterange"),
    ("upload-complete", "?0"),
];

/// Each makes a change depend on a state (RFC 9110 section 13.1, RFC 4918 section 10.4).
pub const CONDITIONS: [&str; 4] = ["if-match", "if-none-match", "if-unmodified-since", "if"];

/// Refuses a request whose body is partial or encoded, or that sets a condition other than the `honoured` ones.
///
/// It is for a route that changes something, which would otherwise do what the client did not ask for.
pub fn refuse_unsupported_headers(headers: &HeaderMap, honoured: &[&str]) -> Result<(), Problem> {
    for (name, value) in headers {
        let is_only = |plain: &str| {
            let items =
                headers.get_all(name).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
            let mut items = items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty());
            items.next().is_none_or(|item| item.eq_ignore_ascii_case(plain.as_bytes()))
                && items.next().is_none()
        };
        let says_part = |(field, start): &(&str, &str)| {
            let found = value.as_bytes().get(..start.len());
            name == field && found.is_some_and(|found| found.eq_ignore_ascii_case(start.as_bytes()))
        };
        let (status, cause) = match name.as_str() {
            name if PARTS.contains(&name) || PART_VALUES.iter().any(says_part) => {
                (StatusCode::BAD_REQUEST, "nothing can be changed in part; send all of it")
            }
            name if CONDITIONS.contains(&name) && !honoured.contains(&name) => {
                (StatusCode::PRECONDITION_FAILED, "this request takes no such condition")
            }
            // hyper undoes the last coding, and passes on the others as if they were the content.
            "transfer-encoding" if !is_only("chunked") => {
                (StatusCode::BAD_REQUEST, "only a single chunked is understood")
            }
            "content-encoding" if !is_only("identity") => (
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                "the body is taken as it is, so send it without an encoding",
            ),
            "expect" if !is_only("100-continue") => {
                (StatusCode::EXPECTATION_FAILED, "only 100-continue is understood")
            }
            _ => continue,
        };
        let problem = Problem::new(status, "unsupported_header", format!("{name}: {cause}"));
        return Err(match status {
            StatusCode::UNSUPPORTED_MEDIA_TYPE => {
                problem.with_header(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"))
            }
            _ => problem,
        });
    }
    Ok(())
}

/// [`refuse_unsupported_headers`] as a middleware, for routes that honour no condition.
pub async fn plain_changes(request: Request, next: Next) -> Result<Response, Problem> {
    if !request.method().is_safe() {
        refuse_unsupported_headers(request.headers(), &[])?;
    }
    Ok(next.run(request).await)
}
