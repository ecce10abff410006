//! WebDAV (RFC 4918) at `/dav/USER/`. It parses that wire and leaves every decision to the rules.

mod basic;
mod changes;
#[cfg(any(test, fuzzing))]
pub(crate) mod checks;
mod if_header;
mod locks;
mod mount;
mod properties;
mod propfind;
mod proppatch;
mod xml;

use std::sync::Arc;

use axum::{
    body::Body,
    extract::Request,
    http::{HeaderName, HeaderValue, Method, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use keystead_edge::refuse_unsupported_headers;
use keystead_protocol::Action;
use keystead_rules::{
    Error, Result,
    access::{Address, Credential, Writer, authenticate},
    conditions::Conditions,
    tree::{self, Found},
};

use self::mount::Mount;
use crate::http::{
    App, Reply, conditions, download, extract::uncached, meter::Meter, problem::method_not_allowed,
};

const METHODS: HeaderValue = HeaderValue::from_static(
    "OPTIONS, GET, HEAD, PUT, DELETE, PROPFIND, PROPPATCH, MKCOL, COPY, MOVE, LOCK, UNLOCK",
);

/// A request whose credential is live.
struct Call {
    app: Arc<App>,
    parts: Parts,
    mount: Mount,
    /// As the URL has it. A folder may be named without its final slash.
    address: Address,
    credential: Credential,
    meter: Meter,
}

pub(crate) async fn serve(app: &Arc<App>, request: Request) -> Response {
    let (parts, body) = request.into_parts();
    if parts.method == Method::OPTIONS {
        // Microsoft Office opens a file for reading only, unless it finds the last of these.
        return ([(header::ALLOW, METHODS)], [("dav", "1, 2"), ("ms-author-via", "DAV")]).into_response();
    }
    let challenge = basic::challenge(&parts.headers);
    let mut response = answer(app, parts, body).await.into_response();
    let (status, headers) = (response.status(), response.headers_mut());
    // A browser may hold the password, and send it along for another site's <script> or <img>.
    headers.insert("cross-origin-resource-policy", const { HeaderValue::from_static("same-origin") });
    match status {
        StatusCode::UNAUTHORIZED => headers.insert(header::WWW_AUTHENTICATE, challenge),
        StatusCode::METHOD_NOT_ALLOWED => headers.insert(header::ALLOW, METHODS),
        _ => None,
    };
    response
}

async fn answer(app: &Arc<App>, parts: Parts, body: Body) -> Reply {
    if !METHODS
        .as_bytes()
        .split(|byte| *byte == b',')
        .any(|name| name.trim_ascii() == parts.method.as_str().as_bytes())
    {
        return Err(method_not_allowed().into());
    }
    let (mount, address) = Mount::of(app, &parts)?;
    let credential = basic::credential(&parts.headers)?;
    let meter = Meter::admit(app, &parts, &credential, Some(&address.owner)).await?;
    // Also for public files. Clients send a password only after a 401, and one that was shown less than its
    // token allows, or than it allowed before it was revoked, would take the rest for deleted.
    app.store.read(|tx| authenticate(tx, &credential))?;
    // It may be the rest of a name whose `?` was not escaped, or a flag of another route's.
    if parts.uri.query().is_some() && !parts.method.is_safe() && parts.method != "PROPFIND" {
        return Err(Error::malformed("a change takes no query; write a ? in a name as %3F").into());
    }
    let call = Call { app: app.clone(), parts, mount, address, credential, meter };
    match call.parts.method.as_str() {
        "PROPFIND" => propfind::answer(call, body).await,
        "PROPPATCH" => proppatch::answer(&call, body).await,
        "PUT" => changes::put(&call, body).await,
        "DELETE" => changes::delete(&call, body).await,
        "MKCOL" => changes::make_folder(&call, body).await,
        "COPY" | "MOVE" => changes::relocate(&call, body).await,
        "LOCK" => locks::lock(&call, body).await,
        "UNLOCK" => locks::unlock(&call).await,
        _ => get(&call).await,
    }
}

async fn get(call: &Call) -> Reply {
    let Found { address, .. } = call.existing(Action::Read)?;
    if address.path.is_folder() {
        let note = "This is a WebDAV folder. Open its address in a file manager or a sync app.\n";
        return Ok(uncached("text/plain; charset=utf-8", note));
    }
    download::get(&call.app, &call.credential, &address, &call.parts, &call.meter).await
}

/// How far below a folder a request reaches.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Depth {
    Zero,
    One,
    Infinity,
}

impl Call {
    fn find(&self, action: Action) -> Result<Option<Found>> {
        self.app.store.read(|tx| tree::find(tx, &self.credential, &self.address, action))
    }

    fn existing(&self, action: Action) -> Result<Found> {
        self.find(action)?.ok_or(Error::NotFound("file or folder"))
    }

    fn writer(&self, address: &Address) -> Result<Writer> {
        self.app.store.read(|tx| Writer::at(tx, &self.credential, address))
    }

    /// The conditions of a change that evaluates the `honoured` headers.
    fn conditions(&self, honoured: &[&str]) -> Reply<Conditions> {
        refuse_unsupported_headers(&self.parts.headers, honoured)?;
        let states = self.header("if")?.map(|value| if_header::parse(value, &self.mount)).transpose()?;
        let conditions = conditions::with_states(&self.parts.headers, states.unwrap_or_default())?;
        Ok(Conditions { needs_parent: true, ..conditions })
    }

    /// A header that may be there once. Some clients leave a URL's non-ASCII characters unescaped.
    fn header(&self, name: &'static str) -> Result<Option<&str>> {
        let mut values = self.parts.headers.get_all(HeaderName::from_static(name)).into_iter();
        match (values.next().map(|value| str::from_utf8(value.as_bytes())), values.next()) {
            (None, _) => Ok(None),
            (Some(Ok(value)), None) => Ok(Some(value.trim())),
            _ => Err(Error::malformed(format!("{name}: expected one value, in UTF-8"))),
        }
    }

    fn depth(&self) -> Result<Depth> {
        match self.header("depth")? {
            Some("0") => Ok(Depth::Zero),
            Some("1") => Ok(Depth::One),
            value if value.is_none_or(|value| value.eq_ignore_ascii_case("infinity")) => Ok(Depth::Infinity),
            _ => Err(Error::malformed("depth: expected 0, 1 or infinity")),
        }
    }

    /// Counts work on many rows against the address's rate for such.
    async fn charge(&self) -> Reply<()> {
        self.app.throttle.api(&self.parts.extensions).await
    }
}
