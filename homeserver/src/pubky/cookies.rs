//! `/session`: a v0 token becomes a cookie, which only the `Origin` that sent the token can use.

use std::time::Duration;

use axum::{
    body::Body,
    http::{HeaderMap, HeaderValue, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use keystead_edge::read_body;
use keystead_protocol::{
    Grant, MAX_MESSAGE_BYTES, SecretText, Timestamp, VerifyError,
    pubky::{SessionRecord, Token},
    random,
};
use keystead_rules::{
    Error, Result, Tx,
    access::{Credential, authenticate},
    grants::{NewSession, Opened},
    invites::CROCKFORD,
    pubky,
    records::GrantRecord,
    sessions,
};

use super::host;
use crate::http::{
    App, Reply, State,
    credential::{cookie_slot, with_cookie},
    extract::{header_value, uncached},
    meter::Meter,
    problem::{Refusal, restate},
};

/// What lists show as the app of a cookie whose client sent no `Origin`.
const NO_ORIGIN: &str = "(Pubky token)";
const MAX_ORIGIN_BYTES: usize = 300;

type Check = fn(&Token, &str, Duration, Timestamp) -> Result<Grant, VerifyError>;

pub(super) async fn sign_in(app: State, headers: HeaderMap, body: Body) -> Reply {
    let grant = read_token(&app, &headers, body, Token::verify).await?;
    open(&app, &headers, grant, |_| Ok(())).await.map_err(refuse)
}

pub(super) async fn read_token(app: &App, headers: &HeaderMap, body: Body, check: Check) -> Reply<Grant> {
    let name = match headers.get(header::ORIGIN) {
        None => NO_ORIGIN,
        Some(origin) => (origin.to_str().ok().filter(|origin| origin.len() <= MAX_ORIGIN_BYTES))
            .ok_or_else(|| Error::malformed("the Origin header is not an origin"))?,
    };
    let bytes = read_body(body, MAX_MESSAGE_BYTES).await?;
    Token::from_bytes(&bytes)
        .and_then(|token| check(&token, name, app.config.pubky.cookie_life, app.store.now()))
        .map_err(|fault| refuse(fault.into()))
}

/// On Pubky's wire a bad, stale or replayed token is a 400.
pub(super) fn refuse(fault: Error) -> Refusal {
    match fault {
        Error::Verify(_) | Error::Replayed => restate(StatusCode::BAD_REQUEST, fault),
        _ => fault.into(),
    }
}

/// Runs `first` and opens a cookie session, as one operation.
pub(super) async fn open(
    app: &App,
    headers: &HeaderMap,
    grant: Grant,
    first: impl Fn(&mut Tx<'_>) -> Result<()> + Send + 'static,
) -> Result<Response> {
    let (name, channel) = cookie_slot(headers, &grant.owner)
        .ok_or_else(|| Error::malformed("a page with the origin null cannot hold a cookie; use a grant"))?;
    let secret = SecretText::new(String::from_iter(
        random::<26>().map(|byte| CROCKFORD[usize::from(byte % 32)] as char),
    ));
    let session = NewSession { secret: secret.digest(), channel };
    // A browser is about to overwrite its earlier cookie, whose grant nobody could then end.
    let mut earlier = Credential::default();
    if headers.contains_key(header::ORIGIN) {
        earlier = with_cookie(earlier, headers, &grant.owner);
    }
    let claim = sessions::claim(&grant);
    let operation = move |tx: &mut Tx<'_>| {
        first(tx)?;
        pubky::sign_out_if_live(tx, &earlier)?;
        sessions::redeem(tx, &grant, &session)
    };
    let Opened { grant, at, expires_at } = app.store.write(claim, operation).await?;
    let mut response = record(grant, at.as_secs() * 1_000_000);
    let cookie = set_cookie(app, headers, &name, secret.expose(), expires_at.since(at));
    response.headers_mut().insert(header::SET_COOKIE, cookie);
    Ok(response)
}

pub(super) async fn inspect(app: State, parts: Parts) -> Reply {
    let credential = with_cookie(Credential::default(), &parts.headers, &host::user(&parts)?);
    Meter::admit(&app, &parts, &credential, None).await?;
    match app.store.read(|tx| authenticate(tx, &credential)) {
        Ok(caller) => {
            let created_at = caller.grant.created_at.as_secs();
            Ok(record(caller.grant, created_at))
        }
        // Pubky's older clients take only a 404 to mean "signed out".
        Err(Error::Unauthenticated | Error::InvalidSession) => Err(Error::NotFound("session").into()),
        Err(fault) => Err(fault.into()),
    }
}

pub(super) async fn sign_out(app: State, parts: Parts) -> Reply {
    let user = host::user(&parts)?;
    let credential = with_cookie(Credential::default(), &parts.headers, &user);
    end_session(&app, credential).await?;
    let ended = cookie_slot(&parts.headers, &user)
        .map(|(name, _)| [(header::SET_COOKIE, set_cookie(&app, &parts.headers, &name, "", Duration::ZERO))]);
    Ok((ended, ()).into_response())
}

/// Ends the caller's grant. Having none is no fault, and costs no write.
pub(super) async fn end_session(app: &App, credential: Credential) -> Result<()> {
    let claim = match app.store.read(|tx| authenticate(tx, &credential)) {
        Err(Error::Unauthenticated | Error::InvalidSession) => return Ok(()),
        caller => caller?.grant.claim(),
    };
    app.store.write(claim.urgent(), move |tx| pubky::sign_out_if_live(tx, &credential)).await
}

fn record(grant: GrantRecord, created_at: u64) -> Response {
    let record = SessionRecord { user: grant.owner, created_at, capabilities: grant.capabilities };
    uncached("application/octet-stream", record.to_bytes())
}

fn set_cookie(app: &App, request: &HeaderMap, name: &str, value: &str, life: Duration) -> HeaderValue {
    // Browsers send a cookie across sites only if it is secure, which plain HTTP on loopback cannot be.
    let host = request.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let bare = host.split(':').next().unwrap_or_default();
    let is_domain =
        bare.contains('.') && !bare.starts_with('[') && bare.parse::<std::net::Ipv4Addr>().is_err();
    // A reverse proxy may have replaced `Host` with this server's own address.
    let is_https = app.url.as_url().scheme() == "https";
    let reach =
        if is_https || is_domain || host::split(host).is_some() { "; Secure; SameSite=None" } else { "" };
    header_value(format!("{name}={value}; HttpOnly; Path=/; Max-Age={}{reach}", life.as_secs()))
}
