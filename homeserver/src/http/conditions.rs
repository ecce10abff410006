//! The conditional headers of RFC 9110, `Range`, and WebDAV's `If`.

use std::ops::Range;

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use keystead_edge::Problem;
use keystead_protocol::{Digest, Timestamp};
use keystead_rules::{
    Error, Result,
    conditions::{Conditions, StateList, Tags},
};

use super::{extract::header_value, problem::Reply};

pub(crate) fn text<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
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
    Some(Tags::Listed(listed().filter_map(tag_hash).collect()))
}

/// The hash that an entity tag stands for, if it is one of ours.
pub(crate) fn tag_hash(tag: &str) -> Option<Digest> {
    let digits = tag.strip_prefix("W/").unwrap_or(tag).trim_matches('"');
    Some(Digest::from_bytes(data_encoding::BASE64.decode(digits.as_bytes()).ok()?.try_into().ok()?))
}

/// What the store knows of the lock token `uri`.
pub(crate) fn lock_hash(uri: &str) -> Digest {
    let uri = uri.to_ascii_lowercase();
    Digest::of(uri.strip_prefix("opaquelocktoken:").unwrap_or(&uri).as_bytes())
}

/// The date in a header that is there once.
pub(super) fn date(headers: &HeaderMap, name: &HeaderName) -> Option<Timestamp> {
    let date = text(headers, name).filter(|_| headers.get_all(name).iter().count() == 1)?;
    httpdate::parse_http_date(date).ok().map(Timestamp::from)
}

/// The hash of the lock token in `If: (<opaquelocktoken:…>)` or `Lock-Token: <…>`.
///
/// WebDAV's `If` can also say `Not`, name entity tags and offer several lists. Only its own route takes those.
pub(crate) fn lock_token(headers: &HeaderMap, name: &'static str) -> Result<Option<Digest>> {
    let Some(value) = text(headers, &HeaderName::from_static(name)) else { return Ok(None) };
    let only_token = || {
        let (before, rest) = value.split_once("<opaquelocktoken:")?;
        let (token, after) = rest.split_once('>')?;
        // A list may follow the URL of the resource that it is about.
        let before =
            before.strip_prefix('<').and_then(|url| url.split_once('>')).map_or(before, |(_, rest)| rest);
        let is_alone = matches!((before.trim(), after.trim()), ("", "") | ("(", ")"));
        (is_alone && headers.get_all(name).iter().count() == 1).then_some(token)
    };
    let token =
        only_token().ok_or_else(|| Error::malformed(format!("{name}: expected one <opaquelocktoken:…>")))?;
    Ok(Some(lock_hash(token)))
}

/// A date that cannot be read is ignored, as RFC 9110 section 13.1.4 asks.
pub(super) fn for_read(headers: &HeaderMap) -> Conditions {
    Conditions {
        if_match: tags(headers, &header::IF_MATCH),
        if_none_match: tags(headers, &header::IF_NONE_MATCH),
        unmodified_since: date(headers, &header::IF_UNMODIFIED_SINCE),
        ..Conditions::default()
    }
}

/// [`with_states`], where `If` may only name a lock.
pub(super) fn for_write(headers: &HeaderMap) -> Result<Conditions> {
    with_states(headers, lock_token(headers, "if")?.map(StateList::under_lock).into_iter().collect())
}

/// Here a condition that cannot be read is refused: ignoring it would overwrite what its sender meant to protect.
pub(crate) fn with_states(headers: &HeaderMap, states: Vec<StateList>) -> Result<Conditions> {
    let conditions = Conditions { states, ..for_read(headers) };
    let is_dated = headers.contains_key(header::IF_UNMODIFIED_SINCE) && conditions.if_match.is_none();
    if is_dated && conditions.unmodified_since.is_none() {
        return Err(Error::malformed(
            "if-unmodified-since: expected one date like Sun, 06 Nov 1994 08:49:37 GMT",
        ));
    }
    // Such as `"*"` or `W/*`, which would match nothing.
    let is_starred = |line: &HeaderValue| line.as_bytes().contains(&b'*');
    if matches!(conditions.if_none_match, Some(Tags::Listed(_)))
        && headers.get_all(header::IF_NONE_MATCH).iter().any(is_starred)
    {
        return Err(Error::malformed("if-none-match: a * must stand alone, without quotes"));
    }
    Ok(conditions)
}

/// The one byte range that `value` asks for. Anything else is ignored, and the whole file is sent.
pub(crate) fn range(value: &str, size: u64) -> Reply<Option<Range<u64>>> {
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
    if range.is_empty() {
        let detail = format!("the range lies outside the file's {size} bytes");
        let problem = Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, "range_not_satisfiable", detail);
        return Err(problem
            .with_header(header::CONTENT_RANGE, header_value(format!("bytes */{size}")))
            .into());
    }
    Ok(Some(range))
}
