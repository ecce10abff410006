//! Signing in with a key: the three calls that the page makes, and the manifest that vouches for its links.

use std::time::Duration;

use axum::{
    Extension, Json,
    body::Body,
    extract::{RawQuery, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use keystead_edge::{ClientAddress, Problem};
use keystead_sdk::{
    AppKey, Capabilities, ErrorKind, SecretText, SignInState,
    protocol::{CLOCK_WINDOW, Digest, Manifest},
    service::Identification,
};
use serde::Deserialize;
use serde_json::json;
use tokio_util::task::AbortOnDropHandle;

use super::{ended, json_body};
use crate::{
    proof::Proof,
    settings::Settings,
    site::Cookie,
    state::{Gate, Shared, malformed, not_found, now, unavailable},
    store::Store,
};

/// Well within nginx's 60 seconds for a reply.
const LONG_POLL: Duration = Duration::from_secs(25);

/// Far longer than a sign-in, so that its absence means a browser that keeps no cookies.
const COOKIE_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);

const MAX_BODY_BYTES: usize = 256;

/// What the page is showing.
#[derive(Deserialize)]
struct Seen {
    state: String,
    request_code: String,
}

#[derive(Deserialize)]
struct Typed {
    code: String,
}

pub(super) struct Waiting {
    sign_in: Identification,
    /// Keeps it moving while the browser is in the background, as it is on a phone.
    _driver: AbortOnDropHandle<()>,
}

impl Gate {
    pub(crate) fn ask(&self) -> keystead_sdk::Result<Identification> {
        let Settings { relay, site, link_life, typed_code, .. } = &self.settings;
        let ask = self.client.identify(relay, site.domain()).expires_in(*link_life);
        let ask = if *typed_code { ask.require_typed_code() } else { ask };
        match &self.logins.app_key {
            Some(key) => ask.start_signed(key),
            None => ask.start(),
        }
    }
}

/// The key that the store holds, or else a new one.
pub(super) async fn app_key(store: &Store) -> anyhow::Result<AppKey> {
    let saved =
        store.table::<SecretText>("link-key")?.sole(|_| true, |_| Ok(AppKey::generate().save())).await?;
    Ok(AppKey::restore(saved.expose())?)
}

pub(crate) async fn manifest(State(gate): Shared) -> Result<Json<Manifest>, Problem> {
    let Settings { site, relay, .. } = &gate.settings;
    let key = gate.logins.app_key.as_ref().ok_or_else(not_found)?;
    let manifest = key.manifest(site.domain().as_str(), Capabilities::default(), relay);
    manifest.map(Json).map_err(|fault| unavailable("There is no manifest.", fault))
}

/// Shows this browser's sign-in, so that a reload or a second tab does not lose it, or else starts one.
///
/// With the query `fresh`, a session that the browser already has does not count.
pub(super) async fn start(
    State(gate): Shared,
    Extension(client): Extension<ClientAddress>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let is_fresh = query.as_deref() == Some("fresh");
    if !is_fresh && let Ok(Some(_)) = gate.session(&headers).await {
        return Ok(ended("approved"));
    }
    if let Some((cookie, sign_in)) = own(&gate, &headers) {
        // An answer from before this page does not show that the person is here now.
        let is_answered = sign_in.state() == SignInState::Approved && !is_fresh;
        if is_answered || !sign_in.state().is_ending() {
            return report(&gate, &cookie, &sign_in, &headers).await;
        }
        gate.logins.by_key.take(&cookie, now());
    }
    gate.charge_start(client).await?;
    let sign_in = gate.ask().map_err(|fault| unavailable("No sign-in can be started.", fault))?;
    let driven = sign_in.clone();
    let _driver = AbortOnDropHandle::new(tokio::spawn(async move { drop(driven.wait().await) }));
    // An answer at the link's last moment still has its time for the typed code.
    let until = sign_in.expires_at().plus(CLOCK_WINDOW);
    let cookie =
        gate.logins.by_key.add(Waiting { sign_in: sign_in.clone(), _driver }, client.key(), now(), until);
    let cookie = gate.settings.site.set(Cookie::Pending, &cookie, COOKIE_LIFE);
    Ok((cookie, showing(&sign_in, SignInState::Waiting)).into_response())
}

/// Answers when there is something new to show, or after [`LONG_POLL`].
pub(super) async fn wait(State(gate): Shared, headers: HeaderMap, body: Body) -> Result<Response, Problem> {
    if gate.settings.site.read(Cookie::Pending, &headers).is_none() {
        return Err(Problem::new(StatusCode::FORBIDDEN, "no_cookie", "Signing in needs cookies."));
    }
    let found = own(&gate, &headers);
    let seen: Seen = json_body(body, MAX_BODY_BYTES).await?;
    let Some((cookie, sign_in)) = found else { return Ok(ended("expired")) };
    let state = sign_in.state();
    if seen.state == name(state) && seen.request_code == sign_in.request_code() {
        let change = tokio::time::timeout(LONG_POLL, sign_in.state_after(state));
        gate.shutdown.run_until_cancelled(change).await;
    }
    report(&gate, &cookie, &sign_in, &headers).await
}

/// Hands in the typed code. What came of it is told by [`wait`].
pub(super) async fn code(State(gate): Shared, headers: HeaderMap, body: Body) -> Result<StatusCode, Problem> {
    let found = own(&gate, &headers);
    let Typed { code } = json_body(body, MAX_BODY_BYTES).await?;
    let Some((_, sign_in)) = found.filter(|(_, sign_in)| sign_in.state() == SignInState::CodeNeeded) else {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            "no_code_needed",
            "No sign-in is waiting for a code.",
        ));
    };
    match sign_in.enter_code(&code).await {
        Err(error) if error.kind() == ErrorKind::InvalidInput => Err(malformed("The code is six digits.")),
        _ => Ok(StatusCode::NO_CONTENT),
    }
}

