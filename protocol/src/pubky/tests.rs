use std::time::{Duration, SystemTime};

use data_encoding::HEXLOWER;
use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::{Value, json};

use super::*;
use crate::{
    Capabilities, GrantKind, PublicKey, SealingSecret, Secret, SecretKey, SecretText, Signer, Timestamp,
    VerifyError, text::to_base64url,
};

const NOW: Timestamp = Timestamp::from_secs(1_800_000_000);
const HOUR: Duration = Duration::from_secs(3600);

fn seed(byte: u8) -> Secret {
    Secret::from_bytes([byte; 32])
}

fn user() -> SecretKey {
    SecretKey::from_seed(&seed(0))
}

fn client() -> SecretKey {
    SecretKey::from_seed(&seed(1))
}

fn server() -> PublicKey {
    SecretKey::from_seed(&seed(2)).public_key()
}

fn sealing() -> SealingSecret {
    SealingSecret::from_seed(&seed(3))
}

fn caps(text: &str) -> Capabilities {
    text.parse().unwrap()
}

fn after(seconds: i64) -> Timestamp {
    Timestamp::from_secs(NOW.as_secs().strict_add_signed(seconds))
}

fn code<T: std::fmt::Debug>(result: Result<T, VerifyError>) -> &'static str {
    result.unwrap_err().code()
}

fn token(capabilities: &str) -> Token {
    Token::sign(&user(), &caps(capabilities), NOW.into()).unwrap()
}

fn jws_with(header: Value, claims: &Value, signer: &SecretKey) -> String {
    let input = [&header, claims].map(|part| to_base64url(part.to_string().as_bytes())).join(".");
    format!("{input}.{}", to_base64url(signer.sign(input.as_bytes()).unwrap().as_bytes()))
}

fn jws(typ: &str, claims: &Value, signer: &SecretKey) -> String {
    jws_with(json!({"alg": "EdDSA", "typ": typ}), claims, signer)
}

fn changed(mut claims: Value, changes: Value) -> Value {
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    claims
}

fn grant_claims(changes: Value) -> Value {
    let claims = json!({
        "iss": user().public_key(), "client_id": "app", "caps": ["/pub/app/:rw"], "cnf": client().public_key(),
        "jti": "id", "iat": NOW, "exp": after(300), "later": "ignored",
    });
    changed(claims, changes)
}

fn pop_claims(changes: Value) -> Value {
    changed(json!({"aud": server(), "gid": "id", "nonce": "n", "iat": NOW}), changes)
}

fn body(grant: String, pop: String) -> GrantProof {
    serde_json::from_value(json!({"grant": grant, "pop": pop})).unwrap()
}

fn proof(grant: Value, pop: Value) -> GrantProof {
    body(jws("pubky-grant", &grant_claims(grant), &user()), jws("pubky-pop", &pop_claims(pop), &client()))
}

fn request(capabilities: &str, form: Form) -> AuthRequest {
    AuthRequest::new(caps(capabilities), "http://127.0.0.1:1/inbox/".parse().unwrap(), form)
}

fn forms() -> [Form; 4] {
    let grant = |channel, with_keys| Form::Grant {
        client_id: "app".into(),
        client_key: client().public_key(),
        channel,
        with_keys,
    };
    let sealed = Channel::Sealed(sealing().sealing_key());
    [
        Form::Token { secret: seed(4) },
        grant(Channel::Secret(seed(4)), false),
        grant(sealed.clone(), false),
        grant(sealed, true),
    ]
}

#[test]
fn a_token_has_pubkys_layout() {
    let bytes = token("/:rw").to_bytes();
    assert_eq!(user().public_key().to_string(), "8pinxxgqs41n4aididenw5apqp1urfmzdztr8jt4abrkdn435ewo");
    assert_eq!(bytes.len(), 120);
    assert_eq!(&bytes[64..75], b"PUBKY:AUTH\0");
    assert_eq!(bytes[75..83], 1_800_000_000_000_000_u64.to_be_bytes());
    assert_eq!(&bytes[83..115], user().public_key().as_bytes());
    assert_eq!(&bytes[115..], b"\x04/:rw");
    assert_eq!(&bytes[..64], user().sign(&bytes[65..]).unwrap().as_bytes());

    let grant = Token::from_bytes(&bytes).unwrap().verify("app", HOUR, after(180)).unwrap();
    assert_eq!((grant.kind, grant.manage, grant.expires_at), (GrantKind::PubkyCookie, false, after(3780)));
}

