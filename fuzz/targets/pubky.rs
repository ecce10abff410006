//! Pubky's formats.

#![no_main]

use std::{sync::LazyLock, time::Duration};

use crypto_secretbox::{KeyInit, XSalsa20Poly1305, aead::Aead};
use keystead_fuzz::{NOW, accepted, signing_input, stable, stable_json};
use keystead_protocol::{PublicKey, SealingSecret, Secret, SecretKey, Signer, pubky::*, text};

const ZERO: [u8; 32] = [0; 32];

static USER: LazyLock<SecretKey> = LazyLock::new(|| SecretKey::from_seed(&Secret::from_bytes(ZERO)));
static SEALING: LazyLock<SealingSecret> =
    LazyLock::new(|| SealingSecret::from_seed(&Secret::from_bytes(ZERO)));

/// A request for a token, a grant, a grant with keys, and a sealed grant.
static REQUESTS: LazyLock<[AuthRequest; 4]> = LazyLock::new(|| {
    let secret = Secret::from_bytes(ZERO);
    let grant = |channel: Channel, with_keys: bool| Form::Grant {
        client_id: "app".to_owned(),
        client_key: USER.public_key(),
        channel,
        with_keys,
    };
    let (shared, sealed) = (Channel::Secret(secret.clone()), Channel::Sealed(SEALING.sealing_key()));
    [Form::Token { secret }, grant(shared.clone(), false), grant(shared, true), grant(sealed, false)]
        .map(|form| AuthRequest::new("/:rwe".parse().unwrap(), "http://localhost/i".parse().unwrap(), form))
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    stable::<Address>(&text);
    if let Some(link) = accepted(text.parse::<Link>()) {
        assert!(Link::has_scheme(&text));
        assert!(accepted(link.to_link()).is_none_or(|written| written.parse() == Ok(link)));
    }
    binary(input);
    recovery_file(input);
    grants(input, &text);
    approvals(input);
});

fn binary(input: &[u8]) {
    if let Some(token) = accepted(Token::from_bytes(input)) {
        assert_eq!(*token.to_bytes(), input);
        accepted(token.verify("app", Duration::from_secs(60), NOW));
    }
    if let Some(record) = accepted(SessionRecord::from_bytes(input)) {
        assert_eq!(SessionRecord::from_bytes(&record.to_bytes()), Ok(record));
    }
}

fn recovery_file(input: &[u8]) {
    // A box of the right length is left out: it would spend the run in Argon2.
    let body = input.splitn(2, |byte| *byte == b'\n').nth(1).unwrap_or_default();
    if !(body.trim_ascii_end().len()..=body.len()).contains(&72) {
        assert!(accepted(open_recovery_file(input, "passphrase")).is_none());
    }
}

fn grants(input: &[u8], text: &str) {
    if let Some(grant) = accepted(text.parse::<SignedGrant>()) {
        assert!(text.contains(grant.as_str()));
    }
    if input.starts_with(b"{") {
        accepted(signed("pubky-grant", input).parse::<SignedGrant>());
    }
    if let Some(proof) = stable_json::<GrantProof>(input) {
        let audience = PublicKey::from_bytes(ZERO);
        accepted(proof.verify(&audience, NOW));
        accepted(proof.verify_logout(&audience, NOW));
    }
    stable_json::<EncryptionKey>(input);
    stable_json::<GrantSessionReply>(input);
    stable_json::<GrantRow>(input);
}

/// The input as an inbox message, and as what one decrypts to.
fn approvals(input: &[u8]) {
    let [token, grant, keyed, sealed] = &*REQUESTS;
    accepted(sealed.open(input, Some(&SEALING), NOW));
    assert!(accepted(token.open(input, None, NOW)).is_none());
    let message = boxed(input);
    accepted(token.open(&message, None, NOW));
    accepted(grant.open(&message, None, NOW));
    if input.starts_with(b"{") {
        accepted(keyed.open(&boxed(signed("pubky-grant-approval", input).as_bytes()), None, NOW));
    }
}

fn signed(kind: &str, claims: &[u8]) -> String {
    let input = signing_input(&format!(r#"{{"alg":"EdDSA","typ":"{kind}"}}"#), claims);
    format!("{input}.{}", text::to_base64url(Signer::sign(&*USER, input.as_bytes()).unwrap().as_bytes()))
}

fn boxed(plaintext: &[u8]) -> Vec<u8> {
    let nonce = [0; 24];
    [&nonce[..], &XSalsa20Poly1305::new(&ZERO.into()).encrypt(&nonce.into(), plaintext).unwrap()].concat()
}
