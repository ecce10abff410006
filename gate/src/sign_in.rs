//! The three calls that the sign-in page makes.

use std::time::Duration;

use axum::{
    Extension, Json,
    extract::{Request, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use keystead_edge::{ClientAddress, Problem, read_body};
use keystead_sdk::{
    ErrorKind, SignInState,
    protocol::Digest,
    service::{Identification, Identity},
};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::json;

use crate::{
    site::Cookie,
    state::{Gate, Shared, now, unavailable},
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

/// Shows this browser's sign-in, so that a reload or a second tab does not lose it, or else starts one.
pub(crate) async fn start(
    State(gate): Shared,
    Extension(client): Extension<ClientAddress>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    if let Ok(Some(_)) = gate.admitted(&headers).await {
        return Ok(ended("approved"));
    }
    if let Some((cookie, sign_in)) = own(&gate, &headers) {
        if sign_in.state() == SignInState::Approved || !sign_in.state().is_ending() {
            return report(&gate, &cookie, &sign_in).await;
        }
        gate.pending.remove(&cookie);
    }
    if client.is_limited() {
        gate.starts.check(&client.key(), 1).await?;
    }
    let sign_in = gate.ask().map_err(|fault| unavailable("No sign-in can be started.", fault))?;
    let cookie = gate.pending.add(sign_in.clone(), client.key(), now());
    let cookie = gate.settings.site.set(Cookie::Pending, &cookie, COOKIE_LIFE);
    Ok((cookie, showing(&sign_in, SignInState::Waiting)).into_response())
}

/// Answers when there is something new to show, or after [`LONG_POLL`].
pub(crate) async fn wait(State(gate): Shared, request: Request) -> Result<Response, Problem> {
    if gate.settings.site.read(Cookie::Pending, request.headers()).is_none() {
        return Err(Problem::new(StatusCode::FORBIDDEN, "no_cookie", "Signing in needs cookies."));
    }
    let found = own(&gate, request.headers());
    let seen: Seen = body(request).await?;
    let Some((cookie, sign_in)) = found else { return Ok(ended("expired")) };
    let state = sign_in.state();
    if seen.state == name(state) && seen.request_code == sign_in.request_code() {
        let change = tokio::time::timeout(LONG_POLL, sign_in.state_after(state));
        gate.shutdown.run_until_cancelled(change).await;
    }
    report(&gate, &cookie, &sign_in).await
}

/// Hands in the typed code. What came of it is told by [`wait`].
pub(crate) async fn code(State(gate): Shared, request: Request) -> Result<StatusCode, Problem> {
    let found = own(&gate, request.headers());
    let Typed { code } = body(request).await?;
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
    let cookie = gate.settings.site.read(Cookie::Pending, headers)?;
    Some((cookie, gate.pending.find(&cookie, now())?))
}

async fn report(gate: &Gate, cookie: &Digest, sign_in: &Identification) -> Result<Response, Problem> {
    let state = sign_in.state();
    if !state.is_ending() {
        return Ok(showing(sign_in, state));
    }
    // Collecting asks a device's homeserver again. One request does that, however many were waiting.
    let is_first = gate.pending.remove(cookie);
    if state == SignInState::Approved && !is_first {
        return Ok(ended("expired"));
    }
    let error = match sign_in.wait().await {
        Ok(identity) => return admit(gate, identity).await,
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

async fn admit(gate: &Gate, identity: Identity) -> Result<Response, Problem> {
    let user = identity.user();
    if !gate.is_listed(&user).await? {
        tracing::info!(%user, "refused a key that is not on the allow-list");
        return Ok(Json(json!({ "state": "not_listed", "user": user })).into_response());
    }
    tracing::info!(%user, "signed in");
    let session = gate.sessions.open(identity, now());
    let session = gate.settings.site.set(Cookie::Session, &session, gate.settings.session_life);
    Ok((session, ended("approved")).into_response())
}

fn showing(sign_in: &Identification, state: SignInState) -> Response {
    let (request_code, link, qr) = (sign_in.request_code(), sign_in.link(), sign_in.qr().to_svg());
    Json(json!({ "state": name(state), "request_code": request_code, "link": link, "qr": qr }))
        .into_response()
}

fn ended(state: &str) -> Response {
    Json(json!({ "state": state })).into_response()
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

async fn body<T: DeserializeOwned>(request: Request) -> Result<T, Problem> {
    serde_json::from_slice(&read_body(request.into_body(), MAX_BODY_BYTES).await?)
        .map_err(|_| malformed("The body is not the JSON that this route takes."))
}

fn malformed(detail: &str) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, "malformed", detail)
}
