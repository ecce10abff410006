//! The two pages. Nothing from a request is ever written into them.

use axum::{
    http::header,
    response::{Html, IntoResponse, Response},
};
use keystead_sdk::{
    ServerUrl,
    protocol::{random, text},
};

use crate::site::Site;

pub(crate) fn sign_in(site: &Site, authenticator: Option<&ServerUrl>) -> Response {
    let script =
        concat!("<script type=\"module\" nonce=\"{nonce}\">", include_str!("pages/sign-in.js"), "</script>");
    // A server URL holds no character that HTML reads.
    let body = include_str!("pages/sign-in.html")
        .replace("{authenticator}", authenticator.map_or("", ServerUrl::as_str));
    page(site, "Sign in to", &(body + script))
}

pub(crate) fn sign_out(site: &Site) -> Response {
    page(site, "Sign out of", include_str!("pages/sign-out.html"))
}

/// A nonce rather than `'self'`, which would take in every script of the app behind the gate.
fn page(site: &Site, title: &str, body: &str) -> Response {
    let nonce = text::to_base64url(&random::<18>());
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src data:; \
         connect-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'"
    );
    let html = include_str!("pages/frame.html")
        .replace("{style}", include_str!("pages/style.css"))
        .replace("{body}", body)
        .replace("{title}", title)
        .replace("{nonce}", &nonce)
        // A domain holds only letters, digits and `.-:`.
        .replace("{site}", site.domain().as_str());
    // With `no-referrer`, a form would state no origin.
    let headers =
        [(header::CONTENT_SECURITY_POLICY, policy.as_str()), (header::REFERRER_POLICY, "same-origin")];
    (headers, Html(html)).into_response()
}
