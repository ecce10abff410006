//! `LOCK` and `UNLOCK`: the part of WebDAV (RFC 4918) that Pubky's clients use.

use std::time::Duration;

use axum::{
    body::Body,
    http::{HeaderMap, HeaderName, StatusCode, request::Parts},
    response::IntoResponse,
};
use data_encoding::HEXLOWER;
use keystead_edge::read_body;
use keystead_protocol::{MAX_MESSAGE_BYTES, random};
use keystead_rules::{
    Error,
    access::{Address, Writer},
    conditions::{Conditions, StateList},
    locks::{self, NewLock},
};

use super::{
    app::App,
    conditions::{self, lock_hash, lock_token},
    extract::{header_value, uncached},
    problem::{Reply, restate},
};

const DEFAULT_SECS: u64 = 30;
const MAX_SECS: u64 = 60;
const TIMEOUT: HeaderName = HeaderName::from_static("timeout");
pub(crate) const LOCK_TOKEN: &str = "lock-token";

/// Takes a lock or, given `If`, refreshes one.
pub(super) async fn lock(
    app: &App,
    Writer { credential, claim }: Writer,
    address: Address,
    parts: &Parts,
    body: Body,
) -> Reply {
    if asks_for_shared(&read_body(body, MAX_MESSAGE_BYTES).await?) {
        return Err(Error::malformed("only exclusive write locks exist").into());
    }
    if address.path.is_folder() {
        return Err(Error::malformed("only a file can be locked").into());
    }
    let (life, conditions) =
        (life(&parts.headers, DEFAULT_SECS, MAX_SECS), conditions::for_write(&parts.headers)?);
    let fresh = conditions.states.is_empty().then(new_token);
    let new = fresh.as_deref().map(|token| NewLock { token: lock_hash(token), life, details: None });
    app.store
        .write(claim, move |tx| match &new {
            Some(new) => locks::acquire(tx, &credential, &address, new),
            None => locks::refresh(tx, &credential, &address, &conditions, life),
        })
        .await?;
    let timeout = format!("Second-{}", life.as_secs());
    let token = fresh.as_ref().map(|token| format!("<locktoken><href>{token}</href></locktoken>"));
    let xml = format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?><prop xmlns=\"DAV:\"><lockdiscovery><activelock>\
         <lockscope><exclusive/></lockscope><locktype><write/></locktype><depth>0</depth>\
         <timeout>{timeout}</timeout>{}</activelock></lockdiscovery></prop>",
        token.unwrap_or_default()
    );
    let mut response = uncached("application/xml; charset=utf-8", xml);
    response.headers_mut().insert(TIMEOUT, header_value(timeout));
    if let Some(token) = fresh {
        response.headers_mut().insert(LOCK_TOKEN, header_value(format!("<{token}>")));
    }
    Ok(response)
}

pub(crate) async fn unlock(
    app: &App,
    Writer { credential, claim }: Writer,
    address: Address,
    parts: &Parts,
) -> Reply {
    let token = lock_token(&parts.headers, LOCK_TOKEN)?;
    let token = token.ok_or_else(|| Error::malformed("UNLOCK needs a Lock-Token header"))?;
    let conditions = Conditions { states: vec![StateList::under_lock(token)], ..Conditions::default() };
    match app.store.write(claim, move |tx| locks::release(tx, &credential, &address, &conditions)).await {
        Ok(()) => Ok(StatusCode::NO_CONTENT.into_response()),
        Err(fault @ Error::PreconditionFailed) => Err(restate(StatusCode::CONFLICT, fault)),
        Err(fault) => Err(fault.into()),
    }
}

/// The first choice in `Timeout` that can be read, within the limits in seconds.
pub(crate) fn life(headers: &HeaderMap, default: u64, most: u64) -> Duration {
    let asked = headers.get(TIMEOUT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let seconds = asked.to_ascii_lowercase().split(',').find_map(|choice| match choice.trim() {
        "infinite" => Some(most),
        choice => choice.strip_prefix("second-")?.parse().ok(),
    });
    Duration::from_secs(seconds.unwrap_or(default).clamp(1, most))
}

/// Whether the XML has an element named `shared`. Nothing else in it matters, so it is not parsed.
pub(crate) fn asks_for_shared(xml: &[u8]) -> bool {
    String::from_utf8_lossy(xml).split('<').skip(1).any(|tag| {
        let name = tag.split(|c: char| c.is_whitespace() || c == '/' || c == '>').next().unwrap_or_default();
        name.rsplit(':').next() == Some("shared")
    })
}

/// A lock token, around a UUID of version 4 (RFC 9562).
pub(crate) fn new_token() -> String {
    let mut bytes = random::<16>();
    (bytes[6], bytes[8]) = (0x40 | bytes[6] & 0x0f, 0x80 | bytes[8] & 0x3f);
    let groups = [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| HEXLOWER.encode(&bytes[group]));
    format!("opaquelocktoken:{}", groups.join("-"))
}
