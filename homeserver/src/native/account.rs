//! Managing an account: its settings, history, grants, devices and machine tokens.

use axum::http::StatusCode;
use keystead_protocol::{
    Action, DeviceCertificate, DeviceStatus, GrantId, PublicKey, Secret, SecretText, Signed, VerifyError,
    api::{
        AccountInfo, AccountUpdate, Activity, DeviceInfo, DeviceRequest, DeviceStatusReply,
        DeviceStatusRequest, GrantInfo, Page, TokenReply, TokenRequest,
    },
    text,
};
use keystead_rules::{Error, Result, accounts, activity, devices, grants};

use super::managing::Managing;
use crate::{
    http::{
        App, Reply, State,
        extract::{Json, Paged, Segment, lifetime},
    },
    upkeep,
};

/// What secret scanners match.
const TOKEN_PREFIX: &str = "kst_";

pub(super) async fn show(caller: Managing) -> Reply<Json<AccountInfo>> {
    caller.read(|tx, manager| accounts::describe(tx, &manager)).await.map(Json)
}

pub(super) async fn update(caller: Managing, Json(update): Json<AccountUpdate>) -> Reply<Json<AccountInfo>> {
    caller.write(move |tx, manager| accounts::update(tx, &manager, &update)).await.map(Json)
}

pub(super) async fn remove(app: State, caller: Managing) -> Reply<StatusCode> {
    let deleted = caller.write(|tx, manager| accounts::close(tx, &manager));
    upkeep::purge(&app.store, deleted.await?).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn activity(caller: Managing, Paged(paging): Paged) -> Reply<Json<Page<Activity>>> {
    caller.read(|tx, manager| activity::list(tx, &manager, &paging)).await.map(Json)
}

pub(super) async fn list_grants(caller: Managing, Paged(paging): Paged) -> Reply<Json<Page<GrantInfo>>> {
    caller.read(|tx, manager| grants::list(tx, &manager.into(), &paging)).await.map(Json)
}

pub(super) async fn revoke_grant(caller: Managing, Segment(id): Segment<GrantId>) -> Reply<StatusCode> {
    caller.write(move |tx, manager| grants::revoke(tx, &manager.into(), &id)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn list_devices(caller: Managing, Paged(paging): Paged) -> Reply<Json<Page<DeviceInfo>>> {
    caller.read(|tx, manager| devices::list(tx, &manager, &paging)).await.map(Json)
}

pub(super) async fn add_device(
    app: State,
    caller: Managing,
    Json(body): Json<DeviceRequest>,
) -> Reply<StatusCode> {
    let certificate = verified(&app, &body.certificate)?;
    caller.write(move |tx, manager| devices::register(tx, &manager, &certificate)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn revoke_device(
    caller: Managing,
    Segment(device): Segment<PublicKey>,
) -> Reply<StatusCode> {
    caller.write(move |tx, manager| devices::revoke(tx, &manager, &device)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn device_status(
    app: State,
    Json(body): Json<DeviceStatusRequest>,
) -> Reply<Json<DeviceStatusReply>> {
    let certificate = verified(&app, &body.certificate)?;
    let active = app.store.read(|tx| devices::is_active(tx, &certificate))?;
    let status = DeviceStatus { certificate: body.certificate.digest(), challenge: body.challenge, active };
    Ok(Json(DeviceStatusReply::new(Signed::new(status, &app.key))))
}

fn verified(app: &App, certificate: &Signed<DeviceCertificate>) -> Result<DeviceCertificate> {
    let certificate = certificate.verify(&certificate.unverified().user, app.store.now())?;
    if certificate.homeserver.key != app.public_key {
        return Err(VerifyError::WrongAudience { what: "device certificate" }.into());
    }
    Ok(certificate.clone())
}

pub(super) async fn create_token(
    caller: Managing,
    Json(body): Json<TokenRequest>,
) -> Reply<(StatusCode, Json<TokenReply>)> {
    let (name, life) = (text::trim(&body.name).to_owned(), lifetime(body.lifetime)?);
    if !(1..=100).contains(&name.chars().count()) || name.contains(char::is_control) {
        return Err(Error::malformed("name must have 1 to 100 characters, and no control character").into());
    }
    if body.capabilities.is_empty()
        || body.capabilities.iter().any(|capability| capability.has(Action::Encrypt))
    {
        return Err(Error::malformed(
            "capabilities must not be empty, and may have only the actions r and w",
        )
        .into());
    }
    let token = SecretText::new([TOKEN_PREFIX, Secret::generate().to_text().expose()].concat());
    let secret = token.digest();
    let grant = caller
        .write(move |tx, manager| grants::create_token(tx, &manager, &name, &body.capabilities, life, secret))
        .await?;
    Ok((StatusCode::CREATED, Json(TokenReply::new(token, grant))))
}
