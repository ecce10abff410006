//! Each reason to refuse a JWT, from a token that is good in every other way.

use keystead_protocol::{MandateSubject, SecretKey, SharedAccess, Timestamp, text::from_base64url};
use keystead_sdk::service::Verifier;
use serde_json::{Value, json};

use crate::{
    issuer::{Draft, Issuer, SERVICE, compact},
    support::Time,
};

async fn trusted() -> (Time, Issuer, Verifier) {
    let time = Time::new();
    let issuer = Issuer::start(&time).await;
    let verifier = time.client().verifier(SERVICE).trust(&issuer.url).build().unwrap();
    (time, issuer, verifier)
}

pub(crate) async fn verdict(verifier: &Verifier, token: &str) -> &'static str {
    verifier.verify(token, Some("read")).await.map_or_else(|refusal| refusal.code(), |_| "ok")
}

fn shift(time: &mut Value, seconds: i64) {
    *time = (time.as_i64().unwrap() + seconds).into();
}

macro_rules! cases {
    ($($name:ident: $code:literal, $change:expr;)*) => {$(
        #[tokio::test]
        async fn $name() {
            let (_, issuer, verifier) = trusted().await;
            let (mut draft, change): (_, fn(&mut Draft)) = (issuer.draft(), $change);
            change(&mut draft);
            assert_eq!(verdict(&verifier, &draft.sign()).await, $code);
        }
    )*};
}

cases! {
    untouched: "ok", |_| {};
    unknown_claim: "ok", |d| d.claims["later"] = json!([1]);
    longest_life: "ok", |d| shift(&mut d.claims["exp"], 240);
    issuer_a_minute_ahead: "ok", |d| ["iat", "exp"].iter().for_each(|time| shift(&mut d.claims[time], 60));
    own_method: "ok", |d| d.claims["method"] = "read".into();

    algorithm_none: "wrong_algorithm", |d| d.header["alg"] = "none".into();
    algorithm_hmac: "wrong_algorithm", |d| d.header["alg"] = "HS256".into();
    plain_jwt: "wrong_type", |d| d.header["typ"] = "JWT".into();
    no_type: "wrong_type", |d| d.header["typ"] = Value::Null;
    critical_extension: "malformed", |d| d.header["crit"] = json!(["b64"]);
    no_key_id: "malformed", |d| d.header["kid"] = Value::Null;
    no_expiry: "malformed", |d| d.claims["exp"] = Value::Null;
    several_audiences: "malformed", |d| d.claims["aud"] = json!([SERVICE, "bank.example"]);
    oversized: "malformed", |d| d.claims["jti"] = "x".repeat(40_000).into();
    other_issuer: "untrusted_issuer", |d| d.claims["iss"] = format!("{}/x", d.mandate.homeserver.url).into();
    unlisted_key: "unknown_key", |d| d.key = SecretKey::generate();
    signed_by_another_key: "bad_signature", |d| {
        d.header["kid"] = json!(std::mem::replace(&mut d.key, SecretKey::generate()).public_key());
    };
    other_audience: "wrong_audience", |d| d.claims["aud"] = "search.example:8443".into();
    at_its_expiry: "expired", |d| shift(&mut d.claims["exp"], -60);
    from_the_future: "not_yet_valid", |d| ["iat", "exp"].iter().for_each(|time| shift(&mut d.claims[time], 61));
    before_its_nbf: "not_yet_valid", |d| d.claims["nbf"] = json!(Timestamp::MAX);
    long_lived: "too_long_lived", |d| shift(&mut d.claims["exp"], 241);
    other_method: "wrong_method", |d| d.claims["method"] = "READ".into();
    no_mandate: "mandate_missing", |d| d.claims["mandate"] = Value::Null;
    unreadable_mandate: "mandate_invalid", |d| d.claims["mandate"] = "AAAA".into();
    mandate_signed_by_the_homeserver: "mandate_invalid", |d| d.user = d.key.clone();
    expired_mandate: "mandate_expired", |d| d.mandate.expires_at = Timestamp::from_secs(1);
    mandate_of_another_user: "mandate_other_user", |d| d.claims["sub"] = json!(d.key.public_key());
    mandate_for_another_app: "mandate_other_app", |d| d.claims["client_id"] = "mail.example".into();
    mandate_for_another_service: "mandate_other_service", |d| {
        d.mandate.subject = MandateSubject::Service("bank.example".parse().unwrap());
    };
    mandate_for_folders: "mandate_other_service", |d| {
        let capabilities = "/priv/:r".parse().unwrap();
        d.mandate.subject = MandateSubject::Folders(SharedAccess { owner: d.mandate.user, capabilities });
    };
}

