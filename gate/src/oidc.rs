//! The gate as an OpenID Connect provider: the code flow alone, as RFC 9700 advises.

mod authorize;
mod client_auth;
mod grants;
mod keys;
mod logout;
mod token;
mod userinfo;

use std::{sync::Arc, time::SystemTime};

use axum::{
    Json, Router,
    body::Body,
    extract::State,
    http::{HeaderMap, HeaderValue, StatusCode, Uri, header},
    response::{IntoResponse, Redirect, Response},
    routing::{get, post},
};
use keystead_edge::{Clock, Problem, RateLimiter, read_body};
use serde_json::{Value, json};

use crate::{
    params::{MAX_PARAMS_BYTES, Params},
    settings::Settings,
    state::{Gate, Shared, malformed},
    store::{Store, Table},
};

const AUTHORIZE: &str = "/_keystead/oidc/authorize";
const TOKEN: &str = "/_keystead/oidc/token";
const USERINFO: &str = "/_keystead/oidc/userinfo";
const JWKS: &str = "/_keystead/oidc/jwks";
const REVOKE: &str = "/_keystead/oidc/revoke";
const LOGOUT: &str = "/_keystead/oidc/logout";
const CONFIRM_LOGOUT: &str = "/_keystead/oidc/logout/confirm";

/// Only the last changes anything: every listed app gets all that the operator wrote of a person.
const SCOPES: [&str; 5] = ["openid", "profile", "email", "groups", grants::OFFLINE];

pub(crate) struct Issuer {
    keys: keys::Keys,
    grants: Table<grants::Grant>,
    /// By person and app, since each code and token costs a write and signatures.
    rate: RateLimiter,
}

impl Issuer {
    pub(crate) fn new(settings: &Settings, store: &Store) -> anyhow::Result<Self> {
        Ok(Self {
            keys: keys::Keys::new(store, settings.site.origin(), settings.key_life)?,
            grants: store.table("grants")?,
            rate: RateLimiter::new(settings.token_rate, Clock::system()),
        })
    }

    pub(crate) async fn save_endings(&self) -> anyhow::Result<()> {
        self.grants.save_endings().await
    }
}

/// Those that read the session's cookie.
pub(crate) fn browser_routes() -> Router<Arc<Gate>> {
    Router::new()
        .route(AUTHORIZE, get(authorize::authorize))
        .route(LOGOUT, get(logout::ask))
        .route(CONFIRM_LOGOUT, post(logout::confirm))
}

/// Those that read no cookie, so that a page of any origin may call them.
pub(crate) fn app_routes() -> Router<Arc<Gate>> {
    Router::new()
        .route("/.well-known/openid-configuration", get(discovery))
        .route(JWKS, get(jwks))
        .route(TOKEN, post(token::token))
        .route(REVOKE, post(token::revoke))
        .route(USERINFO, get(userinfo::userinfo).post(userinfo::userinfo))
        .route(AUTHORIZE, post(resend_as_get))
        .route(LOGOUT, post(resend_as_get))
}

async fn discovery(State(gate): Shared) -> Json<Value> {
    let at = |path: &str| format!("{}{path}", gate.settings.site.origin());
    let methods = ["client_secret_basic", "client_secret_post", "none"];
    let claims =
        "iss sub aud exp iat auth_time nonce sid preferred_username name email email_verified groups";
    Json(json!({
        "issuer": at(""),
        "authorization_endpoint": at(AUTHORIZE),
        "token_endpoint": at(TOKEN),
        "userinfo_endpoint": at(USERINFO),
        "jwks_uri": at(JWKS),
        "revocation_endpoint": at(REVOKE),
        "end_session_endpoint": at(LOGOUT),
        "scopes_supported": SCOPES,
        "claims_supported": claims.split(' ').collect::<Vec<_>>(),
        "response_types_supported": ["code"],
        "response_modes_supported": ["query", "form_post"],
        "grant_types_supported": ["authorization_code", "refresh_token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256"],
        "token_endpoint_auth_methods_supported": methods,
        "revocation_endpoint_auth_methods_supported": methods,
        "code_challenge_methods_supported": ["S256"],
        "prompt_values_supported": authorize::PROMPTS,
        "authorization_response_iss_parameter_supported": true,
        "request_uri_parameter_supported": false,
    }))
}

async fn jwks(State(gate): Shared) -> Result<Response, Problem> {
    Ok(Json(gate.issuer.keys.published(SystemTime::now()).await?).into_response())
}

/// A POST from an app's page comes without the session's cookie, and the GET that follows comes with it.
async fn resend_as_get(
    State(gate): Shared,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Result<Redirect, Problem> {
    let query = form(&headers, body).await?.query(&[]);
    Ok(Redirect::to(&format!("{}{}?{query}", gate.settings.site.origin(), uri.path())))
}

fn query(uri: &Uri) -> Result<Params, Problem> {
    Params::parse(uri.query().unwrap_or_default().as_bytes()).map_err(malformed)
}

async fn form(headers: &HeaderMap, body: Body) -> Result<Params, Problem> {
    const FORM: &str = "application/x-www-form-urlencoded";
    let body = read_body(body, MAX_PARAMS_BYTES).await?;
    let stated = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    if !body.is_empty() && !stated.is_some_and(|stated| stated.trim().eq_ignore_ascii_case(FORM)) {
        return Err(malformed(format!("The body must be {FORM}.")));
    }
    Params::parse(&body).map_err(malformed)
}

/// A refusal whose code is one of OAuth's.
fn refuse(code: &'static str, detail: impl Into<String>) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, code, detail)
}

/// OAuth's code for any refusal.
fn error_code(problem: &Problem) -> &'static str {
    match problem.code() {
        _ if problem.status().as_u16() >= 429 => "temporarily_unavailable",
        "malformed" | "too_large" | "body_stalled" | "body_incomplete" => "invalid_request",
        code => code,
    }
}

/// A refusal as an app's back end reads it (RFC 6749 section 5.2).
struct OAuthError(Problem);

impl From<Problem> for OAuthError {
    fn from(problem: Problem) -> Self {
        Self(problem)
    }
}

impl IntoResponse for OAuthError {
    fn into_response(self) -> Response {
        let (code, description) = (error_code(&self.0), self.0.to_string());
        let problem = self.0.with("error", code).with("error_description", description);
        problem
            .with_header(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))
            .into_response()
    }
}
