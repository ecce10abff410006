//! A request for a file or a folder: finding its caller, then passing it on by method.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::Request,
    http::{HeaderValue, Method, StatusCode, Uri, header, request::Parts},
    response::IntoResponse,
};
use keystead_edge::{CONDITIONS, read_body, refuse_unsupported_headers};
use keystead_protocol::{
    StoragePath,
    api::{Affected, TicketKind},
};
use keystead_rules::{
    Error, Result,
    access::{Address, Credential, Writer},
    files, folders,
};

use super::{
    app::App,
    conditions, credential, download,
    extract::{Json, Query},
    listing::{self, View},
    locks,
    meter::Meter,
    problem::{Reply, method_not_allowed, restate},
    upload::{self, Upload},
};

/// Reads `owner/path`. The owner is split off first, so that `..` cannot lead to another.
pub(crate) fn parse_address(text: &str) -> Result<Address> {
    let (owner, path) = text.split_at(text.find('/').unwrap_or(text.len()));
    Ok(Address { owner: owner.parse()?, path: StoragePath::from_url_path(path)? })
}

/// The address in a URL below `/storage/`.
pub(crate) fn address_in(uri: &Uri) -> Result<Address> {
    parse_address(uri.path().strip_prefix("/storage/").unwrap_or_default())
}

/// A front end that has its own way to show a folder passes it as `view`.
pub(crate) async fn serve(
    app: &Arc<App>,
    address: Address,
    request: Request,
    view: Option<View<'_>>,
) -> Reply {
    let (parts, body) = request.into_parts();
    if address.path.is_folder() {
        app.throttle.api(&parts.extensions).await?;
    }
    let is_read = matches!(parts.method, Method::GET | Method::HEAD);
    let mut credential =
        credential::with_cookie(credential::bearer(&parts.headers), &parts.headers, &address.owner);
    let mut link_use = None;
    if is_read && address.path.is_private() {
        let query = Query::of(&parts.uri);
        (credential, link_use) =
            credential::with_url_secrets(credential, app, query, TicketKind::File, Some(&address.path))?;
    }
    let meter = Meter::admit(app, &parts, &credential, Some(&address.owner)).await?;
    let response = match (is_read, address.path.is_folder()) {
        (true, true) => listing::get(app, &credential, &address, &parts, &meter, view).await,
        (true, false) => download::get(app, &credential, &address, &parts, &meter).await,
        // Boxed, or every read would allocate and copy room for its future.
        (false, _) => Box::pin(change(app, &credential, address, &parts, body, &meter)).await,
    }?;
    if let Some(link_use) = link_use {
        link_use.spend(app).await?;
    }
    Ok(response)
}

async fn change(
    app: &Arc<App>,
    credential: &Credential,
    address: Address,
    parts: &Parts,
    body: Body,
    meter: &Meter,
) -> Reply {
    let writer = |honoured: &[&str]| -> Reply<Writer> {
        let writer = app.store.read(|tx| Writer::at(tx, credential, &address))?;
        refuse_unsupported_headers(&parts.headers, honoured)?;
        Ok(writer)
    };
    match parts.method.as_str() {
        "PUT" => {
            let (writer, conditions) = (writer(&CONDITIONS)?, conditions::for_write(&parts.headers)?);
            Upload { writer, address, conditions, mtime: upload::mtime(&parts.headers)? }
                .put(app, body, meter, StatusCode::CREATED)
                .await
        }
        "DELETE" if address.path.is_folder() && Query::of(&parts.uri).flag("recursive")? => {
            let writer = writer(&["if-match"])?;
            if Query::of(&parts.uri).flag("when_empty")? {
                return Err(
                    Error::malformed("recursive deletes files and when_empty none; give only one").into()
                );
            }
            if parts.headers.contains_key(header::IF_MATCH) {
                return Err(Error::malformed("a folder has no entity tag for If-Match to name").into());
            }
            Ok(Json(delete_folder(app, writer, address).await?).into_response())
        }
        "DELETE" if address.path.is_folder() && Query::of(&parts.uri).flag("when_empty")? => {
            let Writer { credential, claim } = writer(&[])?;
            app.store.write(claim, move |tx| folders::unmake(tx, &credential, &address)).await?;
            Ok(StatusCode::NO_CONTENT.into_response())
        }
        "MKCOL" => {
            let Writer { credential, claim } = writer(&[])?;
            refuse_body(body).await?;
            app.store.write(claim, move |tx| folders::make(tx, &credential, &address)).await?;
            Ok(StatusCode::CREATED.into_response())
        }
        "DELETE" => {
            let (Writer { credential, claim }, conditions) =
                (writer(&CONDITIONS)?, conditions::for_write(&parts.headers)?);
            app.store.write(claim, move |tx| files::delete(tx, &credential, &address, &conditions)).await?;
            Ok(StatusCode::NO_CONTENT.into_response())
        }
        "LOCK" => locks::lock(app, writer(&["if"])?, address, parts, body).await,
        "UNLOCK" => locks::unlock(app, writer(&[])?, address, parts).await,
        _ => {
            let allowed = HeaderValue::from_static("GET, HEAD, PUT, DELETE, MKCOL, LOCK, UNLOCK");
            Err(method_not_allowed().with_header(header::ALLOW, allowed).into())
        }
    }
}

/// For a method whose body would ask for something that is not understood (RFC 4918 section 8.4).
pub(crate) async fn refuse_body(body: Body) -> Reply<()> {
    let refusal =
        |_| restate(StatusCode::UNSUPPORTED_MEDIA_TYPE, Error::malformed("this method takes no body"));
    read_body(body, 0).await.map(drop).map_err(refusal)
}

async fn delete_folder(app: &App, writer: Writer, folder: Address) -> Result<Affected> {
    let mut affected = Affected::new(0);
    loop {
        let (credential, folder) = (writer.credential.clone(), folder.clone());
        let deleted =
            app.store.write(writer.claim, move |tx| folders::delete(tx, &credential, &folder)).await?;
        (affected.files, affected.folders) =
            (affected.files + deleted.files, affected.folders + deleted.folders);
        if !deleted.more {
            return Ok(affected);
        }
    }
}
