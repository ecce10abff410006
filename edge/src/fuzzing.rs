//! Checks on the private parsers, for the repository's fuzz targets. Each panics on a fault.

use std::net::IpAddr;

use axum::http::{HeaderMap, HeaderValue};
use clap::Command;

use crate::{address, config, request};

/// Reads `input` as a settings file for `command`.
pub fn settings_file(input: &[u8], command: &Command) {
    let text = config::decode(input);
    assert!(!text.contains('\r'));
    match config::entries(&text, command) {
        Ok(entries) => assert!(entries.iter().flat_map(|(_, values)| values).all(|v| !v.contains('\n'))),
        Err((offset, fault)) => assert!(offset <= text.len() && !fault.contains(['\x1b', '\r']), "{fault:?}"),
    }
}

/// Reads `input` as `X-Forwarded-For`, and as a path to log.
pub fn request_head(input: &[u8]) {
    assert!(request::area(&String::from_utf8_lossy(input)).iter().all(|byte| (b' '..=b'z').contains(byte)));

    let (proxy, stranger) = (IpAddr::from([127, 0, 0, 1]), IpAddr::from([192, 0, 2, 1]));
    let client = |peer: IpAddr, appended: &[u8]| {
        let value = HeaderValue::from_bytes(&[input, appended].concat()).ok()?;
        let mut headers = HeaderMap::new();
        headers.insert("x-forwarded-for", value);
        Some(address::forwarded(peer, &headers, &[proxy.into()]))
    };
    assert!(client(proxy, b"").is_none_or(|ip| ip == ip.to_canonical()));
    // Nothing that a client writes can change who it is, directly or through a proxy.
    assert!(client(stranger, b"").is_none_or(|ip| ip == stranger));
    assert!(client(proxy, b", 192.0.2.1").is_none_or(|ip| ip == stranger));
}