#[test]
fn a_token_is_refused_when_stale_extended_or_too_narrow_to_sign_up() {
    for seconds in [-181, 181] {
        assert_eq!(code(token("/:rw").verify("", HOUR, after(seconds))), "clock_skew");
    }
    let mut bytes = token("/:rw").to_bytes().to_vec();
    bytes.push(0);
    let signature = user().sign(&bytes[65..]).unwrap();
    bytes[..64].copy_from_slice(signature.as_bytes());
    assert_eq!(code(Token::from_bytes(&bytes)), "malformed");
    assert_eq!(code(token("/pub/:rw").verify_signup("", HOUR, NOW)), "exceeds_authority");
}

#[test]
fn every_byte_of_a_token_counts() {
    let bytes = token("/pub/a/:r").to_bytes();
    for place in 0..bytes.len() {
        let mut altered = bytes.to_vec();
        altered[place] ^= 1;
        assert!(
            Token::from_bytes(&altered).and_then(|token| token.verify("", HOUR, NOW)).is_err(),
            "{place}"
        );
    }
}

#[test]
fn a_session_record_has_pubkys_layout() {
    let record = SessionRecord { user: server(), created_at: 300, capabilities: caps("/:rw,/a:r") };
    let bytes = [&[0][..], server().as_bytes(), b"\xac\x02\0\0\x02\x04/:rw\x04/a:r"].concat();
    assert_eq!(record.to_bytes(), bytes);
    assert_eq!(SessionRecord::from_bytes(&bytes), Ok(record));
    assert!(SessionRecord::from_bytes(&bytes[..bytes.len() - 1]).is_err());
}

#[test]
fn a_grant_with_its_proof_becomes_a_grant() {
    let grant = proof(json!({"exp": u64::MAX}), json!({})).verify(&server(), NOW).unwrap();
    assert_eq!((grant.owner, grant.id.as_str(), &*grant.app), (user().public_key(), "id", "app"));
    assert_eq!((grant.kind, grant.manage, grant.expires_at), (GrantKind::PubkyGrant, false, Timestamp::MAX));

    let signed = SignedGrant::sign(&user(), "app", client().public_key(), &caps("/a:r"), NOW, HOUR).unwrap();
    let [first, second] =
        [(); 2].map(|()| signed.prove(&client(), server(), NOW).unwrap().verify(&server(), NOW).unwrap());
    assert_eq!(first.credential, second.credential);
    assert_ne!(first.nonce, second.nonce);
}

#[test]
fn each_fault_in_a_grant_or_proof_is_refused() {
    let none = || json!({});
    let (grant, pop) = (grant_claims(none()), pop_claims(none()));
    let with_header = |header| body(jws_with(header, &grant, &user()), jws("pubky-pop", &pop, &client()));
    for (faulty, due) in [
        (proof(json!({"iss": server()}), none()), "bad_signature"),
        (proof(json!({"cnf": server()}), none()), "bad_signature"),
        (proof(json!({"exp": NOW}), none()), "expired"),
        (proof(json!({"client_id": ""}), none()), "malformed"),
        (proof(json!({"client_id": "pubky.signup"}), none()), "mismatch"),
        (proof(json!({"caps": ["/a/../b:r"]}), none()), "malformed"),
        (proof(json!({"jti": "a/b"}), none()), "malformed"),
        (proof(none(), json!({"aud": user().public_key()})), "wrong_audience"),
        (proof(none(), json!({"gid": "other"})), "mismatch"),
        (proof(none(), json!({"iat": after(181)})), "clock_skew"),
        (proof(none(), json!({"iat": after(-181)})), "clock_skew"),
        (with_header(json!({"alg": "none", "typ": "pubky-grant"})), "malformed"),
        (with_header(json!({"alg": "EdDSA", "typ": "pubky-pop"})), "malformed"),
        (with_header(json!({"alg": "EdDSA", "typ": "pubky-grant", "crit": ["x"]})), "malformed"),
        (with_header(json!(["EdDSA", "pubky-grant"])), "malformed"),
    ] {
        assert_eq!(code(faulty.verify(&server(), NOW)), due, "{}", json!(faulty));
    }
}

