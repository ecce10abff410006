//! Every route, the checks on each request, and the pages for signing in and out.

use std::sync::Arc;

use axum::{
    Router,
    extract::{RawQuery, Request, State},
    http::{HeaderMap, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Redirect, Response},
    routing::get,
};
use keystead_edge::{Problem, plain_changes};
use keystead_sdk::protocol::MANIFEST_PATH;

use crate::{
    forward_auth, logins, oidc,
    pages::{self, Purpose},
    site::TOO_LONG,
    state::{Gate, Shared, not_found},
};

pub(crate) fn router(gate: Arc<Gate>) -> Router {
    let mut with_cookies = logins::routes()
        .route("/", get(home))
        .route("/_keystead/auth", get(forward_auth::auth))
        .route("/_keystead/sign-in", get(sign_in))
        .route(
            "/_keystead/sign-out",
            get(async |State(gate): Shared| pages::sign_out(&gate, None, None)).post(sign_out),
        );
    let mut without = Router::new().route(MANIFEST_PATH, get(logins::manifest));
    if gate.settings.clients.is_some() {
        with_cookies = with_cookies.merge(oidc::browser_routes());
        without = without.merge(oidc::app_routes());
    }
    with_cookies
        .layer(middleware::from_fn_with_state(gate.clone(), same_origin))
        .merge(without)
        .fallback(async || not_found())
        .layer(middleware::from_fn(plain_changes))
        .layer(middleware::from_fn_with_state(gate.clone(), pages::readable_refusals))
        .layer(middleware::map_response(async |response: Response| {
            ([(header::CACHE_CONTROL, "no-store"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")], response)
        }))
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
    next.run(request).await
}

/// Seen only where the gate has a host to itself.
async fn home(State(gate): Shared, headers: HeaderMap) -> Result<Response, Problem> {
    Ok(match gate.session(&headers).await? {
        Some(session) => pages::account(&gate, &session.person, "Open an app to go on."),
        None => Redirect::to(gate.settings.site.sign_in_address("/").as_str()).into_response(),
    })
}

/// The page reloads itself once signed in, so the return address is followed here and nowhere else.
async fn sign_in(State(gate): Shared, RawQuery(query): RawQuery, headers: HeaderMap) -> Response {
    let query = query.unwrap_or_default();
    let Ok(Some(_)) = gate.session(&headers).await else {
        let notice = "The address that you opened is too long to keep. Sign in, then open it again.";
        let notice = (query == TOO_LONG).then_some(notice);
        return pages::sign_in(&gate, &Purpose { notice, ..Purpose::default() }).await;
    };
    let wanted = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "return");
    Redirect::to(gate.settings.site.return_address(&wanted.unwrap_or_default().1).as_str()).into_response()
}

async fn sign_out(State(gate): Shared, headers: HeaderMap) -> Result<Response, Problem> {
    gate.sign_out(&headers, gate.settings.site.sign_in_address("/").as_str()).await
}
