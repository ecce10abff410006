//! `LOCK` and `UNLOCK`: the part of WebDAV (RFC 4918) that Pubky's clients use.

use std::time::Duration;

use axum::{
    body::Body,
    http::{HeaderMap, HeaderName, StatusCode, request::Parts},
    response::IntoResponse,
};
use data_encoding::HEXLOWER;
use keystead_edge::read_body;
use keystead_protocol::{Digest, MAX_MESSAGE_BYTES, random};
use keystead_rules::{
    Error,
    access::{Address, Writer},
    locks,
};

use super::{
    app::App,
    conditions::lock_token,
    extract::{header_value, uncached},
    problem::{Reply, restate},
};

const DEFAULT_SECS: u64 = 30;
const MAX_SECS: u64 = 60;
const TIMEOUT: HeaderName = HeaderName::from_static("timeout");
const LOCK_TOKEN: &str = "lock-token";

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
    let life = life(&parts.headers);
    let fresh = match lock_token(&parts.headers, "if")? {
        Some(held) => {
            app.store.write(claim, move |tx| locks::refresh(tx, &credential, &address, &held, life)).await?;
            None
        }
        None => {
            let uuid = random_uuid();
            let token = Digest::of(uuid.as_bytes());
            app.store.write(claim, move |tx| locks::acquire(tx, &credential, &address, token, life)).await?;
            Some(format!("opaquelocktoken:{uuid}"))
        }
    };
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

pub(super) async fn unlock(
    app: &App,
    Writer { credential, claim }: Writer,
    address: Address,
    parts: &Parts,
) -> Reply {
    let token = lock_token(&parts.headers, LOCK_TOKEN)?;
    let token = token.ok_or_else(|| Error::malformed("UNLOCK needs a Lock-Token header"))?;
    match app.store.write(claim, move |tx| locks::release(tx, &credential, &address, &token)).await {
        Ok(()) => Ok(StatusCode::NO_CONTENT.into_response()),
        Err(fault @ Error::PreconditionFailed) => Err(restate(StatusCode::CONFLICT, fault)),
        Err(fault) => Err(fault.into()),
    }
}

/// The first choice in `Timeout` that can be read, within the limits.
pub(crate) fn life(headers: &HeaderMap) -> Duration {
    let asked = headers.get(TIMEOUT).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let seconds = asked.to_ascii_lowercase().split(',').find_map(|choice| match choice.trim() {
        "infinite" => Some(MAX_SECS),
        choice => choice.strip_prefix("second-")?.parse().ok(),
    });
    Duration::from_secs(seconds.unwrap_or(DEFAULT_SECS).clamp(1, MAX_SECS))
}

/// Whether the XML has an element named `shared`. Nothing else in it matters, so it is not parsed.
pub(crate) fn asks_for_shared(xml: &[u8]) -> bool {
    String::from_utf8_lossy(xml).split('<').skip(1).any(|tag| {
        let name = tag.split(|c: char| c.is_whitespace() || c == '/' || c == '>').next().unwrap_or_default();
        name.rsplit(':').next() == Some("shared")
    })
}

/// Version 4, RFC 9562.
fn random_uuid() -> String {
    let mut bytes = random::<16>();
    (bytes[6], bytes[8]) = (0x40 | bytes[6] & 0x0f, 0x80 | bytes[8] & 0x3f);
    [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| HEXLOWER.encode(&bytes[group])).join("-")
}