#[test]
fn only_a_brief_root_signup_grant_opens_an_account() {
    let own = GrantProof::for_signup(&user(), server(), NOW).unwrap();
    assert_eq!(own.verify_signup(&server(), NOW).unwrap().0, user().public_key());
    for (changes, due) in [
        (json!({"client_id": "app"}), "mismatch"),
        (json!({"exp": after(301)}), "mismatch"),
        (json!({"iat": after(181)}), "clock_skew"),
        (json!({"caps": ["/pub/:rw"]}), "exceeds_authority"),
    ] {
        let claims = changed(json!({"client_id": "pubky.signup", "caps": ["/:rw"]}), changes);
        assert_eq!(code(proof(claims, json!({})).verify_signup(&server(), NOW)), due);
    }
}

#[test]
fn an_expired_grant_can_still_log_out() {
    let logout = proof(json!({"exp": 1}), json!({})).verify_logout(&server(), NOW).unwrap();
    assert_eq!((logout.owner, logout.client_key), (user().public_key(), client().public_key()));
}

#[test]
fn encryption_keys_match_pubkys_vector_and_only_lead_downward() {
    let root = EncryptionKey::root(&Secret::from_bytes(std::array::from_fn(|i| i as u8)));
    let derive = |key: &EncryptionKey, path: &str| key.derive(&path.parse().unwrap());
    let app = derive(&root, "/pub/app/").unwrap();
    assert_eq!(
        HEXLOWER.encode(app.secret().expose()),
        "c0d46c55a46456fdc3c70a4aee94f5d27f2a4622341d9e56352d7a680cc0c8f8"
    );
    assert_eq!(derive(&app, "/pub/app/a/b"), derive(&root, "/pub/app/a/b"));
    assert_eq!(derive(&app, "/pub/"), None);
    let file = derive(&root, "/pub/app").unwrap();
    assert_ne!(file.secret(), app.secret());
    assert_eq!(derive(&file, "/pub/app/a"), None);
}

#[test]
fn each_form_is_approved_and_opened_within_its_request() {
    for form in forms() {
        let asked = request("/pub/app/:rw", form.clone());
        let approve = |by: &AuthRequest, given| by.approve(&user(), None, &caps(given), NOW.into(), HOUR);
        let open = |message: &[u8]| asked.open(message, Some(&sealing()), NOW);
        let mut message = approve(&asked, "/pub/app/a:r").unwrap();
        let given = match open(&message).unwrap() {
            Approval::Token(token) => token.capabilities().clone(),
            Approval::Grant { grant, .. } => grant.unverified().capabilities.clone(),
        };
        assert_eq!(given, caps("/pub/app/a:r"));
        *message.last_mut().unwrap() ^= 1;
        assert_eq!(code(open(&message)), "undecryptable");
        assert!(approve(&asked, "/pub/:r").is_err());
        assert_eq!(code(open(&approve(&request("/:rw", form), "/pub/:r").unwrap())), "exceeds_authority");
    }
}

#[test]
fn an_approval_carries_exactly_the_keys_of_its_scopes() {
    let [.., keyed] = forms();
    let asked = request("/pub/:e,/pub/app/:rwe", keyed);
    assert!(asked.approve(&user(), None, &asked.capabilities, NOW.into(), HOUR).is_err());
    let message = asked.approve(&user(), Some(&seed(0)), &asked.capabilities, NOW.into(), HOUR).unwrap();
    let Ok(Approval::Grant { grant, keys }) = asked.open(&message, Some(&sealing()), NOW) else { panic!() };
    assert_eq!(EncryptionKey::root(&seed(0)).derive(&"/pub/app/".parse().unwrap()).as_ref(), keys.last());

    let stray = json!({"scope": "/pub/app/", "secret": seed(9).to_text()});
    let other = jws("pubky-grant", &grant_claims(json!({"client_id": "other"})), &user());
    for (grant, keys, signer, due) in [
        (json!(grant), json!(keys), client(), "bad_signature"),
        (json!(grant), json!([keys[0]]), user(), "mismatch"),
        (json!(grant), json!([keys[0], stray]), user(), "mismatch"),
        (json!(other), json!([]), user(), "mismatch"),
    ] {
        let claims =
            json!({"version": "v1", "grant": grant, "encryption_keys": {"version": "v1", "keys": keys}});
        let message = asked.channel().seal(jws("pubky-grant-approval", &claims, &signer).as_bytes()).unwrap();
        assert_eq!(code(asked.open(&message, Some(&sealing()), NOW)), due);
    }
}

