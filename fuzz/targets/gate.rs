//! The gate. It is a binary, so its parsers' files are compiled in here.

#![no_main]

#[allow(dead_code, unused_imports, reason = "only the parsers are called")]
#[path = "../../gate/src"]
mod gate {
    #[path = "oidc/client_auth.rs"]
    pub(crate) mod client_auth;
    pub(crate) mod group_rule;
    pub(crate) mod lists;
    pub(crate) mod login;
    pub(crate) mod params;
    pub(crate) mod site;
    #[path = "logins/wallet_message.rs"]
    pub(crate) mod wallet_message;
}

use std::sync::LazyLock;

use axum::http::{HeaderMap, HeaderValue, header};
use gate::*;
use keystead_fuzz::accepted;
use keystead_protocol::{Timestamp, text};
use keystead_sdk::service::GateKey;
use lists::{allow, clients, people};
use params::Params;

static SITE: LazyLock<site::Site> = LazyLock::new(|| "https://app.example".parse().unwrap());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    files(input);
    requests(input, &text);
    logins(input, &text);
    addresses_and_cookies(input, &text);
});

/// Whoever a file lists reaches the app unchanged, and no fault is unsafe to print.
fn files(input: &[u8]) {
    let (key, now) = (GateKey::new(&"k".repeat(32), "app.example").unwrap(), Timestamp::from_secs(1));
    let [allowed, listed] = [allow::parse(input), people::parse(input)];
    let decoded = keystead_edge::config::decode(input).to_ascii_lowercase();
    assert!(allowed.0.keys().all(|key| decoded.contains(&key.to_string())));
    for person in listed.0.values() {
        let signed = key.sign_person(person, now).into_iter();
        let headers = signed.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        assert_eq!(key.check_person(&headers, now).unwrap(), **person);
    }
    for fault in [allowed.1, listed.1, clients::parse(input).1].iter().flatten() {
        assert!(
            text::printable(&fault.text) == fault.text
                && (1..=decoded.lines().count() + 1).contains(&fault.line)
        );
    }
}

fn requests(input: &[u8], text: &str) {
    static CLIENTS: LazyLock<clients::Clients> = LazyLock::new(|| {
        let uris = "redirect-uris = ['https://app.example/cb', 'http://127.0.0.1/cb']";
        let file = format!(
            "[[client]]\nid = 'spa'\n{uris}\n[[client]]\nid = 'app'\n{uris}\nsecret = '{}'",
            text::to_base64url(&keystead_protocol::random::<32>())
        );
        clients::parse(file.as_bytes()).0
    });

    let params = accepted(Params::parse(input)).unwrap_or_default();
    assert!(Params::parse(params.query(&[]).as_bytes()).map_or(true, |again| again == params));
    for (header, form) in [(None, &params), (Some(input), &Params::default())] {
        assert!(
            accepted(client_auth::authenticate(&CLIENTS, header, form))
                .is_none_or(|client| client.id == "spa")
        );
    }
    if let Some(address) = CLIENTS.clients[0].redirect(text) {
        assert!(matches!(address.host_str(), Some("app.example" | "127.0.0.1")) && address.path() == "/cb");
    }
}

fn logins(input: &[u8], text: &str) {
    if let Some(login) = accepted(login::Login::parse_other(text)) {
        let (people, _) = people::parse(format!("[[person]]\nid = 'p'\n{}", login.line()).as_bytes());
        assert!(people.contains_key(&login));
    }
    let challenge = wallet_message::Challenge::new(&SITE, Timestamp::from_secs(1), Timestamp::from_secs(2));
    let (signature, address) = input.split_at(input.len().min(64));
    assert_eq!(challenge.verify(&String::from_utf8_lossy(address), signature), None);
}

fn addresses_and_cookies(input: &[u8], text: &str) {
    if let Some(site) = accepted(text.parse::<site::Site>()) {
        assert!(site.origin().parse::<site::Site>().is_ok_and(|again| again.domain() == site.domain()));
    }

    if let Some(rule) = accepted(format!("{text}=g").parse::<group_rule::GroupRule>()) {
        assert!(text.contains('=') || !rule.admits(text.trim().as_bytes(), &[]));
    }

    let address = url::Url::parse(SITE.return_address(text).as_str()).unwrap();
    assert_eq!(address.origin().ascii_serialization(), "https://app.example");
    assert!(!address.path().starts_with("//") && !address.path().starts_with("/_keystead/"));

    let cookies =
        |line: &[u8]| Some(HeaderMap::from_iter([(header::COOKIE, HeaderValue::from_bytes(line).ok()?)]));
    if let Some(headers) = cookies(input) {
        assert!(SITE.read(site::Cookie::Session, &headers).is_none() || text.contains("gate-session="));
        let passed_on = cookies(&site::app_cookies(&headers)).unwrap();
        assert_eq!(SITE.read(site::Cookie::Session, &passed_on), None);
    }
}
