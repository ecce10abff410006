//! nginx's question, the pages, and the checks on every request.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{RawQuery, Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, header},
    middleware::{self, Next},
    response::{AppendHeaders, IntoResponse, Redirect, Response},
    routing::{get, post},
};
use keystead_edge::{Problem, plain_changes};
use keystead_sdk::SecretText;

use crate::{
    pages, sign_in,
    site::{self, Cookie},
    state::{Gate, Shared, now},
};

pub(crate) fn router(gate: Arc<Gate>) -> Router {
    Router::new()
        .route("/_keystead/auth", get(auth))
        .route("/_keystead/sign-in", get(sign_in_page))
        .route("/_keystead/start", post(sign_in::start))
        .route("/_keystead/wait", post(sign_in::wait))
        .route("/_keystead/code", post(sign_in::code))
        .route("/_keystead/sign-out", get(sign_out_page).post(sign_out))
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "not_found", "The gate has no such page."))
        .layer(middleware::from_fn(plain_changes))
        .layer(middleware::from_fn_with_state(gate.clone(), same_origin))
        .with_state(gate)
}

/// The edge lets any page read replies, and `SameSite` lets sibling domains send cookies, so this is what
/// keeps other pages out. Browsers state the origin on every POST and on every read from another origin.
async fn same_origin(State(gate): Shared, request: Request, next: Next) -> Response {
    let site = gate.settings.site.origin();
    let is_ours =
        request.headers().get(header::ORIGIN).map_or(request.method().is_safe(), |origin| origin == site);
    if !is_ours {
        let detail = format!("Sign-in works only from {site}.");
        return Problem::new(StatusCode::FORBIDDEN, "wrong_origin", detail).into_response();
    }
    let headers = [(header::CACHE_CONTROL, "no-store"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
    (headers, next.run(request).await).into_response()
}

/// 204 with the headers for the app, or 401 with the address of the sign-in page.
async fn auth(State(gate): Shared, headers: HeaderMap) -> Result<Response, Problem> {
    let Some(user) = gate.admitted(&headers).await? else {
        let wanted = headers.get("x-original-uri").map_or(&[][..], HeaderValue::as_bytes);
        let sign_in = gate.settings.site.sign_in_address(&String::from_utf8_lossy(wanted));
        return Ok((StatusCode::UNAUTHORIZED, [(header::LOCATION, sign_in.as_str())]).into_response());
    };
    let cookies = [("keystead-app-cookies", site::app_cookies(&headers))];
    Ok((StatusCode::NO_CONTENT, AppendHeaders(gate.key.sign(user, now())), cookies, ()).into_response())
}

/// The page reloads itself once signed in, so the return address is followed here and nowhere else.
async fn sign_in_page(State(gate): Shared, RawQuery(query): RawQuery, headers: HeaderMap) -> Response {
    let site = &gate.settings.site;
    let Ok(Some(_)) = gate.admitted(&headers).await else {
        return pages::sign_in(site, gate.settings.authenticator_url.as_ref());
    };
    let query = query.unwrap_or_default();
    let wanted = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "return");
    Redirect::to(site.return_address(&wanted.unwrap_or_default().1).as_str()).into_response()
}

async fn sign_out_page(State(gate): Shared) -> Response {
    pages::sign_out(&gate.settings.site)
}

async fn sign_out(State(gate): Shared, headers: HeaderMap) -> impl IntoResponse {
    let site = &gate.settings.site;
    if let Some(cookie) = site.read(Cookie::Session, &headers) {
        gate.sessions.close(&cookie);
    }
    (
        site.set(Cookie::Session, &SecretText::new(""), Duration::ZERO),
        // Or the browser would go on showing the app's pages from its cache.
        [("clear-site-data", r#""cache""#)],
        Redirect::to(site.sign_in_address("/").as_str()),
    )
}
