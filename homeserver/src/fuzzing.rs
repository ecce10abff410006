//! Checks on the private parsers, for the repository's fuzz targets. Each panics on a fault.

use std::sync::LazyLock;

use axum::http::{HeaderMap, HeaderValue, Uri, header};
use keystead_protocol::{Digest, PublicKey, Secret, SecretKey, StoragePath, Timestamp, api::TicketKind};
use keystead_rules::{conditions::Tags, invites::InviteCode, records::Quota};

pub use crate::dav::checks::webdav;
use crate::{
    admin::{api::Limit, quota},
    backup,
    cli::commands,
    config,
    http::{conditions, credential, extract::Query, listing, locks, storage, ticket::TicketKey},
    pubky::{events::Merger, host},
};

const USER: PublicKey = PublicKey::from_bytes([0; 32]);

/// Reads `input` as the value of each header that has a parser.
pub fn headers(input: &[u8]) {
    let Ok(value) = HeaderValue::from_bytes(input) else { return };
    let names = ["authorization", "cookie", "if", "if-match", "timeout"];
    let headers: HeaderMap =
        names.into_iter().map(|name| (header::HeaderName::from_static(name), value.clone())).collect();
    let text = value.to_str().unwrap_or_default();

    for size in [0, 1, 1000, u64::MAX] {
        if let Ok(Some(range)) = conditions::range(text, size) {
            assert!(range.start < range.end && range.end <= size);
            let plain = format!("bytes={}-{}", range.start, range.end - 1);
            assert_eq!(conditions::range(&plain, size).ok(), Some(Some(range)));
        }
    }
    match conditions::tags(&headers, &header::IF_MATCH).expect("a condition stays in force") {
        Tags::Any => assert!(text.contains('*')),
        Tags::Listed(tags) => assert!(tags.iter().all(|tag| text.contains(&tag.etag()[1..40]))),
    }
    assert!(!matches!(conditions::lock_token(&headers, "if"), Ok(None)), "a lock is never ignored");
    assert!((1..=60).contains(&locks::life(&headers, 30, 60).as_secs()));
    let found = format!("{:?}", credential::with_cookie(credential::bearer(&headers), &headers, &USER));
    assert!(found.matches("Session").count() <= 5);
    if let Some((_, key)) = host::split(text) {
        assert!(text.to_ascii_lowercase().contains(&key.to_string()));
    }
}

/// Reads `text` as each part of a URL that has a parser.
pub fn url_parts(text: &str) {
    static TICKETS: LazyLock<TicketKey> =
        LazyLock::new(|| TicketKey::new(&SecretKey::from_seed(&Secret::from_bytes([1; 32]))));

    if let Ok(address) = storage::parse_address(text) {
        assert!(!address.path.as_str().split('/').any(|name| name == ".."));
        let again = storage::parse_address(&format!("{}{}", address.owner, address.path.to_url_path()));
        assert!(again.is_ok_and(|again| again.owner == address.owner && again.path == address.path));
    }
    if let Ok(path) = listing::parse_cursor(text, &USER) {
        assert_eq!(listing::parse_cursor(&format!("pubky://{USER}{path}"), &USER).ok(), Some(path));
    }
    if let Ok(uri) = format!("/?{text}").parse::<Uri>() {
        let query = Query::of(&uri);
        assert!(query.limit().ok().is_none_or(|limit| (1..=1000).contains(&limit)));
        assert!(query.lenient_limit() <= 1000);
        assert!(Merger::parse(query).is_err() || query.text("user").is_some());
    }

    let (session, path, now) = (Digest::of(text.as_bytes()), StoragePath::root(), Timestamp::from_secs(1));
    let check = |ticket: &str| TICKETS.check(ticket, TicketKind::File, Some(&path), now).ok();
    let ticket = TICKETS.issue(&session, TicketKind::File, &path, now);
    assert_eq!(check(ticket.token.expose()), Some((session, path.clone())));
    assert_eq!(check(text), None);
}

/// Reads `input` as a backup, a lock request and a change of quota.
pub fn bodies(input: &[u8]) {
    let is_backup = |bytes: &[u8]| backup::Reader::open(bytes).and_then(backup::Reader::verify).is_ok();
    // No mutation would find the checksum that ends a backup.
    let ended = [input, b"E\0\0\0\x20", blake3::hash(input).as_bytes()].concat();
    if is_backup(&ended) {
        assert!(!is_backup(input) && !is_backup(&[&ended[..], b"\n"].concat()));
    }
    assert!(!locks::asks_for_shared(input) || input.windows(6).any(|word| word == b"shared"));

    let (mut set, mut copy) = (Quota::default(), Quota::default());
    if serde_json::from_slice(input).is_ok_and(|changes| quota::patch(&mut set, changes).is_ok()) {
        quota::patch(&mut copy, quota::overrides(&set)).expect("what is shown can be set");
        assert_eq!(quota::overrides(&copy), quota::overrides(&set));
    }
}

/// Reads `text` as an invite, and as the operator's arguments.
pub fn typed(text: &str) {
    if let Ok(code) = InviteCode::parse(text) {
        assert_eq!(code.text().expose().len(), 14);
        assert!(InviteCode::parse(code.text().expose()).is_ok_and(|again| again.digest() == code.digest()));
    }
    if let Ok((user, path)) = commands::parse_file(text) {
        let url = format!("http://localhost/storage/{user}{}", path.to_url_path());
        assert_eq!(commands::parse_file(&url), Ok((user, path)));
    }
    assert!(!matches!(commands::parse_rate(text), Ok(Limit::Bytes(0))));
    assert!(config::parse_admin_address(text).ok().is_none_or(|address| address.ip().is_loopback()));
}
