//! What a person sees who opens one of the server's addresses in a browser.

mod authenticator;
mod folder;
mod frame;
mod home;
mod invitation;
mod refusal;

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderName, Method, header},
    response::Response,
};
use keystead_protocol::{
    Domain, StoragePath,
    api::{ShareInfo, ShareKind},
    text,
};
use keystead_rules::shares;

pub(crate) use self::{authenticator::Authenticator, home::home};
use crate::http::{App, Reply, State, conditions, credential, extract::Query, storage};

/// Whether a browser asks for something to show in a tab. A script that accepts HTML does not.
pub(crate) fn is_navigation(request: &Request) -> bool {
    let text = |name: &HeaderName| conditions::text(request.headers(), name);
    let accepts = |media_type: &str| text(&header::ACCEPT).is_some_and(|accept| accept.contains(media_type));
    request.method() == Method::GET
        && accepts("text/html")
        && match text(&const { HeaderName::from_static("sec-fetch-mode") }) {
            Some(mode) => mode == "navigate",
            // Browsers leave that header out over plain HTTP, unless the host is on loopback.
            None => accepts("application/xhtml+xml"),
        }
}

/// A navigation to `/storage/…`. A file is sent as it is; all else becomes a page.
pub(crate) async fn storage(app: State, request: Request) -> Response {
    let has_link = Query::of(request.uri()).text("share").is_some();
    show(app, request).await.unwrap_or_else(|refused| refusal::page(refused, has_link))
}

/// `reply`, with a page in place of a refusal.
pub(crate) fn explained(reply: Reply) -> Response {
    reply.unwrap_or_else(|refused| refusal::page(refused, false))
}

async fn show(app: State, request: Request) -> Reply {
    let (uri, here) = (request.uri().clone(), own_url(&app, request.headers()));
    let (address, query) = (storage::address_in(&uri)?, Query::of(&uri));
    let secret = query.text("share").filter(|_| address.path.is_private());
    let link = match secret.as_deref().map(text::trim) {
        Some(secret) => {
            let share =
                app.store.read(|tx| shares::look_up(tx, &address.owner, &credential::digest(secret)))?;
            let share = share.ok_or(keystead_rules::Error::InvalidSession)?;
            let url = format!("{here}/storage/{}{}?share={secret}", address.owner, share.path.to_url_path());
            Some(Link { secret, url, share })
        }
        None => None,
    };
    if let Some(link) = link.as_ref().filter(|link| link.share.kind == ShareKind::Join) {
        return Ok(invitation::page(&app, &address.owner, link));
    }
    let view = |page| folder::page(&app, &address, query, link.as_ref(), &page);
    storage::serve(&app, address.clone(), request, Some(&view)).await
}

/// A live share link that came with the request.
struct Link<'a> {
    secret: &'a str,
    url: String,
    share: ShareInfo,
}

/// The server's URL, for commands and links that a person takes elsewhere.
fn own_url(app: &App, headers: &HeaderMap) -> String {
    let host = conditions::text(headers, &header::HOST).and_then(|host| host.parse::<Domain>().ok());
    match host.filter(|_| app.config.public_url.is_none()) {
        Some(host) => format!("{}://{host}", app.config.tls.scheme()),
        None => app.url.to_string(),
    }
}

/// The last segment of `path`, without a folder's slash.
fn name(path: &StoragePath) -> &str {
    path.as_str().trim_end_matches('/').rsplit('/').next().unwrap_or_default()
}

/// A name in which nothing is invisible or runs backwards, so that it cannot pass for another.
fn visible(name: &str) -> String {
    text::printable(&name.replace(char::is_whitespace, " "))
}