#[test]
fn links_are_read_as_pubky_writes_them_and_people_paste_them() {
    let secret = seed(4).to_text().expose().to_owned();
    let expected = Link::Auth(request("/pub/a b/:rw", Form::Token { secret: seed(4) }));
    for link in [
        format!("pubkyauth:///?caps=/pub/a%20b/:rw&relay=http://127.0.0.1:1/inbox/&secret={secret}"),
        format!(
            "\u{feff} \"PubkyRing://signin?caps=%2Fpub%2Fa+b%2F%3Arw&x=y&\r\nsecret={secret}&relay=http://127.0.0.1:1/inbox\"\n"
        ),
    ] {
        assert!(Link::has_scheme(&link));
        assert_eq!(link.parse(), Ok(expected.clone()));
    }
    let Link::Auth(request) = expected else { unreachable!() };
    let id = to_base64url(blake3::hash(&[4; 32]).as_bytes());
    assert_eq!(request.channel_url().as_str(), format!("http://127.0.0.1:1/inbox/{id}"));
}

#[test]
fn bad_links_are_refused_without_quoting_the_secret() {
    let (secret, key) = (seed(4).to_text().expose().to_owned(), server());
    let grant = format!("signin_grant?relay=http://a&cpk={key}");
    for (link, fault) in [
        (format!("other?secret={secret}"), "kind of request"),
        (format!("signin?relay=http://a&secret={secret}&secret={secret}"), "twice"),
        (format!("signup?relay=http://a&secret={secret}"), "hs is missing"),
        (format!("{grant}&cid=a&af=v2&epk={secret}"), "approval format"),
        (format!("{grant}&cid=a&af=v1&secret={secret}"), "needs epk"),
        (format!("{grant}&cid=a&epk={secret}&secret={secret}"), "both"),
        (format!("{grant}&cid=a&caps=/:e&epk={secret}"), "needs af=v1"),
        (format!("{grant}&cid=pubky.signup&secret={secret}"), "opening accounts"),
    ] {
        let error = format!("pubkyauth://{link}").parse::<Link>().unwrap_err().to_string();
        assert!(error.contains(fault) && !error.contains(&secret), "{error}");
    }
}

#[test]
fn a_recovery_file_opens_only_with_its_passphrase() {
    let file = seal_recovery_file(&seed(7), "päss").unwrap();
    assert_eq!((file.len(), &file[..19]), (91, &b"pubky.org/recovery\n"[..]));
    let older = [b"pkarr.org/recovery\r", &file[18..], b"\n"].concat();
    assert_eq!(open_recovery_file(&older, "päss"), Ok(seed(7)));
    let fault = |file: &[u8]| open_recovery_file(file, "pass").unwrap_err().to_string();
    assert!(fault(&file).contains("passphrase is wrong"));
    assert!(fault(&file[..90]).contains("wrong length"));
    assert!(fault(&file[1..]).contains("does not start"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(3),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn links_round_trip(name in "[a-z &=+%#?é]{1,12}", form in 0..4_usize, signs_up: bool) {
        let target = SignupTarget { homeserver: server(), code: Some(SecretText::new(name.clone())) };
        let mut asked = request(&format!("/pub/{name}/:rw"), forms()[form].clone());
        (asked.signup, asked.source) = (signs_up.then(|| target.clone()), Some(name));
        for link in [Link::Auth(asked), Link::DirectSignup(target), Link::SecretExport(seed(5))] {
            prop_assert_eq!(link.to_link().unwrap().parse(), Ok(link));
        }
    }

    #[test]
    fn addresses_round_trip(name in "[a-z _%#?é]{0,12}x") {
        let address = Address { owner: server(), path: format!("/pub/{name}").parse().unwrap() };
        for text in [address.to_string(), format!(" pubky{}/pub/{name}\n", server())] {
            prop_assert_eq!(text.parse(), Ok(address.clone()));
        }
    }

    #[test]
    fn junk_is_refused(junk in proptest::collection::vec(any::<u8>(), 0..200)) {
        let text = String::from_utf8_lossy(&junk);
        prop_assert!(Token::from_bytes(&junk).is_err() && SessionRecord::from_bytes(&junk).is_err());
        prop_assert!(text.parse::<SignedGrant>().is_err() && text.parse::<Address>().is_err());
        let link = format!("pubkyauth://signin_grant?{text}");
        prop_assert!(link.parse::<Link>().is_err());
        for asked in forms().map(|form| request("", form)) {
            let message = asked.channel().seal(&junk).unwrap();
            prop_assert!(asked.open(&message, Some(&sealing()), SystemTime::UNIX_EPOCH.into()).is_err());
        }
    }
}
