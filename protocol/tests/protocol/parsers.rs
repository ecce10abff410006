//! No input panics a parser, what parses has one stable form, and no error is unsafe to print.

use std::{
    fmt::{Debug, Display},
    str::FromStr,
    sync::LazyLock,
};

use keystead_protocol::{
    text::{from_base64url, printable},
    *,
};
use proptest::{prelude::*, sample::Index};
use serde_json::Value;

use crate::support::{cases, file, get, key, named, request, seeded, text};

static MESSAGES: LazyLock<Value> = LazyLock::new(|| file("messages"));

const AWKWARD: &str = "([/.:,%&=?#+@\\\\ \"\n\x1b\u{202e}\u{feff}\u{3002}éßarw0-]|%2[eEfF5]|xn--|\\PC){0,4}";

/// One `member` of the vectors in `list`, with up to two characters replaced by awkward ones.
fn near(list: &Value, member: &str) -> impl Strategy<Value = String> + use<> {
    let samples: Vec<String> = cases(list).iter().map(|case| get(case, member)).collect();
    (prop::sample::select(samples), any::<Index>(), 0..3usize, AWKWARD).prop_map(
        |(sample, at, cut, insert)| {
            let at = at.index(sample.chars().count() + 1);
            sample.chars().take(at).chain(insert.chars()).chain(sample.chars().skip(at + cut)).collect()
        },
    )
}

fn name(list: &str) -> impl Strategy<Value = String> + use<> {
    near(&file("names")[list], "input")
}

fn assert_safe(fault: &impl Display) {
    let message = fault.to_string();
    assert!(message == printable(&message) && message.len() < 4096, "{message:?}");
}

fn assert_stable<T: FromStr<Err = ParseError> + Display + Debug + PartialEq>(input: &str) {
    match input.parse::<T>() {
        Ok(value) => assert_eq!(value.to_string().parse(), Ok(value)),
        Err(fault) => assert_safe(&fault),
    }
}

/// A changed message either does not parse, or is another message with exactly those bytes.
fn assert_one_encoding<T: Message>(check: &str, pick: Index, at: Index, cut: usize, insert: &[u8]) {
    let original = from_base64url(text(pick.get(cases(&MESSAGES[check])), "message")).unwrap();
    let (mut bytes, at) = (original.clone(), at.index(original.len() + 1));
    bytes.splice(at..(at + cut).min(original.len()), insert.iter().copied());
    match Signed::<T>::from_bytes(&bytes) {
        Ok(message) => {
            let again = Signed::<T>::new(
                serde_json::from_value(serde_json::json!(message.unverified())).unwrap(),
                &key("zero"),
            );
            assert_eq!((message.to_bytes(), message.digest()), (bytes, again.digest()));
        }
        Err(fault) => assert_safe(&fault),
    }
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn keys_and_ids(key in name("key"), id in name("grant_id"), hash in near(&MESSAGES["proof"], "subject")) {
        assert_stable::<PublicKey>(&key);
        assert_stable::<GrantId>(&id);
        assert_stable::<Digest>(&hash);
        assert_stable::<SealingKey>(&hash);
    }

    #[test]
    fn paths(input in prop_oneof![name("path"), name("url_path")]) {
        assert_stable::<StoragePath>(&input);
        for path in [input.parse(), StoragePath::from_url_path(&input)].into_iter().flatten() {
            prop_assert!(!path.as_str().contains("//") && !path.as_str().split('/').any(|part| part == ".."));
            prop_assert_eq!(StoragePath::from_url_path(&path.to_url_path()), Ok(path));
        }
    }

    #[test]
    fn joining_never_leaves_a_folder(relative in AWKWARD) {
        let folder: StoragePath = "/pub/notes/".parse().unwrap();
        if let Ok(path) = folder.join(&relative) {
            prop_assert!(folder.covers(&StoragePath::from_url_path(&path.to_url_path()).unwrap()));
        }
    }

    #[test]
    fn capabilities_domains_and_urls(list in name("capabilities"), domain in name("domain"), url in name("server_url")) {
        assert_stable::<Capabilities>(&list);
        assert_stable::<Domain>(&domain);
        assert_stable::<ServerUrl>(&url);
    }

    #[test]
    fn links(input in near(&file("links"), "link")) {
        match input.parse::<Request>() {
            Ok(request) => prop_assert_eq!(request.to_link().unwrap().parse(), Ok(request)),
            Err(fault) => {
                assert_safe(&fault);
                prop_assert!(!fault.to_string().contains("ICAgICAg"), "the secret is in: {}", fault);
            }
        }
    }

    #[test]
    fn manifests(input in near(&file("manifests"), "manifest")) {
        match Manifest::from_json(input.as_bytes()) {
            Ok(manifest) => prop_assert_eq!(Manifest::from_json(&serde_json::to_vec(&manifest).unwrap()), Ok(manifest)),
            Err(fault) => assert_safe(&fault),
        }
    }

    #[test]
    fn signed_messages(pick: Index, at: Index, cut in 0..3usize, insert in prop::collection::vec(any::<u8>(), 0..3)) {
        assert_one_encoding::<AuthToken>("exchange", pick, at, cut, &insert);
        assert_one_encoding::<Proof>("proof", pick, at, cut, &insert);
        assert_one_encoding::<Receipt>("receipt", pick, at, cut, &insert);
        assert_one_encoding::<Signup>("signup", pick, at, cut, &insert);
        assert_one_encoding::<DeviceCertificate>("certificate", pick, at, cut, &insert);
        assert_one_encoding::<DeviceStatus>("status", pick, at, cut, &insert);
        assert_one_encoding::<Assertion>("assertion", pick, at, cut, &insert);
        assert_one_encoding::<Mandate>("mandate", pick, at, cut, &insert);
        assert_one_encoding::<Voucher>("voucher", pick, at, cut, &insert);
    }
}

#[test]
fn no_changed_byte_of_a_token_passes() {
    let case = named(&MESSAGES["exchange"], "by a device, with a mandate");
    let original = from_base64url(text(&case, "message")).unwrap();
    let (client, audience, now) = (key("client"), get(&case, "audience"), get(&case, "now"));
    let exchange = |bytes: &[u8]| {
        let token = Signed::<AuthToken>::from_bytes(bytes)?;
        let proof = Signed::new(Proof::new(audience, Operation::Exchange, token.digest(), now), &client);
        token.verify(&proof, &audience, now)
    };
    exchange(&original).unwrap();
    for at in 0..original.len() {
        let mut bytes = original.clone();
        bytes[at] ^= 1 << (at % 8);
        assert!(exchange(&bytes).is_err(), "byte {at}");
    }
}

#[test]
fn nothing_cut_short_is_read() {
    let link = request("every part").to_link().unwrap();
    assert!((0..link.len()).all(|end| link[..end].parse::<Request>().is_err()));

    let (request, secret) = (request("usual"), SealingSecret::from_seed(&Secret::from_bytes([0x10; 32])));
    let answer = Answer { verdict: Verdict::Denied, code: None }.seal(&request).unwrap();
    let outcome = Outcome::seal(&request, Ending::Completed, &answer, &key("client"));
    assert!(
        (0..=answer.len())
            .all(|end| Answer::open(&answer[..end], &request, &secret).is_ok() == (end == answer.len()))
    );
    assert!(
        (0..=outcome.len())
            .all(|end| Outcome::open(&outcome[..end], &request).is_ok() == (end == outcome.len()))
    );
}
