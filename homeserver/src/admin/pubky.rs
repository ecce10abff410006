//! Pubky's admin routes, so that tools made for its homeserver work here.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Router,
    extract::Request,
    http::{StatusCode, Uri},
    routing::{delete, get, post},
};
use keystead_edge::{Problem, read_body};
use keystead_protocol::{MAX_MESSAGE_BYTES, PublicKey, Timestamp};
use keystead_rules::{
    Error, Result, Tx,
    invites::{self, InviteCode},
    leading_key, operator,
    records::{Account, Invite, Quota, Record},
};
use keystead_store::{Claim, Table};
use serde_json::{Value, json};

use super::{api::page, background::in_background, events, quota};
use crate::{
    config::Limits,
    http::{
        App, Reply, State,
        extract::{Json, Paged, Query, Segment, uncached},
        storage::parse_address,
    },
};

pub(super) fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/generate_signup_token", get(generate_token).post(generate_token))
        .route("/signup_tokens", get(list_tokens))
        .route("/info", get(info))
        .route("/users", get(list_users))
        .route("/users/{user}", get(show_user))
        .route("/users/{user}/disable", post(async |app, user| set_disabled(app, user, true).await))
        .route("/users/{user}/enable", post(async |app, user| set_disabled(app, user, false).await))
        .route("/users/{user}/quota", get(show_quota).patch(patch_quota))
        .route("/webdav/{*address}", delete(take_down))
        .route("/events-stream", get(events::stream))
}

/// In UTC, without saying so.
fn time(at: Timestamp) -> String {
    at.to_string().trim_end_matches('Z').to_owned()
}

/// The position in `choices` of a parameter's value. The first is the default.
fn choice(query: Query<'_>, name: &'static str, choices: &[&str]) -> Result<usize> {
    (query.text(name).map_or(Some(0), |given| choices.iter().position(|choice| *choice == given)))
        .ok_or_else(|| Error::malformed(format!("{name}: expected one of {}", choices.join(", "))))
}

fn unprocessable(detail: impl Into<String>) -> Problem {
    Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "malformed", detail)
}

async fn quota_members(request: Request) -> Reply<quota::Members> {
    let body = read_body(request.into_body(), MAX_MESSAGE_BYTES).await?;
    serde_json::from_slice(if body.is_empty() { b"{}" } else { &body })
        .map_err(|_| unprocessable("the body is not a JSON object").into())
}

async fn generate_token(app: State, request: Request) -> Reply {
    let mut quota = Quota::default();
    quota::patch(&mut quota, quota_members(request).await?).map_err(unprocessable)?;
    let code = InviteCode::generate();
    let text = code.text().clone();
    let create = move |tx: &mut Tx<'_>| {
        let invite =
            Invite { quota: quota.clone(), listed_code: Some(code.text().clone()), ..Invite::single(tx.now) };
        invites::create(tx, &code, &invite)
    };
    app.store.write(Claim::SERVER, create).await?;
    Ok(uncached("text/plain; charset=utf-8", text.expose().to_owned()))
}

/// Only the invites made through these routes: of the others, the server knows no code.
async fn list_tokens(app: State, Paged(paging): Paged, uri: Uri) -> Reply<Json<Value>> {
    let wanted =
        [None, Some(true), Some(false)][choice(Query::of(&uri), "state", &["all", "used", "unused"])?];
    let show = move |_: &[u8], invite: Invite| {
        let is_wanted = wanted.is_none_or(|used| used == invite.last_use.is_some());
        Ok(invite.listed_code.filter(|_| is_wanted).map(|code| {
            json!({
                "token": code,
                "created_at": time(invite.created_at),
                "used_at": invite.last_use.map(|(_, at)| time(at)),
                "used_by": invite.last_use.map(|(user, _)| user),
                "quota": quota::overrides(&invite.quota),
            })
        }))
    };
    let page = in_background(&app, move |store| store.read(|tx| page(tx, &paging, show))).await?;
    Ok(Json(json!({ "items": page.items, "next_cursor": page.next })))
}

async fn info(app: State) -> Reply<Json<Value>> {
    let usage = in_background(&app, |store| store.read(operator::usage)).await?;
    Ok(Json(json!({
        "num_users": usage.users,
        "num_disabled_users": usage.disabled_users,
        "total_disk_used_mb": usage.used_bytes / quota::MEGABYTE,
        "num_signup_codes": usage.invites,
        "num_unused_signup_codes": usage.usable_invites,
        "public_key": app.public_key,
        "pkarr_pubky_address": app.config.pubky.pubky_public_address.or(app.config.pubky.pubky_listen),
        "pkarr_icann_domain": app.config.public_url.as_ref().map(|url| url.as_url().authority()),
        "version": env!("CARGO_PKG_VERSION"),
    })))
}

