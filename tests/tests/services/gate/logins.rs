//! The logins other than by key, with a provider and a wallet that can be made to misbehave.

use std::sync::{Arc, Mutex};

use axum::{Json, Router, extract::State, http::Uri};
use keystead_protocol::{SecretKey, Signer, text::to_base64url};
use keystead_tests::Server;
use reqwest::{Response, Url};
use serde_json::{Value, json};

use super::support::{Browser, Gate, Pairs, SITE, clients, encoded, location, p1, param, part};
use crate::support::{now, serve};

/// Answers each path with the JSON that it holds under that name.
struct Upstream {
    url: String,
    replies: Arc<Mutex<Value>>,
    key: SecretKey,
}

impl Upstream {
    /// Lists it at `gate` as both `corp` and `twin`.
    async fn start(gate: &Gate) -> Self {
        let (replies, key) = (Arc::<Mutex<Value>>::default(), SecretKey::generate());
        let reply = async |State(replies): State<Arc<Mutex<Value>>>, uri: Uri| {
            Json(replies.lock().unwrap()[uri.path().rsplit('/').next().unwrap()].clone())
        };
        let url = serve(Router::new().fallback(reply).with_state(replies.clone())).await;
        *replies.lock().unwrap() = json!({
            "openid-configuration": {
                "issuer": url, "authorization_endpoint": format!("{url}/auth"), "token_endpoint": format!("{url}/token"),
                "jwks_uri": format!("{url}/jwks"), "response_types_supported": ["code"],
                "subject_types_supported": ["public"], "id_token_signing_alg_values_supported": ["EdDSA"],
            },
            "jwks": { "keys": [{ "kty": "OKP", "crv": "Ed25519", "x": to_base64url(key.public_key().as_bytes()) }] },
        });
        let entry =
            |id| format!("[[provider]]\nid = '{id}'\nissuer = '{url}'\nclient-id = 'gate'\nsecret = 's'\n");
        gate.write("clients", &clients(&(entry("corp") + &entry("twin"))));
        gate.write("people", &p1(&format!("{}\nlogins = ['corp:12345']", gate.key_line())));
        Self { url, replies, key }
    }

    /// Starts a trip, and readies an ID token for it with `changes`. Returns where the browser was sent.
    async fn begin(&self, browser: &mut Browser<'_>, fresh: bool, changes: Value, key: &SecretKey) -> Url {
        let wish = wish(fresh);
        let address: Url =
            browser.post("login/corp", &wish).await["address"].as_str().unwrap().parse().unwrap();
        let mut claims = json!({
            "iss": self.url, "aud": "gate", "sub": "12345", "nonce": param(&address, "nonce"),
            "iat": now().as_secs(), "exp": now().as_secs() + 600,
            "email": "p1@example.com", "email_verified": true, "name": "Upstream's word",
        });
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let signed = [json!({ "alg": "EdDSA" }), claims]
            .map(|part| to_base64url(part.to_string().as_bytes()))
            .join(".");
        let token = format!("{signed}.{}", to_base64url(key.sign(signed.as_bytes()).unwrap().as_bytes()));
        self.replies.lock().unwrap()["token"] =
            json!({ "access_token": "a", "token_type": "Bearer", "id_token": token });
        address
    }

    async fn trip(&self, browser: &mut Browser<'_>, fresh: bool, changes: Value) -> Response {
        let address = self.begin(browser, fresh, changes, &self.key).await;
        back(browser, "corp", &address, &[]).await
    }
}

fn wish(fresh: bool) -> Value {
    json!({ "next": format!("{SITE}/_keystead/sign-in"), "from": format!("{SITE}/_keystead/from"), "fresh": fresh })
}

async fn back(browser: &mut Browser<'_>, provider: &str, address: &Url, more: Pairs<'_>) -> Response {
    let state = param(address, "state");
    browser
        .visit(&format!("login/{provider}"), &encoded(&[&[("code", "c"), ("state", &state)], more].concat()))
        .await
}

