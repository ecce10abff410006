//! A user who speaks plain HTTP, so that no retry can hide a failure.

use std::time::{Duration, SystemTime};

use keystead_protocol::{
    AuthToken, Digest, GrantId, Operation, Proof, PublicKey, SecretKey, Signed, Signup, Timestamp,
    api::SessionReply, random,
};
use reqwest::{Client, RequestBuilder};
use serde_json::{Value, json};

fn now() -> Timestamp {
    SystemTime::now().into()
}

pub(crate) fn http() -> Client {
    Client::builder().no_proxy().tls_certs_only([]).timeout(Duration::from_secs(180)).build().unwrap()
}

/// The body of a 2xx reply, or none if the server failed or is gone. A refusal is a fault of the test's.
pub(crate) async fn attempt(request: RequestBuilder) -> Option<Vec<u8>> {
    let reply = request.send().await.ok()?;
    let (status, body) = (reply.status(), reply.bytes().await.ok()?);
    assert!(!status.is_client_error(), "{}", String::from_utf8_lossy(&body));
    status.is_success().then(|| body.into())
}

/// `ok`, or the problem's code.
pub(crate) async fn outcome(request: RequestBuilder) -> String {
    let reply = request.send().await.unwrap();
    if reply.status().is_success() {
        return "ok".to_owned();
    }
    reply.json::<Value>().await.unwrap()["code"].as_str().unwrap().to_owned()
}

#[derive(Clone)]
pub(crate) struct Person {
    pub(crate) root: SecretKey,
    /// Of a session that may do everything.
    pub(crate) bearer: String,
    url: String,
    server: PublicKey,
    http: Client,
}

/// A grant, with the request that made it.
pub(crate) struct App {
    pub(crate) id: GrantId,
    pub(crate) bearer: String,
    pub(crate) exchange: Value,
    token: Signed<AuthToken>,
    key: SecretKey,
}

impl Person {
    pub(crate) async fn sign_up(url: &str, invite: Option<&str>) -> Result<Self, String> {
        let (http, root) = (http(), SecretKey::generate());
        let info: Value = http.get(format!("{url}/info")).send().await.unwrap().json().await.unwrap();
        let server = info["public_key"].as_str().unwrap().parse().unwrap();
        let signup = Signup { user: root.public_key(), audience: server, issued_at: now(), nonce: random() };
        let body = json!({ "request": Signed::new(signup, &root), "invite": invite });
        let mut person = Self { root, bearer: String::new(), url: url.to_owned(), server, http };
        match outcome(person.anonymous("POST", "/v1/signup").json(&body)).await {
            code if code == "ok" => person.bearer = person.sign_in(true).await.unwrap().bearer,
            code => return Err(code),
        }
        Ok(person)
    }

    /// Goes on at `url`, over new connections.
    pub(crate) fn reconnect(&mut self, url: &str) {
        (self.url, self.http) = (url.to_owned(), http());
    }

    pub(crate) fn anonymous(&self, method: &str, target: &str) -> RequestBuilder {
        self.http.request(method.parse().unwrap(), format!("{}{target}", self.url))
    }

    pub(crate) fn call(&self, method: &str, target: &str) -> RequestBuilder {
        self.anonymous(method, target).bearer_auth(&self.bearer)
    }

    pub(crate) fn file(&self, method: &str, path: &str) -> RequestBuilder {
        self.call(method, &format!("/storage/{}{path}", self.root.public_key()))
    }

    pub(crate) async fn sign_in(&self, manage: bool) -> Option<App> {
        let key = SecretKey::generate();
        let token = AuthToken {
            issued_at: now(),
            user: self.root.public_key(),
            capabilities: "/:rw".parse().unwrap(),
            app: "notes.example".parse().unwrap(),
            client_key: key.public_key(),
            audience: self.server,
            grant_expires_at: now().plus(Duration::from_secs(86_400)),
            request: Digest::from_bytes(random()),
            manage,
            mandates: Vec::new(),
            device: None,
        };
        let token = Signed::new(token, &self.root);
        let exchange = self.prove(&token, &key);
        let reply = attempt(self.anonymous("POST", "/v1/sessions").json(&exchange)).await?;
        let reply: SessionReply = serde_json::from_slice(&reply).unwrap();
        let (id, bearer) = (reply.receipt.unverified().grant.clone(), reply.bearer.expose().to_owned());
        Some(App { id, bearer, exchange, token, key })
    }

    fn prove(&self, token: &Signed<AuthToken>, key: &SecretKey) -> Value {
        let proof = Proof::new(self.server, Operation::Exchange, token.digest(), now());
        json!({ "token": token, "proof": Signed::new(proof, key) })
    }

    pub(crate) async fn session_of(&self, app: &App) -> String {
        outcome(self.anonymous("GET", "/v1/session").bearer_auth(&app.bearer)).await
    }

    /// Presents the app's token again, with a fresh proof.
    pub(crate) async fn exchange_again(&self, app: &App) -> String {
        outcome(self.anonymous("POST", "/v1/sessions").json(&self.prove(&app.token, &app.key))).await
    }
}
