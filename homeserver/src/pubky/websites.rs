//! Users' websites: `/pub/website/_/` at the host `USER`, and `/pub/website/LABEL/` at `LABEL.USER`.
//!
//! These are the only files served without a sandbox, so only `Host` can choose a site: each is then an
//! origin of its own, which holds no cookie that another origin made. They are read with no credential.

use std::sync::Arc;

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderValue, Method, StatusCode, header, request::Parts},
    middleware::Next,
    response::IntoResponse,
};
use keystead_protocol::StoragePath;
use keystead_rules::{
    Error,
    access::{Address, Credential},
    files,
    records::Account,
};

use super::host;
use crate::http::{App, Reply, State, download, extract::header_value, meter::Meter};

/// First segments that stay the API's on a site's host.
const RESERVED: [&str; 13] = [
    "auth",
    "events",
    "events-stream",
    "inbox",
    "info",
    "link",
    "priv",
    "pub",
    "session",
    "signup",
    "signup_tokens",
    "storage",
    "v1",
];

/// The folder that a site is served from.
pub(super) struct Site(Address);

/// Wraps a route whose path is a page where the host is a site's.
pub(crate) async fn or_site(app: State, request: Request, route: Next) -> Reply {
    let (parts, body) = request.into_parts();
    match Site::of(&app, &parts) {
        Some(site) => site.serve(&app, parts).await,
        None => Ok(route.run(Request::from_parts(parts, body)).await),
    }
}

/// Whether the request's host is a site's.
pub(crate) fn is_for_site(app: &App, headers: &HeaderMap) -> bool {
    Site::at_host(app, headers).is_some()
}

impl Site {
    /// The site that the request asks for a page of.
    pub(super) fn of(app: &App, parts: &Parts) -> Option<Self> {
        let is_page = matches!(parts.method, Method::GET | Method::HEAD)
            && !RESERVED.contains(&parts.uri.path().split('/').nth(1)?);
        is_page.then(|| Self::at_host(app, &parts.headers))?
    }

    fn at_host(app: &App, headers: &HeaderMap) -> Option<Self> {
        let (label, owner) = host::split(headers.get(header::HOST)?.to_str().ok()?)?;
        let is_label = |label: &str| {
            (1..=63).contains(&label.len()) && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
        };
        // The homeserver's own key and `_pubky.USER` are where clients send their credentials.
        if owner == app.public_key || !label.is_none_or(is_label) {
            return None;
        }
        let path = format!("/pub/website/{}/", label.unwrap_or("_").to_ascii_lowercase()).parse().ok()?;
        Some(Self(Address { owner, path }))
    }

    pub(super) async fn serve(&self, app: &Arc<App>, mut parts: Parts) -> Reply {
        // Resolved on its own, so that `..` cannot lead out of the site.
        let asked = StoragePath::from_url_path(parts.uri.path())?;
        let page = &asked.as_str()[1..];
        app.store.read(|tx| Account::load_enabled(tx, &self.0.owner))?;
        let index = if asked.is_folder() { format!("{page}index.html") } else { page.to_owned() };
        if let Some(file) = self.find(app, &index)? {
            return send(app, &file, &parts).await;
        }
        if !asked.is_folder() && self.find(app, &format!("{page}/index.html"))?.is_some() {
            let query = parts.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
            let location = header_value(format!("{}/{query}", asked.to_url_path()));
            let headers = [(header::LOCATION, location), (header::CACHE_CONTROL, NO_CACHE)];
            return Ok((StatusCode::MOVED_PERMANENTLY, headers).into_response());
        }
        let excuse = self.find(app, "404.html")?.ok_or(Error::NotFound("page"))?;
        // The request's conditions and range were meant for another file.
        parts.headers = HeaderMap::new();
        Ok((StatusCode::NOT_FOUND, send(app, &excuse, &parts).await?).into_response())
    }

    fn find(&self, app: &App, page: &str) -> Reply<Option<Address>> {
        let Ok(path) = self.0.path.join(page) else { return Ok(None) };
        let address = Address { owner: self.0.owner, path };
        match app.store.read(|tx| files::stat(tx, &Credential::default(), &address)) {
            Ok(_) => Ok(Some(address)),
            Err(Error::NotFound(_)) => Ok(None),
            Err(fault) => Err(fault.into()),
        }
    }
}

const NO_CACHE: HeaderValue = HeaderValue::from_static("no-cache");

async fn send(app: &Arc<App>, file: &Address, parts: &Parts) -> Reply {
    let anyone = Credential::default();
    let mut response = download::get(
        app,
        &anyone,
        file,
        parts,
        &Meter::admit(app, parts, &anyone, Some(&file.owner)).await?,
    )
    .await?;
    let headers = response.headers_mut();
    headers.remove(header::CONTENT_SECURITY_POLICY);
    headers.insert(header::CACHE_CONTROL, NO_CACHE);
    Ok(response)
}