#[tokio::test]
async fn an_upstream_login_is_matched_by_its_subject_alone_and_lasts_while_it_is_offered() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let (upstream, mut browser) = (Upstream::start(&gate).await, gate.browser());
    let stranger = upstream.trip(&mut browser, false, json!({ "sub": "\"<6>" })).await;
    assert_eq!((stranger.status().as_u16(), browser.status().await), (403, 401));
    assert!(stranger.text().await.unwrap().contains(r"logins = [&quot;corp:\&quot;&lt;6&gt;&quot;]"));

    let reply = upstream.trip(&mut browser, false, json!({ "aud": ["gate", "other"], "azp": "gate" })).await;
    assert_eq!(location(&reply).unwrap().path(), "/_keystead/sign-in");
    let headers = browser.auth().await.headers().clone();
    assert_eq!(
        [&headers["keystead-id"], &headers["keystead-user"], &headers["keystead-signature"]],
        ["p1", "", ""]
    );
    let tokens = browser.tokens("openid offline_access").await;
    let claims = part(&tokens["id_token"], 1);
    assert_eq!(
        [&claims["sub"], &claims["name"], &claims["auth_time"]],
        [&json!("p1"), &json!("Zoë 100%"), &Value::Null]
    );
    assert_eq!(browser.answer("error", &[("max_age", "9999"), ("prompt", "none")]).await, "login_required");

    for text in ["", "[[provider]]\nid = 'corp'\nissuer = 'https://other.example'\nclient-id = 'gate'"] {
        gate.write("clients", &clients(text));
        assert_eq!(browser.status().await, 401);
    }
    assert_eq!(gate.refresh(&tokens, &[]).await["error"], "invalid_grant");
}

#[tokio::test]
async fn an_upstream_token_that_is_not_for_this_trip_signs_nobody_in() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let (upstream, mut browser) = (Upstream::start(&gate).await, gate.browser());
    for (fresh, changes) in [
        (false, json!({ "iss": "https://other.example" })),
        (false, json!({ "aud": "other" })),
        (false, json!({ "aud": ["gate", "other"] })),
        (false, json!({ "azp": "other" })),
        (false, json!({ "nonce": "other" })),
        (false, json!({ "nonce": null })),
        (false, json!({ "exp": now().as_secs() - 1 })),
        (false, json!({ "sub": "12345 " })),
        (false, json!({ "sub": "1\n\u{1b}[2J" })),
        (true, json!({})),
        (true, json!({ "auth_time": now().as_secs() - 600 })),
    ] {
        let reply = upstream.trip(&mut browser, fresh, changes.clone()).await;
        assert_eq!(reply.status(), 424, "{changes}");
        assert!(reply.text().await.unwrap().contains("/_keystead/from\">Try again"));
    }
    let forged = upstream.begin(&mut browser, false, json!({}), &SecretKey::generate()).await;
    assert_eq!(back(&mut browser, "corp", &forged, &[]).await.status(), 424);

    let cases: [(&str, Pairs<'_>, u16); 3] = [
        ("twin", &[], 409),
        ("corp", &[("iss", "https://other.example")], 409),
        ("corp", &[("error", "access_denied")], 403),
    ];
    for (provider, more, status) in cases {
        let address = upstream.begin(&mut browser, false, json!({}), &upstream.key).await;
        assert_eq!(back(&mut gate.browser(), "corp", &address, &[]).await.status(), 409);
        assert_eq!(back(&mut browser, provider, &address, more).await.status(), status, "{more:?}");
        assert_eq!(back(&mut browser, "corp", &address, &[]).await.status(), 409);
    }
    upstream.begin(&mut browser, false, json!({}), &upstream.key).await;
    assert_eq!(back(&mut browser, "corp", &forged, &[]).await.status(), 409);
    assert_eq!(browser.status().await, 401);
    assert!(!gate.process.stderr().contains('\u{1b}'));

    let address =
        upstream.begin(&mut browser, true, json!({ "auth_time": now().as_secs() }), &upstream.key).await;
    assert_eq!(
        ["prompt", "max_age", "code_challenge_method"].map(|name| param(&address, name)),
        ["login", "0", "S256"]
    );
    assert_eq!(back(&mut browser, "corp", &address, &[("iss", &upstream.url)]).await.status(), 303);
}

