//! What the server says about itself.

use std::time::Duration;

use axum::{
    http::{HeaderMap, HeaderValue, header},
    response::Response,
};
use keystead_protocol::{
    Domain, Location, Signed,
    api::{ServerInfo, SignupPolicy},
};

use crate::http::{
    State, conditions,
    extract::{Json, uncached},
};

const LOCATION_LIFE: Duration = Duration::from_secs(24 * 3600);

const FEATURES: [&str; 5] =
    ["keystead-v1", "path-addressed-storage", "grant-proof-logout", "webdav-locks", "websites"];

pub(super) async fn info(app: State) -> Json<ServerInfo> {
    let mut info = ServerInfo::new(FEATURES.map(str::to_owned).into());
    (info.public_key, info.signup) = (Some(app.public_key), Some(app.config.signup));
    info.version = Some(env!("CARGO_PKG_VERSION").to_owned());
    let expires_at = app.store.now().plus(LOCATION_LIFE);
    info.location =
        app.config.public_url.clone().map(|url| Signed::new(Location { url, expires_at }, &app.key));
    Json(info)
}

pub(super) async fn page(app: State, headers: HeaderMap) -> Response {
    if !conditions::text(&headers, &header::ACCEPT).is_some_and(|accept| accept.contains("text/html")) {
        // What monitors of a Pubky homeserver look for.
        return uncached("text/plain; charset=utf-8", "Pubky Homeserver");
    }
    let host = conditions::text(&headers, &header::HOST).and_then(|host| host.parse::<Domain>().ok());
    let url = match (&app.config.public_url, host) {
        (Some(url), _) => url.to_string(),
        (None, Some(host)) => format!("http://{host}"),
        (None, None) => format!("http://{}", app.config.listen),
    };
    let url = url.replace('&', "&amp;").replace('<', "&lt;");
    let join = match app.config.signup {
        SignupPolicy::Open => {
            format!("<p>Anyone may open an account here.</p><pre>keystead init\nkeystead signup {url}</pre>")
        }
        SignupPolicy::Invite => {
            format!(
                "<p>Ask the operator for an invite, then run:</p><pre>keystead init\nkeystead signup {url} --invite CODE</pre>"
            )
        }
        _ => "<p>This server takes no new accounts.</p>".to_owned(),
    };
    let html = format!(
        include_str!("home.html"),
        key = app.public_key,
        url = url,
        join = join,
        version = env!("CARGO_PKG_VERSION")
    );
    let mut response = uncached("text/html; charset=utf-8", html);
    let policy =
        HeaderValue::from_static("default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'");
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy);
    response
}
