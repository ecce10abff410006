//! The plain listener, which only sends clients to HTTPS.

use axum::Router;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::Redirect;
use url::Url;

use crate::Problem;

/// Leads to the one of `urls` whose host was asked for, or else to the first. Nothing else of `Host` is used.
pub(super) fn router(urls: Vec<Url>) -> Router {
    Router::new().fallback(async move |method: Method, uri: Uri, headers: HeaderMap| {
        let asked = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
        let is_asked = |url: &&Url| {
            asked
                .as_ref()
                .zip(url.host_str())
                .is_some_and(|(asked, own)| asked.host().eq_ignore_ascii_case(own))
        };
        let origin = urls.iter().find(is_asked).unwrap_or(&urls[0]).origin().ascii_serialization();
        // A redirect would let a program go on sending its secrets in the clear, unnoticed.
        if !method.is_safe() || headers.contains_key(header::AUTHORIZATION) {
            let detail =
                format!("This was sent unencrypted. Use {origin}, and replace any credential that it held.");
            return Err(Problem::new(StatusCode::FORBIDDEN, "https_required", detail));
        }
        let path = uri.path_and_query().map(|path| path.as_str()).filter(|path| path.starts_with('/'));
        Ok(Redirect::permanent(&format!("{origin}{}", path.unwrap_or("/"))))
    })
}
