//! Checks on the private parsers, for the repository's fuzz targets. Each panics on a fault.

use std::{sync::LazyLock, time::Duration};

use keystead_protocol::{PublicKey, Timestamp, text};
use pkarr::{Keypair, SignedPacket, dns::Packet};
use reqwest::header::{AGE, CACHE_CONTROL, EXPIRES, HeaderMap, HeaderValue};

use crate::{
    discovery::route,
    service::{jwks::KeySet, jwt::Jwt},
    signer::manifest_cache,
    storage::{events, sse},
};

/// Reads `input` as an event stream, whole and in pieces.
pub fn event_stream(input: &[u8]) {
    let read = |size: usize| {
        let (mut parser, mut messages) = (sse::Parser::default(), Vec::new());
        for chunk in input.chunks(size) {
            parser.feed(chunk);
            messages.extend(std::iter::from_fn(|| parser.next().ok()?));
        }
        messages
    };
    let messages = read(usize::MAX);
    assert_eq!(read(1 + input.len() % 61), messages);
    for event in messages.iter().filter_map(events::pubky_event) {
        assert!(event.path.as_str().starts_with('/'));
    }
}

/// Reads `token` as a service JWT.
pub fn jwt(token: &str) {
    if let Ok(jwt) = Jwt::parse(token) {
        assert!(token.matches('.').count() == 2 && text::trim(token).is_ascii());
        assert_eq!(jwt.issuer().as_str().parse().as_ref(), Ok(jwt.issuer()));
    }
}

/// Reads `input` as a key set, as caching headers, and as a key's DNS records.
pub fn published(input: &[u8]) {
    static KEY: LazyLock<Keypair> = LazyLock::new(|| Keypair::from_secret_key(&[1; 32]));

    if KeySet::parse(input).is_ok() {
        assert!(KeySet::parse(&[b"\xef\xbb\xbf", input, b"\r\n"].concat()).is_ok());
    }
    if let Ok(value) = HeaderValue::from_bytes(input) {
        for name in [CACHE_CONTROL, EXPIRES, AGE] {
            let headers = HeaderMap::from_iter([(name, value.clone())]);
            let life = manifest_cache::allowed_life(&headers, Timestamp::from_secs(1_800_000_000));
            assert!(life <= Duration::from_secs(30 * 86_400));
        }
    }
    if let Ok(records) = Packet::parse(input)
        && let Ok(packet) = SignedPacket::new(&KEY, &records.answers, 1.into())
    {
        let endpoints = route::published(PublicKey::from_bytes(KEY.public_key().to_bytes()), &packet);
        assert!(endpoints.len() <= records.answers.len());
    }
}
