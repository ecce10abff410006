//! Sizes, one-time values, and what a writer refuses to make.

use keystead_protocol::*;

use crate::support::{key, request, usual};

fn many(folder: &str, count: usize) -> Capabilities {
    (0..count).map(|n| format!("/{folder}/{n}:r,")).collect::<String>().parse().unwrap()
}

fn token(capabilities: Capabilities) -> AuthToken {
    AuthToken { capabilities, ..usual("exchange") }
}

fn approval(token: AuthToken) -> Answer {
    let (token, homeserver) = (Signed::new(token, &key("user")), "https://home.example.com".parse().unwrap());
    Answer { verdict: Verdict::Approved { token, homeserver }, code: None }
}

#[test]
fn a_usual_approval_is_small_and_the_size_of_a_denial() {
    let size = |answer: Answer| answer.seal(&request("usual")).unwrap().len();
    assert_eq!(size(approval(usual("exchange"))), 561);
    assert_eq!(size(Answer { verdict: Verdict::Denied, code: None }), 561);
}

#[test]
fn an_oversized_message_is_neither_signed_nor_read() {
    let large = token(many(&"a".repeat(255), 64));
    assert!(Signed::sign(large.clone(), &key("user")).unwrap_err().to_string().contains("16 KiB"));
    let bytes = Signed::new(large, &key("user")).to_bytes();
    assert_eq!(Signed::<AuthToken>::from_bytes(&bytes).unwrap_err().code(), "malformed");
}

#[test]
fn what_is_sealed_fits_an_inbox() {
    let seal = |length| approval(token(many(&"a".repeat(length), 64))).seal(&request("usual"));
    assert!((15 * 1024..=16 * 1024).contains(&seal(234).unwrap().len()));
    assert!(seal(242).unwrap_err().to_string().contains("too large"));
}

#[test]
fn nothing_is_sealed_to_a_small_order_key() {
    let mut request = request("usual");
    request.sealing_key = text::to_base64url(&[0; 32]).parse().unwrap();
    assert!(approval(usual("exchange")).seal(&request).is_err());
}

#[test]
fn a_union_too_long_to_write_is_refused() {
    assert_eq!(many("a", 64).union(&many("a", 64)), Ok(many("a", 64)));
    assert!(many("a", 64).union(&many("b", 1)).is_err());
}

#[test]
fn no_link_is_written_that_would_be_read_differently() {
    let changes: [fn(&mut Request); 4] = [
        |request| request.message = Some(String::new()),
        |request| request.capabilities = many(&"a".repeat(100), 64),
        |request| request.shared[1].owner = request.shared[0].owner,
        |request| request.shared[0].capabilities = Capabilities::default(),
    ];
    for change in changes {
        let mut request = request("every part");
        change(&mut request);
        assert!(request.to_link().is_err(), "{request:?}");
    }
}

#[test]
fn a_nonce_belongs_to_its_signer() {
    let spend = |signer: &str, nonce| {
        let (body, signer) = (Proof { nonce, ..usual("proof") }, key(signer));
        let proof = Signed::new(body.clone(), &signer);
        *proof
            .verify(&signer.public_key(), &body.audience, body.operation, &body.subject, body.issued_at)
            .unwrap()
            .id()
    };
    assert_eq!(spend("client", [1; 16]), spend("client", [1; 16]));
    assert_ne!(spend("client", [1; 16]), spend("client", [2; 16]));
    assert_ne!(spend("client", [1; 16]), spend("stranger", [1; 16]));
}

#[test]
fn a_typed_code_matches_only_its_digits() {
    let code = TypedCode::try_from(SecretText::new("012345")).unwrap();
    assert!(["012345", " 012 345\r\n", "012-345"].iter().all(|typed| code.matches(typed)));
    assert!(!["", "12345", "012346", "0123456"].iter().any(|typed| code.matches(typed)));
    assert!((0..100).all(|_| TypedCode::try_from(SecretText::new(TypedCode::generate().expose())).is_ok()));
}

#[test]
fn the_latest_time_can_be_shown_and_added_to() {
    assert_eq!(
        Timestamp::from_secs(u64::MAX).plus(std::time::Duration::MAX).to_string(),
        "9999-12-31T23:59:59Z"
    );
}

#[test]
fn loopback_is_its_addresses_in_any_spelling_and_the_names_under_localhost() {
    for (hosts, is_loopback) in [
        ("127.0.0.1 127.9.9.9 2130706433 [::1] [::ffff:127.0.0.1] localhost LOCALHOST. a.b.localhost", true),
        (
            "localhost.example.com notlocalhost 127.0.0.1.example.com 0.0.0.0 [::] [::127.0.0.1] [::ffff:10.0.0.1]",
            false,
        ),
        ("[64:ff9b::7f00:1] [2002:7f00:1::]", false),
    ] {
        for host in hosts.split(' ') {
            assert_eq!(
                format!("http://{host}:1").parse::<ServerUrl>().unwrap().is_loopback(),
                is_loopback,
                "{host}"
            );
        }
    }
}
