//! The routes under `/v1/`, for what Pubky's admin routes cannot say.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Router,
    body::Body,
    http::StatusCode,
    response::Response,
    routing::{get, post, put},
};
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use futures_util::StreamExt;
use keystead_edge::Problem;
use keystead_protocol::{PublicKey, SecretText, ServerUrl, Timestamp, api::Page, text};
use keystead_rules::{
    Error, Paging, Result, Tx, accounts,
    check::Report,
    invites::{self, InviteCode},
    leading_key,
    operator::{self, Usage},
    records::{Account, Invite, Quota, Record},
};
use keystead_store::{Claim, Span};
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use super::{background::in_background, check};
use crate::{
    backup,
    http::{
        App, Reply, State,
        extract::{Json, Paged, Segment, uncached},
    },
    upkeep,
};

/// How much of a code's hash is its invite's id. In hex it is longer than a code, so the two differ.
const ID_BYTES: usize = 8;

/// An account's row is written with each of its files, so it must stay small.
const MAX_NOTE_CHARS: usize = 200;

pub(super) fn routes() -> Router<Arc<App>> {
    Router::new()
        .route("/v1/invites", get(list_invites).post(create_invite))
        .route("/v1/invites/revoke", post(revoke_invite))
        .route("/v1/users", get(list_users))
        .route("/v1/users/{user}", get(show_user).patch(set_quota).delete(delete_user))
        .route("/v1/users/{user}/note", put(set_note))
        .route("/v1/users/{user}/revoke-all", post(revoke_all))
        .route("/v1/usage", get(usage))
        .route("/v1/check", post(run_check))
        .route("/v1/compact", post(compact))
        .route("/v1/backup", get(take_backup))
}

/// One limit of an account.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Limit {
    Default,
    Unlimited,
    Bytes(u64),
}

impl Limit {
    fn of(stored: Option<u64>) -> Self {
        stored.map_or(
            Self::Default,
            |bytes| if bytes == u64::MAX { Self::Unlimited } else { Self::Bytes(bytes) },
        )
    }

