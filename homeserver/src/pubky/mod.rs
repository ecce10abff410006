//! Pubky's routes and network. They parse Pubky's wire and leave every decision to [`crate::rules`].

mod cookies;
mod discovery;
pub(crate) mod events;
mod grants;
pub(crate) mod host;
pub(crate) mod locks;
mod network;
mod pkarr_relay;
mod settings;
mod signup;
mod testnet;
mod tls;
mod websites;

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    http::{HeaderValue, StatusCode, header},
    routing::{delete, get, post},
};
use keystead_edge::Problem;
use keystead_protocol::StoragePath;

pub use self::settings::{Discovery, PubkySettings, TestnetPorts};
pub(crate) use self::{network::Network, websites::or_site};
use crate::{
    app::App,
    error::{Error, Result},
    routes::{Reply, State, storage},
    rules::{
        self,
        access::{Address, Credential, authenticate},
    },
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
    let path = StoragePath::from_url_path(parts.uri.path()).map_err(Error::from)?;
    let mut response =
        storage::serve(&app, Address { owner, path }, Request::from_parts(parts, body)).await?;
    response.headers_mut().append(header::VARY, HeaderValue::from_static(host::HEADER));
    Ok(response)
}

/// Ends the caller's grant. Having none is no fault, and costs no write.
async fn sign_out(app: &App, credential: Credential) -> Result<()> {
    match app.store.read(|tx| authenticate(tx, &credential)) {
        Err(Error::Unauthenticated | Error::InvalidSession) => Ok(()),
        _ => app.store.write(move |tx| rules::pubky::sign_out_if_live(tx, &credential)).await,
    }
}

/// A refusal under the status that Pubky's clients expect of it, where that is not the native one.
fn restate(status: StatusCode, fault: Error) -> Problem {
    let problem = Problem::from(fault);
    Problem::new(status, problem.code(), problem.to_string())
}
