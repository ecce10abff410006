//! The native formats.

#![no_main]

use std::sync::LazyLock;

use keystead_fuzz::{NOW, accepted, stable};
use keystead_protocol::*;

/// The request that the sealed vectors answer, and its sealing secret.
static ASKED: LazyLock<(Request, SealingSecret)> = LazyLock::new(|| {
    let vectors: serde_json::Value =
        serde_json::from_str(include_str!("../../protocol/vectors/sealed.json")).unwrap();
    let member = |name: &str| vectors["answers"][0][name].as_str().unwrap();
    (member("link").parse().unwrap(), SealingSecret::from_seed(&member("sealing_seed").parse().unwrap()))
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    names(&text);
    paths(&text);
    link(&text);
    messages(input);
    if let Some(manifest) = accepted(Manifest::from_json(input)) {
        assert_eq!(Manifest::from_json(&serde_json::to_vec(&manifest).unwrap()), Ok(manifest));
    }
});

fn names(input: &str) {
    stable::<PublicKey>(input);
    stable::<Digest>(input);
    stable::<GrantId>(input);
    stable::<SealingKey>(input);
    stable::<Domain>(input);
    stable::<ServerUrl>(input);
    stable::<Capability>(input);
    stable::<Capabilities>(input);
    stable::<Signed<AuthToken>>(input);
    if let Some(secret) = accepted(input.parse::<Secret>()) {
        assert_eq!(secret.to_text().expose(), text::trim(input));
    }
    if let Ok(code) = TypedCode::try_from(SecretText::new(input)) {
        assert!(code.matches(input));
    }
    let shown = text::printable(input);
    assert!(!shown.contains(char::is_control) && text::printable(&shown) == shown);
}

fn paths(input: &str) {
    let folder: StoragePath = "/pub/notes/".parse().unwrap();
    let joined = accepted(folder.join(input)).inspect(|path| assert!(folder.covers(path)));
    for path in [stable(input), accepted(StoragePath::from_url_path(input)), joined].into_iter().flatten() {
        assert!(!path.as_str().contains("//") && !path.as_str().split('/').any(|name| name == ".."));
        assert_eq!(StoragePath::from_url_path(&path.to_url_path()), Ok(path));
    }
}

fn link(input: &str) {
    let Some(request) = accepted(input.parse::<Request>()) else { return };
    accepted(request.check_live(NOW));
    accepted(request.signer());
    // Escaping can take a link over the limit on its length.
    if let Some(link) = accepted(request.to_link()) {
        assert_eq!(link.parse(), Ok(request));
    }
}

fn messages(input: &[u8]) {
    let (request, sealing) = &*ASKED;
    if let Some(token) = message::<AuthToken>(input) {
        accepted(token.verify_answers(request, NOW));
    }
    if let Some(certificate) = message::<DeviceCertificate>(input) {
        accepted(certificate.verify_answers(request, NOW));
    }
    if let Some(mandate) = message::<Mandate>(input) {
        accepted(mandate.verify(NOW));
    }
    message::<Assertion>(input);
    message::<DeviceStatus>(input);
    message::<Location>(input);
    message::<Outcome>(input);
    message::<Proof>(input);
    message::<Receipt>(input);
    message::<Signup>(input);
    message::<Voucher>(input);
    accepted(Answer::open(input, request, sealing));
    accepted(Outcome::open(input, request));
}

/// A message has one encoding, and its JSON form holds the same fields.
fn message<T: Message + PartialEq + std::fmt::Debug>(input: &[u8]) -> Option<Signed<T>> {
    let message = accepted(Signed::<T>::from_bytes(input))?;
    assert_eq!(message.to_bytes(), input);
    let fields = serde_json::to_vec(message.unverified()).unwrap();
    assert_eq!(&serde_json::from_slice::<T>(&fields).unwrap(), message.unverified());
    Some(message)
}