fn describe_quota(account: &Account, limits: &Limits) -> Value {
    json!({ "effective": quota::effective(&account.quota, limits), "overrides": quota::overrides(&account.quota) })
}

fn describe(user: PublicKey, account: &Account, limits: &Limits) -> Value {
    json!({
        "pubky": user,
        "created_at": time(account.created_at),
        "disabled": account.disabled,
        "used_bytes": account.used_bytes,
        "quota": describe_quota(account, limits),
    })
}

/// No index has these orders, so each page looks at every account and keeps the first few.
async fn list_users(app: State, Paged(paging): Paged, uri: Uri) -> Reply<Json<Value>> {
    let query = Query::of(&uri);
    let wanted = [None, Some(false), Some(true)][choice(query, "state", &["all", "enabled", "disabled"])?];
    let (by_bytes, reverse) =
        (choice(query, "sort_by", &["created_at", "used_bytes"])? == 1, query.flag("reverse")?);
    let parse = |cursor: &str| -> Result<(u64, PublicKey)> {
        let place = cursor.split_once('-').and_then(|(rank, user)| rank.parse().ok().zip(user.parse().ok()));
        place.ok_or_else(|| Error::malformed("invalid cursor"))
    };
    let after = paging.cursor.as_deref().map(parse).transpose()?;
    let limits = app.config.limits.clone();
    let list = move |tx: &Tx<'_>| {
        let (mut first, mut more): (BTreeMap<(u64, PublicKey), Account>, bool) = Default::default();
        operator::walk(tx, Table::Accounts, |key, value| {
            let account = Account::decode(value)?;
            let rank = if by_bytes { account.used_bytes } else { account.created_at.as_secs() };
            let place = (if reverse { !rank } else { rank }, leading_key(key)?);
            if Some(place) > after && wanted.is_none_or(|disabled| disabled == account.disabled) {
                first.insert(place, account);
                more |= first.len() > paging.limit && first.pop_last().is_some();
            }
            Ok(())
        })?;
        let next = first.keys().next_back().filter(|_| more).map(|(rank, user)| format!("{rank}-{user}"));
        let items: Vec<Value> =
            first.iter().map(|((_, user), account)| describe(*user, account, &limits)).collect();
        Ok(json!({ "items": items, "next_cursor": next }))
    };
    Ok(Json(in_background(&app, move |store| store.read(list)).await?))
}

async fn show_user(app: State, Segment(user): Segment<PublicKey>) -> Reply<Json<Value>> {
    Ok(Json(app.store.read(|tx| Ok(describe(user, &Account::load(tx, &user)?, &app.config.limits)))?))
}

async fn set_disabled(app: State, Segment(user): Segment<PublicKey>, disabled: bool) -> Reply<&'static str> {
    app.store.write(Claim::on(user).urgent(), move |tx| operator::set_disabled(tx, &user, disabled)).await?;
    tracing::info!(%user, disabled, "the operator switched an account");
    Ok("Ok")
}

async fn show_quota(app: State, Segment(user): Segment<PublicKey>) -> Reply<Json<Value>> {
    Ok(Json(app.store.read(|tx| Ok(describe_quota(&Account::load(tx, &user)?, &app.config.limits)))?))
}

async fn patch_quota(app: State, Segment(user): Segment<PublicKey>, request: Request) -> Reply<Json<Value>> {
    let changes = quota_members(request).await?;
    let edit = move |quota: &mut Quota| quota::patch(quota, changes.clone()).map_err(Error::Malformed);
    match app.store.write(Claim::on(user).urgent(), move |tx| operator::change_quota(tx, &user, &edit)).await
    {
        Err(Error::Malformed(fault)) => Err(unprocessable(fault).into()),
        account => Ok(Json(describe_quota(&account?, &app.config.limits))),
    }
}

async fn take_down(app: State, uri: Uri) -> Reply<StatusCode> {
    let address = parse_address(uri.path().strip_prefix("/webdav/").unwrap_or_default())?;
    let user = address.owner;
    app.store.write(Claim::on(user).urgent(), move |tx| operator::take_down(tx, &address)).await?;
    tracing::info!(%user, "the operator took a file down");
    Ok(StatusCode::NO_CONTENT)
}
