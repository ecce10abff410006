//! Reaching beyond one app and one user: service JWTs, vouchers, tickets, invites and members.

use std::time::Duration;

use axum::{
    http::{HeaderValue, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use keystead_edge::Problem;
use keystead_protocol::{
    Action, PublicKey, Secret, SecretText, Signed, StoragePath, Voucher,
    api::{
        Membership, Page, Pass, ServiceTokenRequest, ShareInfo, ShareReply, ShareRequest, TicketKind,
        TicketRequest, VoucherReply, VoucherRequest,
    },
};
use keystead_rules::{
    Error,
    access::{Address, authenticate, permit},
    members, services, shares,
};
use keystead_store::StoreError;

use super::{jwt::JwtKeys, managing::Managing};
use crate::http::{
    Reply, State,
    credential::Bearer,
    extract::{Json, Paged, Query, Segment, lifetime},
};

const DEFAULT_JWT_LIFE: Duration = Duration::from_secs(60);
const MAX_JWT_LIFE: Duration = Duration::from_secs(300);

/// What secret scanners match.
const SHARE_PREFIX: &str = "kss_";

pub(super) async fn jwks(app: State) -> Response {
    let mut response = Json(JwtKeys::new(&app.key).jwks(app.store.now())).into_response();
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("public, max-age=3600"));
    response
}

pub(super) async fn service_token(
    app: State,
    Bearer(credential): Bearer,
    Json(body): Json<ServiceTokenRequest>,
) -> Reply<Json<Pass>> {
    let life = lifetime(body.lifetime)?.unwrap_or(DEFAULT_JWT_LIFE);
    if life > MAX_JWT_LIFE {
        return Err(Error::malformed("lifetime must be at most 300 seconds").into());
    }
    let is_method = |method: &str| {
        (1..=200).contains(&method.len()) && method.bytes().all(|b| b.is_ascii_graphic() || b == b' ')
    };
    if !body.method.as_deref().is_none_or(is_method) {
        return Err(Error::malformed("method must be 1 to 200 visible ASCII characters or spaces").into());
    }
    let mandate = app.store.read(|tx| services::service_mandate(tx, &credential, &body.audience))?;
    // The JWT's `iss` is that URL.
    if !app.is_at(&mandate.unverified().homeserver.url) {
        let detail = "the user's approval names a URL that is not this homeserver's --public-url";
        return Err(Problem::new(StatusCode::FORBIDDEN, "wrong_audience", detail).into());
    }
    let now = app.store.now();
    let expires_at = now.plus(life).min(mandate.unverified().expires_at);
    let token =
        JwtKeys::new(&app.key).sign(&mandate, &body.audience, body.method.as_deref(), now, expires_at);
    Ok(Json(Pass::new(token.map_err(StoreError::new)?, expires_at)))
}

pub(super) async fn voucher(
    app: State,
    Bearer(credential): Bearer,
    Json(body): Json<VoucherRequest>,
) -> Reply<Json<VoucherReply>> {
    let (mandate, grant) = app.store.read(|tx| services::folder_mandate(tx, &credential, &body.owner))?;
    Ok(Json(VoucherReply::new(Signed::new(Voucher { mandate, grant, issued_at: app.store.now() }, &app.key))))
}

pub(super) async fn ticket(
    app: State,
    Bearer(credential): Bearer,
    Json(body): Json<TicketRequest>,
) -> Reply<Json<Pass>> {
    if body.kind == TicketKind::File && body.path.is_folder() {
        return Err(Error::malformed("a file ticket cannot name a folder").into());
    }
    let session = app.store.read(|tx| {
        let caller = authenticate(tx, &credential)?;
        permit(
            tx,
            &credential,
            &Address { owner: caller.grant.owner, path: body.path.clone() },
            Action::Read,
        )?;
        caller.session.ok_or(Error::InvalidSession)
    })?;
    Ok(Json(app.ticket_key.issue(&session, body.kind, &body.path, app.store.now())))
}

pub(super) async fn create_share(
    caller: Managing,
    Json(body): Json<ShareRequest>,
) -> Reply<(StatusCode, Json<ShareReply>)> {
    let secret = SecretText::new([SHARE_PREFIX, Secret::generate().to_text().expose()].concat());
    let (digest, life) = (secret.digest(), lifetime(body.lifetime)?);
    let share = caller.write(move |tx, manager| shares::create(tx, &manager, &body, life, digest)).await?;
    Ok((StatusCode::CREATED, Json(ShareReply::new(secret, share))))
}

pub(super) async fn list_shares(caller: Managing, Paged(paging): Paged) -> Reply<Json<Page<ShareInfo>>> {
    caller.read(|tx, manager| shares::list(tx, &manager, &paging)).await.map(Json)
}

pub(super) async fn list_members(caller: Managing, Paged(paging): Paged) -> Reply<Json<Page<Membership>>> {
    caller.read(|tx, manager| members::list(tx, &manager, &paging)).await.map(Json)
}

pub(super) async fn add_member(caller: Managing, Json(body): Json<Membership>) -> Reply<StatusCode> {
    caller.write(move |tx, manager| members::add(tx, &manager, &body)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn remove_member(
    caller: Managing,
    Segment(member): Segment<PublicKey>,
    uri: Uri,
) -> Reply<StatusCode> {
    let path: Option<StoragePath> = Query::of(&uri).parsed("path")?;
    caller.write(move |tx, manager| members::remove(tx, &manager, &member, path.as_ref())).await?;
    Ok(StatusCode::NO_CONTENT)
}
