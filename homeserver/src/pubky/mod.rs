//! Pubky's routes and network. They parse Pubky's wire and leave every decision to the rules.

mod cookies;
mod discovery;
pub(crate) mod events;
mod grants;
pub(crate) mod host;
mod network;
mod pkarr_relay;
mod signup;
mod testnet;
mod tls;
mod websites;

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    http::{HeaderValue, header},
    routing::{delete, get, post},
};
use keystead_protocol::StoragePath;
use keystead_rules::{Error, access::Address};

use crate::http::{App, Reply, State, storage};

pub(crate) use self::{
    network::Network,
    websites::{is_for_site, or_site},
};

pub(crate) fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/signup", post(signup::with_token))
        .route("/signup_tokens/{code}", get(signup::code_status))
        .route("/session", post(cookies::sign_in).get(cookies::inspect).delete(cookies::sign_out))
        .route("/auth/grant/signup", post(signup::with_grant))
        .route("/auth/grant/session", post(grants::exchange).get(grants::inspect).delete(grants::log_out))
        .route("/auth/grant/session/{id}", delete(grants::revoke))
        .route("/auth/grant/sessions", get(grants::list))
        .route("/events", get(events::feed))
        .route("/events/", get(events::feed))
        .route("/events-stream", get(events::stream))
}

/// A path that is no route's: a page of a website, or a file of the user that the request names.
pub(crate) async fn fallback(app: State, request: Request) -> Reply {
    let (parts, body) = request.into_parts();
    if let Some(site) = websites::Site::of(&app, &parts) {
        return site.serve(&app, parts).await;
    }
    let is_storage = ["/pub/", "/priv/"].iter().any(|root| parts.uri.path().starts_with(root));
    let owner = match host::user(&parts) {
        Ok(owner) if is_storage || owner != app.public_key => owner,
        Err(fault) if is_storage => return Err(fault.into()),
        _ => return Err(Error::NotFound("route").into()),
    };
    let path = StoragePath::from_url_path(parts.uri.path())?;
    let mut response =
        storage::serve(&app, Address { owner, path }, Request::from_parts(parts, body), None).await?;
    response.headers_mut().append(header::VARY, HeaderValue::from_static(host::HEADER));
    Ok(response)
}