    fn stored(self) -> Option<u64> {
        match self {
            Self::Default => None,
            Self::Unlimited => Some(u64::MAX),
            Self::Bytes(bytes) => Some(bytes),
        }
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NewInvite {
    /// In seconds. Without it, the invite never expires.
    pub(crate) lifetime: Option<u64>,
    pub(crate) uses: std::num::NonZeroU32,
    pub(crate) quota: Limit,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) note: String,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct InviteInfo {
    pub(crate) id: String,
    /// Only when it has just been made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) code: Option<SecretText>,
    /// With the code, if there is a browser authenticator: a link that signs up there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) link: Option<SecretText>,
    pub(crate) created_at: Timestamp,
    pub(crate) expires_at: Option<Timestamp>,
    pub(crate) uses_left: u32,
    pub(crate) usable: bool,
    pub(crate) quota: Limit,
    pub(crate) last_used_by: Option<PublicKey>,
    #[serde(default)]
    pub(crate) note: String,
}

impl InviteInfo {
    fn of(tx: &Tx<'_>, key: &[u8], invite: &Invite) -> Self {
        Self {
            id: HEXLOWER.encode(key.get(..ID_BYTES).unwrap_or(key)),
            code: None,
            link: None,
            created_at: invite.created_at,
            expires_at: Some(invite.expires_at).filter(|at| *at < Timestamp::MAX),
            uses_left: invite.uses_left,
            usable: invite.is_usable(tx.now),
            quota: Limit::of(invite.quota.storage_bytes),
            last_used_by: invite.last_use.map(|(user, _)| user),
            note: invite.note.clone(),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct UserInfo {
    pub(crate) user: PublicKey,
    pub(crate) created_at: Timestamp,
    pub(crate) disabled: bool,
    pub(crate) files: u64,
    pub(crate) grants: u64,
    pub(crate) used_bytes: u64,
    /// The quota in force, or none if there is no limit.
    pub(crate) quota_bytes: Option<u64>,
    pub(crate) quota: Limit,
    pub(crate) read_rate: Limit,
    pub(crate) write_rate: Limit,
    pub(crate) moved_to: Option<ServerUrl>,
    #[serde(default)]
    pub(crate) note: String,
}

impl UserInfo {
    fn of(tx: &Tx<'_>, user: PublicKey, account: &Account) -> Self {
        Self {
            user,
            created_at: account.created_at,
            disabled: account.disabled,
            files: account.files,
            grants: account.grants,
            used_bytes: account.used_bytes,
            quota_bytes: Some(account.quota_bytes(tx.limits)).filter(|bytes| *bytes < u64::MAX),
            quota: Limit::of(account.quota.storage_bytes),
            read_rate: Limit::of(account.quota.read_bytes_per_second),
            write_rate: Limit::of(account.quota.write_bytes_per_second),
            moved_to: account.moved_to.clone(),
            note: account.note.clone(),
        }
    }
}

/// What is absent stays as it is. Rates are bytes a second.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct QuotaChange {
    pub(crate) quota: Option<Limit>,
    pub(crate) read_rate: Option<Limit>,
    pub(crate) write_rate: Option<Limit>,
}

async fn create_invite(app: State, Json(new): Json<NewInvite>) -> Reply<Json<InviteInfo>> {
    let (code, note) = (InviteCode::generate(), checked_note(&new.note)?);
    let link = app.signup_link(Some(code.text().expose())).map(SecretText::new);
    let made = app.store.write(Claim::SERVER, move |tx| {
        let invite = Invite {
            expires_at: new.lifetime.map_or(Timestamp::MAX, |secs| tx.now.plus(Duration::from_secs(secs))),
            uses_left: new.uses.get(),
            quota: Quota { storage_bytes: new.quota.stored(), ..Quota::default() },
            note: note.clone(),
            ..Invite::single(tx.now)
        };
        invites::create(tx, &code, &invite)?;
        let info = InviteInfo::of(tx, code.digest().as_bytes(), &invite);
        Ok(InviteInfo { code: Some(code.text().clone()), ..info })
    });
    Ok(Json(InviteInfo { link, ..made.await? }))
}

fn checked_note(note: &str) -> Result<String> {
    let note = text::trim(note);
    if note.chars().count() > MAX_NOTE_CHARS || note.contains(char::is_control) {
        return Err(Error::malformed(format!("a note is one line of at most {MAX_NOTE_CHARS} characters")));
    }
    Ok(note.to_owned())
}

/// One page of a whole table. `show` may leave rows out.
pub(super) fn page<R: Record, T>(
    tx: &Tx<'_>,
    paging: &Paging,
    mut show: impl FnMut(&[u8], R) -> Result<Option<T>>,
) -> Result<Page<T>> {
    let decode =
        |cursor: &str| text::from_base64url(cursor).ok_or_else(|| Error::malformed("invalid cursor"));
    let span = Span::prefix(&[]).after(paging.cursor.as_deref().map(decode).transpose()?);
    let (mut page, mut last) = (Page::new(Vec::new(), None), Vec::new());
    tx.scan(R::TABLE, &span, usize::MAX, |key, value| {
        match show(key, R::decode(value)?)? {
            Some(_) if page.items.len() == paging.limit => page.next = Some(text::to_base64url(&last)),
            Some(item) => {
                page.items.push(item);
                last = key.to_vec();
            }
            None => {}
        }
        Ok(page.next.is_none())
    })?;
    Ok(page)
}

async fn list_invites(app: State, Paged(paging): Paged) -> Reply<Json<Page<InviteInfo>>> {
    let list = |tx: &Tx<'_>| page(tx, &paging, |key, invite| Ok(Some(InviteInfo::of(tx, key, &invite))));
    Ok(Json(app.store.read(list)?))
}

/// The body is an id or a code, since a code in a URL could end up in a log.
async fn revoke_invite(app: State, Json(named): Json<SecretText>) -> Reply<Json<()>> {
    let prefix = match HEXLOWER_PERMISSIVE.decode(text::trim(named.expose()).as_bytes()) {
        Ok(id) if id.len() == ID_BYTES => id,
        _ => InviteCode::parse(named.expose())
            .map(|code| code.digest().as_bytes().to_vec())
            .map_err(|_| Error::malformed("expected an invite's id, or a code like XXXX-XXXX-XXXX"))?,
    };
    Ok(Json(app.store.write(Claim::SERVER, move |tx| operator::revoke_invite(tx, &prefix)).await?))
}

async fn list_users(app: State, Paged(paging): Paged) -> Reply<Json<Page<UserInfo>>> {
    let list = |tx: &Tx<'_>| {
        page(tx, &paging, |key, account| Ok(Some(UserInfo::of(tx, leading_key(key)?, &account))))
    };
    Ok(Json(app.store.read(list)?))
}

async fn show_user(app: State, Segment(user): Segment<PublicKey>) -> Reply<Json<UserInfo>> {
    Ok(Json(app.store.read(|tx| Ok(UserInfo::of(tx, user, &Account::load(tx, &user)?)))?))
}

async fn set_quota(
    app: State,
    Segment(user): Segment<PublicKey>,
    Json(change): Json<QuotaChange>,
) -> Reply<Json<UserInfo>> {
    let edit = move |quota: &mut Quota| {
        quota.storage_bytes = change.quota.map_or(quota.storage_bytes, Limit::stored);
        if let Some(rate) = change.read_rate {
            (quota.read_bytes_per_second, quota.read_burst_bytes) = (rate.stored(), None);
        }
        if let Some(rate) = change.write_rate {
            (quota.write_bytes_per_second, quota.write_burst_bytes) = (rate.stored(), None);
        }
        Ok(())
    };
    let changed = app.store.write(Claim::on(user).urgent(), move |tx| {
        let account = operator::change_quota(tx, &user, edit)?;
        Ok(UserInfo::of(tx, user, &account))
    });
    Ok(Json(changed.await?))
}

async fn set_note(
    app: State,
    Segment(user): Segment<PublicKey>,
    Json(note): Json<String>,
) -> Reply<Json<()>> {
    let note = checked_note(&note)?;
    Ok(Json(app.store.write(Claim::on(user), move |tx| operator::set_note(tx, &user, note.clone())).await?))
}

async fn delete_user(app: State, Segment(user): Segment<PublicKey>) -> Reply<Json<()>> {
    app.store.write(Claim::on(user).urgent(), move |tx| accounts::delete(tx, &user)).await?;
    tracing::info!(%user, "the operator deleted an account");
    Ok(Json(upkeep::purge(&app.store, user).await?))
}

async fn revoke_all(app: State, Segment(user): Segment<PublicKey>) -> Reply<Json<usize>> {
    let ended = app.store.write(Claim::on(user).urgent(), move |tx| operator::revoke_all(tx, &user)).await?;
    tracing::info!(%user, ended, "the operator revoked an account's grants");
    Ok(Json(ended))
}

async fn usage(app: State) -> Reply<Json<Usage>> {
    Ok(Json(in_background(&app, |store| store.read(operator::usage)).await?))
}

async fn run_check(app: State) -> Reply<Json<Report>> {
    let runtime = Handle::current();
    Ok(Json(in_background(&app, move |store| check::run(store, &runtime)).await.map_err(with_cause)?))
}

async fn compact(app: State) -> Reply<Json<Option<[u64; 2]>>> {
    upkeep::sweep(&app.store).await.map_err(with_cause)?;
    Ok(Json(in_background(&app, |store| Ok(store.raw().compact()?)).await.map_err(with_cause)?))
}

async fn take_backup(app: State) -> Response {
    let bytes = backup::stream(app.0).await.map(Ok::<_, Infallible>);
    uncached("application/octet-stream", Body::from_stream(bytes))
}

/// Users are not told why the store failed. The operator is.
fn with_cause(error: Error) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", error.to_string())
}
