//! Files by their path, and copying and moving them.

use axum::extract::Request;
use keystead_protocol::api::{Affected, TransferRequest};
use keystead_rules::{
    access::{Address, Writer},
    folders::{self, Transfer},
};

use crate::http::{Reply, State, credential::Bearer, extract::Json, storage};

/// For `/storage/{*address}`.
pub(crate) async fn by_path(app: State, request: Request) -> Reply {
    storage::serve(&app, storage::address_in(request.uri())?, request, None).await
}

pub(super) async fn transfer(
    transfer: Transfer,
    app: State,
    Bearer(credential): Bearer,
    Json(request): Json<TransferRequest>,
) -> Reply<Json<Affected>> {
    let to = Address { owner: request.owner, path: request.to.clone() };
    let Writer { credential, claim } = app.store.read(|tx| Writer::at(tx, &credential, &to))?;
    let files =
        app.store.write(claim, move |tx| folders::transfer(tx, &credential, transfer, &request)).await?;
    Ok(Json(Affected::new(files)))
}
