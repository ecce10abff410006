//! The ways to sign in. Each ends in a [`Proof`], and none knows who that is.

mod key;
mod upstream;
mod wallet;
mod wallet_message;

use std::{sync::Arc, time::Duration};

use axum::{
    Json, Router,
    body::Body,
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
    routing::post,
};
use keystead_edge::{ClientAddress, Problem, read_body};
use keystead_sdk::AppKey;
use serde::de::DeserializeOwned;
use serde_json::json;

pub(crate) use self::key::manifest;
use crate::{
    pending::Pending,
    proof::Proof,
    settings::Settings,
    site::{Cookie, SetCookie},
    state::{Gate, malformed, now},
    store::Store,
};

/// Time enough to find a password or unlock a wallet.
const ATTEMPT_LIFE: Duration = Duration::from_secs(600);

pub(crate) struct Logins {
    by_key: Pending<key::Waiting>,
    others: Pending<Attempt>,
    /// Signs the links, if they are signed.
    app_key: Option<AppKey>,
}

/// A sign-in other than by key. It gets one answer.
enum Attempt {
    Upstream(upstream::Trip),
    Wallet(wallet_message::Challenge),
}

impl Logins {
    pub(crate) async fn new(settings: &Settings, store: &Store) -> anyhow::Result<Self> {
        let capacity = settings.max_pending.into();
        let app_key = if settings.sign_links { Some(key::app_key(store).await?) } else { None };
        Ok(Self { by_key: Pending::new(capacity), others: Pending::new(capacity), app_key })
    }
}

pub(crate) fn routes() -> Router<Arc<Gate>> {
    Router::new()
        .route("/_keystead/start", post(key::start))
        .route("/_keystead/wait", post(key::wait))
        .route("/_keystead/code", post(key::code))
        .route("/_keystead/wallet", post(wallet::start))
        .route("/_keystead/wallet/signed", post(wallet::finish))
        .route("/_keystead/login/{provider}", post(upstream::start).get(upstream::finish))
}

impl Gate {
    async fn charge_start(&self, client: ClientAddress) -> Result<(), Problem> {
        if client.is_limited() {
            self.starts.check(&client.key(), 1).await?;
        }
        Ok(())
    }

    /// Returns the cookie that ties `attempt` to this browser.
    fn begin(&self, attempt: Attempt, client: ClientAddress) -> SetCookie {
        let cookie = self.logins.others.add(attempt, client.key(), now(), now().plus(ATTEMPT_LIFE));
        self.settings.site.set(Cookie::Attempt, &cookie, ATTEMPT_LIFE)
    }

    fn take_attempt(&self, headers: &HeaderMap) -> Option<Attempt> {
        self.logins.others.take(&self.settings.site.read(Cookie::Attempt, headers)?.digest(), now())
    }

    /// Tells the sign-in page what came of `proof`.
    async fn admit(&self, proof: Proof, headers: &HeaderMap) -> Result<Response, Problem> {
        let mut unlisted = json!({ "state": "not_listed", "user": proof.login.to_string() });
        if self.settings.people.is_some() {
            unlisted["line"] = proof.login.line().into();
        }
        Ok(match self.open_session(proof, headers).await? {
            Some(cookie) => (cookie, ended("approved")).into_response(),
            None => Json(unlisted).into_response(),
        })
    }
}

fn ended(state: &str) -> Response {
    Json(json!({ "state": state })).into_response()
}

fn not_started() -> Problem {
    let detail = "This sign-in is over, or was not started in this browser. Start again.";
    Problem::new(StatusCode::CONFLICT, "not_started", detail)
}

async fn json_body<T: DeserializeOwned>(body: Body, limit: usize) -> Result<T, Problem> {
    serde_json::from_slice(&read_body(body, limit).await?)
        .map_err(|_| malformed("The body is not the JSON that this route takes."))
}