#[tokio::test]
async fn a_provider_cannot_lead_the_gate_or_the_browser_astray() {
    let relay = Server::relay();
    let gate = Gate::provider(&relay, &[]);
    let (upstream, mut browser) = (Upstream::start(&gate).await, gate.browser());
    let wish = wish(false);
    assert_eq!(browser.post("login/nobody", &wish).await["code"], "not_found");
    for (field, page) in
        [("next", "https://other.example/_keystead/"), ("from", "https://wiki.example/_keystead/../a")]
    {
        let mut wish = wish.clone();
        wish[field] = page.into();
        assert_eq!(browser.post("login/corp", &wish).await["code"], "malformed");
    }
    let sound = upstream.replies.lock().unwrap().clone();
    for (field, value, cause) in [
        ("issuer", "https://other.example".to_owned(), "unexpected issuer"),
        ("authorization_endpoint", "javascript:alert(1)".to_owned(), "endpoint is not https"),
        ("jwks_uri", "http://keys.invalid/".to_owned(), "refusing to contact keys.invalid"),
        ("padding", "x".repeat(300_000), "over 256 KiB"),
    ] {
        let mut replies = sound.clone();
        replies["openid-configuration"][field] = value.into();
        *upstream.replies.lock().unwrap() = replies;
        assert_eq!(browser.post("login/corp", &wish).await["code"], "provider_failed");
        gate.process.line_with(cause);
    }
}

/// What a wallet with `key` sends back for `challenge`.
fn signed(challenge: &Value, key: &SecretKey) -> Value {
    let address = bs58::encode(key.public_key().as_bytes()).into_string();
    let [domain, statement, uri, nonce, issued, expires] =
        ["domain", "statement", "uri", "nonce", "issuedAt", "expirationTime"]
            .map(|name| challenge[name].as_str().unwrap());
    let fields = [
        ("URI", uri),
        ("Version", "1"),
        ("Nonce", nonce),
        ("Issued At", issued),
        ("Expiration Time", expires),
    ];
    let fields = fields.map(|(name, value)| format!("{name}: {value}")).join("\n");
    let message = format!(
        "{domain} wants you to sign in with your Solana account:\n{address}\n\n{statement}\n\n{fields}"
    );
    json!({ "address": address, "signature": key.sign(message.as_bytes()).unwrap().as_bytes().to_vec() })
}

#[tokio::test]
async fn a_wallets_message_is_bound_to_this_site_this_browser_and_one_nonce() {
    let relay = Server::relay();
    assert_eq!(Gate::provider(&relay, &[]).browser().post("wallet", &Value::Null).await["code"], "not_found");
    let gate = Gate::provider(&relay, &["--solana", "--sign-in-rate", "7/24h"]);
    let (mut browser, mut other) = (gate.browser(), gate.browser());

    // The same bytes as a listed key are still another login.
    let answer = signed(&browser.post("wallet", &Value::Null).await, &gate.user);
    let line = browser.post("wallet/signed", &answer).await["line"].as_str().unwrap().to_owned();
    gate.write("people", &p1(&line));
    assert_eq!(browser.post("wallet/signed", &answer).await["code"], "not_started");

    for (field, value) in
        [("domain", "other.example"), ("uri", "https://other.example"), ("nonce", "00000000")]
    {
        let mut challenge = browser.post("wallet", &Value::Null).await;
        challenge[field] = value.into();
        assert_eq!(
            browser.post("wallet/signed", &signed(&challenge, &gate.user)).await["code"],
            "bad_signature"
        );
    }
    let mut forged = signed(&browser.post("wallet", &Value::Null).await, &SecretKey::generate());
    forged["address"] = answer["address"].clone();
    assert_eq!(browser.post("wallet/signed", &forged).await["code"], "bad_signature");

    let answer = signed(&browser.post("wallet", &Value::Null).await, &gate.user);
    other.post("wallet", &Value::Null).await;
    assert_eq!(other.post("wallet/signed", &answer).await["code"], "bad_signature");
    assert_eq!(browser.post("wallet/signed", &answer).await["state"], "approved");
    assert_eq!([browser.status().await, other.status().await], [204, 401]);
    assert_eq!(other.post("wallet", &Value::Null).await["code"], "rate_limited");
}
