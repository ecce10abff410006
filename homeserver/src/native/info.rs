//! What the server says about itself.

use std::time::Duration;

use keystead_protocol::{Location, Signed, api::ServerInfo};

use crate::http::{State, extract::Json};

const LOCATION_LIFE: Duration = Duration::from_secs(24 * 3600);

const FEATURES: [&str; 8] = [
    "keystead-v1",
    "path-addressed-storage",
    "grant-proof-logout",
    "webdav-locks",
    "websites",
    "mtime",
    "folders",
    "webdav",
];

pub(super) async fn info(app: State) -> Json<ServerInfo> {
    let mut info = ServerInfo::new(FEATURES.map(str::to_owned).into());
    (info.public_key, info.signup) = (Some(app.public_key), Some(app.config.signup));
    info.version = Some(env!("CARGO_PKG_VERSION").to_owned());
    info.authenticator = app.config.authenticator_url.clone();
    let expires_at = app.store.now().plus(LOCATION_LIFE);
    info.location =
        app.config.public_url.clone().map(|url| Signed::new(Location { url, expires_at }, &app.key));
    Json(info)
}
