//! What all pages share. `html!` escapes whatever it is given, so other people's text stays text.

use axum::{
    http::{HeaderValue, header},
    response::Response,
};
use keystead_protocol::Timestamp;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::http::extract::uncached;

/// No script, no form, no frame around it, and nothing to load.
const POLICY: HeaderValue = HeaderValue::from_static(
    "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
);

pub(super) fn page(title: &str, content: &Markup) -> Response {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width, initial-scale=1";
            title { (title) }
            style { (PreEscaped(include_str!("style.css"))) }
            main { (content) }
        }
    };
    let mut response = uncached("text/html; charset=utf-8", page.into_string());
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, POLICY);
    // The page's own address may hold a link's secret.
    response.headers_mut().insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    response
}

/// The day of `time`, and the rest on hover.
pub(super) fn date(time: Timestamp) -> Markup {
    let exact = time.to_string();
    html! { time datetime=(exact) title=(exact) { (exact.split('T').next().unwrap_or_default()) } }
}
