//! HTTP: each route parses its request, hands one operation to the store, and writes the reply.

mod account;
pub(crate) mod bearer;
pub(crate) mod bulk;
pub(crate) mod conditions;
pub(crate) mod credential;
pub(crate) mod download;
mod events;
pub(crate) mod extract;
pub(crate) mod follow;
mod home;
pub(crate) mod listing;
mod problem;
pub(crate) mod sessions;
mod sharing;
pub(crate) mod slots;
pub(crate) mod storage;
pub(crate) mod throttle;
pub(crate) mod ticket;
mod upload;

use std::sync::Arc;

use axum::{
    Router,
    middleware::from_fn_with_state,
    response::Response,
    routing::{any, delete, get, post},
};
use keystead_edge::Problem;

use crate::{app::App, error::Error, pubky};

pub(crate) type State = axum::extract::State<Arc<App>>;
pub(crate) type Reply<T = Response> = Result<T, Problem>;

pub(crate) fn router(app: &Arc<App>) -> Router {
    Router::new()
        .route("/", get(home::page).layer(from_fn_with_state(app.clone(), pubky::or_site)))
        .route("/info", get(home::info))
        .route("/.well-known/jwks.json", get(sharing::jwks))
        .route("/storage/{*address}", any(storage::by_path))
        .route("/v1/signup", post(sessions::sign_up))
        .route("/v1/sessions", post(sessions::exchange))
        .route("/v1/sessions/renew", post(sessions::renew))
        .route("/v1/sessions/visit", post(sessions::visit))
        .route("/v1/session", get(sessions::inspect).delete(sessions::sign_out))
        .route("/v1/account", get(account::show).patch(account::update).delete(account::remove))
        .route("/v1/activity", get(account::activity))
        .route("/v1/grants", get(account::list_grants))
        .route("/v1/grants/{id}", delete(account::revoke_grant))
        .route("/v1/devices", get(account::list_devices).post(account::add_device))
        .route("/v1/devices/{key}", delete(account::revoke_device))
        .route("/v1/device-status", post(account::device_status))
        .route("/v1/tokens", post(account::create_token))
        .route("/v1/copy", post(storage::copy))
        .route("/v1/move", post(storage::relocate))
        .route("/v1/events/{user}", get(events::feed))
        .route("/v1/events/{user}/stream", get(events::stream))
        .route("/v1/service-tokens", post(sharing::service_token))
        .route("/v1/vouchers", post(sharing::voucher))
        .route("/v1/tickets", post(sharing::ticket))
        .route("/v1/shares", get(sharing::list_shares).post(sharing::create_share))
        .route("/v1/members", get(sharing::list_members).post(sharing::add_member))
        .route("/v1/members/{key}", delete(sharing::remove_member))
        .merge(pubky::routes())
        .method_not_allowed_fallback(async || Problem::from(Error::MethodNotAllowed))
        .fallback(pubky::fallback)
        .with_state(app.clone())
}