/// The sign-in that this browser started. Knowing its link or request code leads to nothing.
fn own(gate: &Gate, headers: &HeaderMap) -> Option<(Digest, Identification)> {
    let cookie = gate.settings.site.read(Cookie::Pending, headers)?.digest();
    Some((cookie, gate.logins.by_key.find(&cookie, now(), |waiting| waiting.sign_in.clone())?))
}

async fn report(
    gate: &Gate,
    cookie: &Digest,
    sign_in: &Identification,
    headers: &HeaderMap,
) -> Result<Response, Problem> {
    let state = sign_in.state();
    if !state.is_ending() {
        return Ok(showing(sign_in, state));
    }
    // Collecting asks a device's homeserver again. One request does that, however many were waiting.
    let is_first = gate.logins.by_key.take(cookie, now()).is_some();
    if state == SignInState::Approved && !is_first {
        return Ok(ended("expired"));
    }
    let error = match sign_in.wait().await {
        Ok(identity) => return gate.admit(Proof::of_key(&identity, now()), headers).await,
        Err(error) => error,
    };
    // The error may quote a server that a stranger named, so the page gets only its kind.
    if is_first && state != SignInState::Denied {
        tracing::info!(%error, "a sign-in ended");
    }
    Ok(ended(match error.kind() {
        ErrorKind::WrongCode => "wrong_code",
        ErrorKind::SignedOut => "device_revoked",
        _ if state == SignInState::Approved => "failed",
        _ => name(state),
    }))
}

fn showing(sign_in: &Identification, state: SignInState) -> Response {
    let (request_code, link, qr) = (sign_in.request_code(), sign_in.link(), sign_in.qr().to_svg());
    Json(json!({ "state": name(state), "request_code": request_code, "link": link, "qr": qr }))
        .into_response()
}

fn name(state: SignInState) -> &'static str {
    match state {
        SignInState::Waiting => "waiting",
        SignInState::Scanned => "scanned",
        SignInState::CodeNeeded => "code_needed",
        SignInState::Approved => "approved",
        SignInState::Denied => "denied",
        SignInState::Expired => "expired",
        _ => "failed",
    }
}