#[tokio::test]
async fn a_trusted_homeserver_cannot_speak_for_a_user_that_another_hosts() {
    let (time, home, _) = trusted().await;
    let rogue = Issuer::start(&time).await;
    let verifier = time.client().verifier(SERVICE).trust(&home.url).trust(&rogue.url).build().unwrap();
    assert_eq!(verdict(&verifier, &home.token()).await, "ok");
    assert_eq!(verdict(&verifier, &rogue.token()).await, "ok");

    let mut in_its_own_name = Draft { key: rogue.key.clone(), ..home.draft() };
    in_its_own_name.claims["iss"] = rogue.url.clone().into();
    assert_eq!(verdict(&verifier, &in_its_own_name.sign()).await, "not_hosted");
    assert_eq!(verdict(&verifier, &home.token_by(rogue.key)).await, "unknown_key");
}

#[tokio::test]
async fn an_untrusted_issuer_and_a_key_that_a_token_points_to_are_never_fetched() {
    let (time, home, verifier) = trusted().await;
    let stranger = Issuer::start(&time).await;
    assert_eq!(verdict(&verifier, &stranger.token()).await, "untrusted_issuer");

    let mut draft = Draft { key: stranger.key.clone(), ..home.draft() };
    draft.header["jku"] = format!("{}/.well-known/jwks.json", stranger.url).into();
    draft.header["jwk"] = stranger.jwk();
    assert_eq!(verdict(&verifier, &draft.sign()).await, "unknown_key");
    assert_eq!(stranger.served().fetches, 0);
}

#[tokio::test]
async fn a_bound_token_needs_its_method_and_a_service_can_insist_on_one() {
    let (time, issuer, lenient) = trusted().await;
    let mut bound = issuer.draft();
    bound.claims["method"] = "read".into();
    let bound = bound.sign();
    assert_eq!(lenient.verify(&bound, None).await.unwrap_err().code(), "wrong_method");
    assert_eq!(lenient.verify(&issuer.token(), None).await.unwrap().method(), None);

    let strict = time.client().verifier(SERVICE).trust(&issuer.url).require_method().build().unwrap();
    assert_eq!(verdict(&strict, &bound).await, "ok");
    assert_eq!(verdict(&strict, &issuer.token()).await, "method_required");
}

#[tokio::test]
async fn only_the_exact_text_of_a_token_passes() {
    let (_, issuer, verifier) = trusted().await;
    let token = issuer.token();
    assert_eq!(verdict(&verifier, &format!("\u{feff} {token}\r\n")).await, "ok");
    assert_eq!(verdict(&verifier, " ").await, "unauthenticated");

    let part =
        |index| String::from_utf8(from_base64url(token.split('.').nth(index).unwrap()).unwrap()).unwrap();
    let repeated_claim =
        compact(&part(0), &part(1).replacen('{', r#"{"aud":"bank.example","#, 1), &issuer.key);
    let list = json!(["EdDSA", "keystead+jwt", issuer.key.public_key(), null]).to_string();
    let header_as_list = compact(&list, &part(1), &issuer.key);
    for text in ["é.é.é", "..", &format!("{token}."), &format!("{token}=="), &repeated_claim, &header_as_list]
    {
        assert_eq!(verdict(&verifier, text).await, "malformed", "{text}");
    }
    for at in 0..token.len() {
        let (head, tail) = token.split_at(at);
        let changed = format!("{head}{}{}", if tail.starts_with('A') { 'B' } else { 'A' }, &tail[1..]);
        assert_ne!(verdict(&verifier, &changed).await, "ok", "changed at {at}");
        assert_ne!(verdict(&verifier, head).await, "ok", "cut at {at}");
    }
}
