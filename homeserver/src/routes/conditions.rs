//! The conditional headers of RFC 9110, `Range`, and WebDAV's `If`.

use std::ops::Range;

use axum::http::{HeaderMap, HeaderName, header};
use keystead_protocol::Digest;

use crate::{
    error::{Error, Result},
    rules::files::{Conditions, Tags},
};

pub(super) fn text<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default().trim())
}

/// A tag that is not one of ours stays in force as a condition, and matches nothing.
///
/// Weak tags count as strong: a proxy that compresses weakens them, but they still name the content.
pub(crate) fn tags(headers: &HeaderMap, name: &HeaderName) -> Option<Tags> {
    headers.get(name)?;
    let listed = || {
        headers
            .get_all(name)
            .iter()
            .flat_map(|line| line.to_str().unwrap_or_default().split(','))
            .map(str::trim)
    };
    if listed().any(|tag| tag == "*") {
        return Some(Tags::Any);
    }
    let hash = |tag: &str| {
        let digits = tag.strip_prefix("W/").unwrap_or(tag).trim_matches('"');
        Some(Digest::from_bytes(data_encoding::BASE64.decode(digits.as_bytes()).ok()?.try_into().ok()?))
    };
    Some(Tags::Listed(listed().filter_map(hash).collect()))
}

/// The hash of the lock token in a header such as `If: (<opaquelocktoken:…>)` or `Lock-Token: <…>`.
pub(crate) fn lock_token(headers: &HeaderMap, name: &'static str) -> Result<Option<Digest>> {
    let Some(value) = text(headers, &HeaderName::from_static(name)) else { return Ok(None) };
    let token = value.split_once("<opaquelocktoken:").and_then(|(_, rest)| rest.split_once('>'));
    let (token, _) =
        token.ok_or_else(|| Error::malformed(format!("{name}: expected <opaquelocktoken:…>")))?;
    Ok(Some(Digest::of(token.to_ascii_lowercase().as_bytes())))
}

pub(super) fn for_write(headers: &HeaderMap) -> Result<Conditions> {
    Ok(Conditions {
        if_match: tags(headers, &header::IF_MATCH),
        if_none_match: tags(headers, &header::IF_NONE_MATCH),
        lock: lock_token(headers, "if")?,
    })
}

/// The one byte range that `value` asks for. Anything else is ignored, and the whole file is sent.
pub(crate) fn range(value: &str, size: u64) -> Result<Option<Range<u64>>> {
    let number = |digits: &str| {
        (!digits.is_empty() && digits.bytes().all(|b| b.is_ascii_digit()))
            .then(|| digits.parse().unwrap_or(u64::MAX))
    };
    let spec = value.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"));
    let Some((first, last)) = spec.and_then(|(_, spec)| spec.trim().split_once('-')) else { return Ok(None) };
    let range = match (number(first), number(last)) {
        (Some(first), Some(last)) if first <= last => first..last.saturating_add(1).min(size),
        (Some(first), None) if last.is_empty() => first..size,
        (None, Some(count)) if first.is_empty() => size.saturating_sub(count)..size,
        _ => return Ok(None),
    };
    if range.is_empty() { Err(Error::RangeNotSatisfiable { size }) } else { Ok(Some(range)) }
}
