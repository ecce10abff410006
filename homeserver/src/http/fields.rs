//! Header fields that change what a request means. One that may change something is refused if it has
//! such a field that its route would ignore.

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::Next,
};
use keystead_edge::Problem;
use keystead_rules::Error;

use super::problem::Reply;

/// Each says that the body is only a part of the file (RFC 9110 section 14.5, and SabreDAV's form of it).
const PARTS: [&str; 3] = ["content-range", "range", "x-update-range"];

/// Each makes the change depend on a state (RFC 9110 section 13.1, RFC 4918 section 10.4).
pub(super) const CONDITIONS: [&str; 4] = ["if-match", "if-none-match", "if-unmodified-since", "if"];

/// Wraps routes that evaluate no condition.
pub(crate) async fn refuse_ignored(request: Request, route: Next) -> Reply {
    if !request.method().is_safe() {
        require_understood(request.headers(), &[])?;
    }
    Ok(route.run(request).await)
}

/// For a request that may change something, and that evaluates the `honoured` ones among [`CONDITIONS`].
pub(super) fn require_understood(headers: &HeaderMap, honoured: &[&str]) -> Reply<()> {
    for (name, value) in headers {
        let is_only = |known: &str| {
            let mut items = value.as_bytes().split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
            items.all(|item| item.is_empty() || item.eq_ignore_ascii_case(known.as_bytes()))
        };
        let cause = match name.as_str() {
            name if PARTS.contains(&name) => "a file cannot be changed in part; send all of it",
            name if CONDITIONS.contains(&name) && !honoured.contains(&name) => {
                "this request takes no such condition"
            }
            "transfer-encoding" if !is_only("chunked") => "only chunked is understood",
            "content-encoding" if !is_only("identity") => {
                let detail = "content-encoding: the body is taken as it is, so send it without an encoding";
                return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_encoding", detail)
                    .with_header(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"))
                    .into());
            }
            "expect" if !is_only("100-continue") => {
                let detail = "expect: only 100-continue is understood";
                return Err(Problem::new(StatusCode::EXPECTATION_FAILED, "expectation_failed", detail).into());
            }
            _ => continue,
        };
        return Err(Error::malformed(format!("{name}: {cause}")).into());
    }
    Ok(())
}
