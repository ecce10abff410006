//! `/storage/…`: finding the address and the caller, then passing the request on by method.

use std::sync::Arc;

use axum::{
    extract::Request,
    http::{HeaderValue, Method, StatusCode, header},
    response::IntoResponse,
};
use keystead_edge::Problem;
use keystead_protocol::{
    Action, StoragePath,
    api::{Affected, TicketKind, TransferRequest},
};

use super::{
    Reply, State, conditions,
    credential::{self, Bearer},
    download,
    extract::{Json, Query},
    listing,
    throttle::Meter,
    upload,
};
use crate::{
    app::App,
    error::{Error, Result},
    pubky,
    rules::{
        access::{Address, Credential, permit},
        files,
        folders::{self, Transfer},
    },
    store::Tx,
};

pub(super) async fn by_path(app: State, request: Request) -> Reply {
    let address = parse_address(request.uri().path().strip_prefix("/storage/").unwrap_or_default())?;
    serve(&app, address, request).await
}

/// Reads `owner/path`. The owner is split off first, so that `..` cannot lead to another.
pub(crate) fn parse_address(text: &str) -> Result<Address> {
    let (owner, path) = text.split_at(text.find('/').unwrap_or(text.len()));
    Ok(Address { owner: owner.parse()?, path: StoragePath::from_url_path(path)? })
}

pub(crate) async fn serve(app: &Arc<App>, address: Address, request: Request) -> Reply {
    let (parts, body) = request.into_parts();
    let (query, is_read) = (Query::of(&parts.uri), matches!(parts.method, Method::GET | Method::HEAD));
    let mut credential =
        credential::with_cookie(credential::bearer(&parts.headers), &parts.headers, &address.owner);
    if is_read && address.path.is_private() {
        credential =
            credential::with_url_secrets(credential, app, query, TicketKind::File, Some(&address.path))
                .await?;
    }
    let meter = Meter::admit(app, &parts, &credential).await?;
    if matches!(parts.method.as_str(), "DELETE" | "LOCK" | "UNLOCK") {
        refuse_strangers(app, &credential, &address)?;
    }
    // The larger futures are boxed, or every read would allocate and copy room for them.
    match parts.method {
        Method::GET if address.path.is_folder() => Ok(listing::get(app, &credential, &address, &parts)?),
        Method::GET | Method::HEAD => download::get(app, &credential, &address, &parts, &meter).await,
        Method::PUT => {
            let conditions = conditions::for_write(&parts.headers)?;
            Box::pin(upload::put(app, credential, address, conditions, body, &meter)).await
        }
        Method::DELETE if address.path.is_folder() && query.flag("recursive")? => {
            if conditions::for_write(&parts.headers)?.if_match.is_some() {
                return Err(Error::malformed("a folder has no entity tag for If-Match to name").into());
            }
            Ok(Json(Box::pin(delete_folder(app, credential, address)).await?).into_response())
        }
        Method::DELETE => {
            let conditions = conditions::for_write(&parts.headers)?;
            app.store.write(move |tx| files::delete(tx, &credential, &address, &conditions)).await?;
            Ok(StatusCode::NO_CONTENT.into_response())
        }
        _ if parts.method == "LOCK" => {
            Box::pin(pubky::locks::lock(app, credential, address, &parts, body)).await
        }
        _ if parts.method == "UNLOCK" => {
            Box::pin(pubky::locks::unlock(app, credential, address, &parts)).await
        }
        _ => {
            let allowed = HeaderValue::from_static("GET, HEAD, PUT, DELETE, LOCK, UNLOCK");
            Err(Problem::from(Error::MethodNotAllowed).with_header(header::ALLOW, allowed))
        }
    }
}

/// Keeps them out of the writer's queue. The write itself decides again.
fn refuse_strangers(app: &App, credential: &Credential, address: &Address) -> Result<()> {
    app.store.read(|tx| permit(tx, credential, address, Action::Write).map(drop))
}

async fn delete_folder(app: &App, credential: Credential, folder: Address) -> Result<Affected> {
    let (mut affected, owner) = (Affected::new(0), folder.owner);
    loop {
        let (credential, folder) = (credential.clone(), folder.clone());
        let deleted =
            app.bulk.write(&app.store, &owner, move |tx| folders::delete(tx, &credential, &folder)).await?;
        affected.files += deleted as u64;
        if deleted < folders::MAX_FILES {
            return Ok(affected);
        }
    }
}

pub(super) async fn copy(
    app: State,
    Bearer(credential): Bearer,
    Json(request): Json<TransferRequest>,
) -> Reply<Json<Affected>> {
    transfer(&app, credential, Transfer::Copy, request).await
}

pub(super) async fn relocate(
    app: State,
    Bearer(credential): Bearer,
    Json(request): Json<TransferRequest>,
) -> Reply<Json<Affected>> {
    transfer(&app, credential, Transfer::Move, request).await
}

async fn transfer(
    app: &App,
    credential: Credential,
    transfer: Transfer,
    request: TransferRequest,
) -> Reply<Json<Affected>> {
    let to = Address { owner: request.owner, path: request.to.clone() };
    refuse_strangers(app, &credential, &to)?;
    let operation = move |tx: &mut Tx<'_>| folders::transfer(tx, &credential, transfer, &request);
    let files = match to.path.is_folder() {
        true => app.bulk.write(&app.store, &to.owner, operation).await?,
        false => app.store.write(operation).await?,
    };
    Ok(Json(Affected::new(files as u64)))
}
