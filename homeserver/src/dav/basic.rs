//! A machine token as the password of Basic authentication (RFC 7617).
//!
//! A browser that has been given a password sends it by itself, for whichever page asks, and the edge lets every
//! origin read replies. So a password counts only in a request that no web page made. Pages use a bearer.

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use data_encoding::BASE64;
use keystead_edge::Problem;
use keystead_rules::{Error, access::Credential, records::Channel};
use zeroize::Zeroizing;

use crate::http::{Reply, credential};

fn is_from_a_page(headers: &HeaderMap) -> bool {
    // `none` is an address that the user typed.
    headers.contains_key(header::ORIGIN) || headers.get("sec-fetch-site").is_some_and(|site| site != "none")
}

/// For a 401. No page gets to make the browser ask for a password.
pub(super) fn challenge(headers: &HeaderMap) -> HeaderValue {
    HeaderValue::from_static(if is_from_a_page(headers) { "Bearer" } else { "Basic realm=\"Keystead\"" })
}

/// The request's password or bearer. Cookies, links and tickets do not count here.
pub(super) fn credential(headers: &HeaderMap) -> Reply<Credential> {
    let value = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, encoded)) = value.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic")) else {
        return Ok(credential::bearer(headers));
    };
    if is_from_a_page(headers) {
        let detail = "a web page must send its token as a bearer, not as a password";
        return Err(Problem::new(StatusCode::UNAUTHORIZED, "unauthenticated", detail).into());
    }
    let pair = Zeroizing::new(BASE64.decode(encoded.trim().as_bytes()).unwrap_or_default());
    // From the last colon, as the user name may be anything, in any encoding.
    let password =
        pair.rsplit(|byte| *byte == b':').next().and_then(|password| str::from_utf8(password).ok());
    // Only a machine token's row is under its plain hash, so no app's bearer passes for a password.
    Ok(Credential::default().and(credential::digest(password.ok_or(Error::InvalidSession)?), Channel::Bearer))
}
