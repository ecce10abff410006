//! What the SDK reads from servers, users, saved state and `ssh-agent`.

#![no_main]

use std::{
    io::{Read, Write},
    os::unix::net::UnixListener,
    path::PathBuf,
    sync::{LazyLock, Mutex},
};

use axum::http::{HeaderMap, HeaderValue};
use keystead_fuzz::{NOW, accepted, signing_input};
use keystead_sdk::{
    AppKey, Client, Discovery, PublicKey, ShareLink, fuzzing,
    protocol::{Signer, text},
    service::GateKey,
    signer::{Link, SshAgentKey},
};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    fuzzing::event_stream(input);
    fuzzing::published(input);
    fuzzing::jwt(&text);
    let claims = signing_input(r#"{"alg":"EdDSA","typ":"keystead+jwt","kid":"1"}"#, input);
    fuzzing::jwt(&format!("{claims}.{}", "A".repeat(86)));
    pasted(&text);
    saved(|_| text.to_string());
    saved(|kind| format!("keystead-{kind}-v1.{}", text::to_base64url(input)));
    gate_headers(input);
    ssh_agent(input);
});

fn pasted(input: &str) {
    accepted(input.parse::<Discovery>());
    accepted(input.parse::<Link>());
    if let Some(link) = accepted(input.parse::<ShareLink>()) {
        assert!(link.folder().is_folder());
        assert_eq!(link.homeserver().as_str().parse().as_ref(), Ok(link.homeserver()));
    }
}

/// Resuming contacts nobody: a session waits to be used, and a sign-in to be awaited.
fn saved(state: impl Fn(&str) -> String) {
    static CLIENT: LazyLock<Client> = LazyLock::new(|| Client::builder().build().unwrap());

    if let Some(key) = accepted(AppKey::restore(&state("app-key"))) {
        assert_eq!(AppKey::restore(key.save().expose()).unwrap().save(), key.save());
    }
    if let Some(session) = accepted(CLIENT.resume_session(&state("session"))) {
        assert_eq!(CLIENT.resume_session(session.save().expose()).unwrap().save(), session.save());
    }
    if let Some(sign_in) = accepted(CLIENT.resume_sign_in(&state("sign-in"))) {
        assert_eq!(CLIENT.resume_sign_in(sign_in.save().expose()).unwrap().save(), sign_in.save());
    }
}

/// With any one header replaced by another value, the gate's signature fails.
fn gate_headers(input: &[u8]) {
    static KEY: LazyLock<GateKey> = LazyLock::new(|| GateKey::new(&"k".repeat(32), "localhost").unwrap());
    static GENUINE: LazyLock<HeaderMap> = LazyLock::new(|| {
        let signed = KEY.sign(PublicKey::from_bytes([0; 32]), NOW).into_iter();
        signed.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    });

    let Ok(value) = HeaderValue::from_bytes(input) else { return };
    for (name, genuine) in &*GENUINE {
        let mut headers = GENUINE.clone();
        headers.insert(name, value.clone());
        assert_eq!(KEY.check(&headers, NOW).is_ok(), value == genuine);
    }
}

/// Lists keys and asks for a signature, at an agent whose every reply is `input`.
fn ssh_agent(input: &[u8]) {
    static REPLY: Mutex<Vec<u8>> = Mutex::new(Vec::new());
    static KEY: Mutex<Option<SshAgentKey>> = Mutex::new(None);
    static SOCKET: LazyLock<PathBuf> = LazyLock::new(|| {
        let path = tempfile::tempdir().unwrap().keep().join("agent");
        let listener = UnixListener::bind(&path).unwrap();
        std::thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let mut length = [0; 4];
                client.read_exact(&mut length).unwrap();
                client.read_exact(&mut vec![0; u32::from_be_bytes(length) as usize]).unwrap();
                let reply = REPLY.lock().unwrap().clone();
                client.write_all(&[&(reply.len() as u32).to_be_bytes(), &reply[..]].concat()).unwrap();
            }
        });
        path
    });

    // A round trip is slow, and any other kind of reply is refused at its first byte.
    if !matches!(input, [] | [11..=15, ..]) {
        return;
    }
    *REPLY.lock().unwrap() = input.to_vec();
    let mut known = KEY.lock().unwrap();
    for key in accepted(SshAgentKey::list(&*SOCKET)).unwrap_or_default() {
        assert!(input.windows(32).any(|bytes| bytes == key.public_key().as_bytes()));
        assert_eq!(key.comment(), text::printable(key.comment()));
        known.get_or_insert(key);
    }
    assert!(known.as_ref().is_none_or(|key| key.sign(b"message").is_err()));
}
