//! A user of a server that may fail, be killed, or come back at another address.

use keystead_homeserver::Clock;
use keystead_protocol::{GrantId, SecretKey, api::SessionReply};
use reqwest::RequestBuilder;
use serde_json::Value;

pub use crate::wire::{attempt, http, outcome};
use crate::{
    harness::{Approval, DAY, Site, User},
    wire::Http,
};

#[derive(Clone)]
pub struct Person {
    pub root: SecretKey,
    /// Of a session that may do everything.
    pub bearer: String,
    site: Site,
}

/// A grant, with the request that made it.
pub struct App {
    pub id: GrantId,
    pub bearer: String,
    pub exchange: Value,
    approval: Approval,
}

impl Person {
    pub async fn sign_up(url: &str, invite: Option<&str>) -> Result<Self, String> {
        let server = Http::new(url.parse().unwrap());
        let key = server.get("/info").read::<Value>().await["public_key"].as_str().unwrap().parse().unwrap();
        let site = Site::new(server.url, key, Clock::system());
        let mut person = Self { root: SecretKey::generate(), bearer: String::new(), site };
        match person.site.sign_up(&person.root, invite).send().await.outcome() {
            code if code == "ok" => person.bearer = person.sign_in(true).await.unwrap().bearer,
            code => return Err(code),
        }
        Ok(person)
    }

    /// Goes on at `url`, over new connections.
    pub fn reconnect(&mut self, url: &str) {
        self.site = Site::new(url.parse().unwrap(), self.site.key, Clock::system());
    }

    pub fn anonymous(&self, method: &str, target: &str) -> RequestBuilder {
        self.site.request(method, target)
    }

    pub fn call(&self, method: &str, target: &str) -> RequestBuilder {
        self.anonymous(method, target).bearer_auth(&self.bearer)
    }

    pub fn file(&self, method: &str, path: &str) -> RequestBuilder {
        self.call(method, &format!("/storage/{}{path}", self.root.public_key()))
    }

    /// A grant of everything for a day, unless the server fails.
    pub async fn sign_in(&self, manage: bool) -> Option<App> {
        let approval = User::new(&self.site, self.root.clone()).approve_with("/:rw", |token| {
            (token.manage, token.grant_expires_at) = (manage, token.issued_at.plus(DAY));
        });
        let exchange = approval.body();
        let reply = attempt(self.anonymous("POST", "/v1/sessions").json(&exchange)).await?;
        let reply: SessionReply = serde_json::from_slice(&reply).unwrap();
        let (id, bearer) = (reply.receipt.unverified().grant.clone(), reply.bearer.expose().to_owned());
        Some(App { id, bearer, exchange, approval })
    }

    pub async fn session_of(&self, app: &App) -> String {
        outcome(self.anonymous("GET", "/v1/session").bearer_auth(&app.bearer)).await
    }

    /// Presents the app's token again, with a fresh proof.
    pub async fn exchange_again(&self, app: &App) -> String {
        outcome(self.anonymous("POST", "/v1/sessions").json(&app.approval.body())).await
    }
}
