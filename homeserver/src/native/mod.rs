//! Keystead's own routes.

mod account;
mod events;
mod files;
mod info;
mod jwt;
mod managing;
mod sessions;
mod sharing;

use std::sync::Arc;

use axum::{
    Router,
    routing::{delete, get, post},
};
use keystead_rules::folders::Transfer;

use crate::http::App;

pub(crate) use self::files::by_path as storage;

pub(crate) fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/info", get(info::info))
        .route("/.well-known/jwks.json", get(sharing::jwks))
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
        .route(
            "/v1/copy",
            post(async |app, caller, body| files::transfer(Transfer::Copy, app, caller, body).await),
        )
        .route(
            "/v1/move",
            post(async |app, caller, body| files::transfer(Transfer::Move, app, caller, body).await),
        )
        .route("/v1/events/{user}", get(events::feed))
        .route("/v1/events/{user}/stream", get(events::stream))
        .route("/v1/service-tokens", post(sharing::service_token))
        .route("/v1/vouchers", post(sharing::voucher))
        .route("/v1/tickets", post(sharing::ticket))
        .route("/v1/shares", get(sharing::list_shares).post(sharing::create_share))
        .route("/v1/members", get(sharing::list_members).post(sharing::add_member))
        .route("/v1/members/{key}", delete(sharing::remove_member))
}
