//! Finding a request's secrets. Each is hashed here, and nothing secret travels inward.

use std::sync::Arc;

use axum::{
    extract::FromRequestParts,
    http::{HeaderMap, header, request::Parts},
};
use keystead_protocol::{Digest, GrantId, PublicKey, StoragePath, api::TicketKind, text};
use keystead_rules::{Result, access::Credential, records::Channel, shares};
use keystead_store::Claim;

use super::{
    app::App,
    bearer::session_key,
    extract::Query,
    meter::Meter,
    problem::{Refusal, Reply},
};

pub(crate) fn digest(secret: &str) -> Digest {
    Digest::of(text::trim(secret).as_bytes())
}

/// The `Authorization` header's bearer, if any.
pub(crate) fn bearer(headers: &HeaderMap) -> Credential {
    let value = headers
        .get(header::AUTHORIZATION)
        .and_then(|value| str::from_utf8(value.as_bytes()).ok()?.split_once(' '));
    match value {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
            Credential::default().and(session_key(text::trim(token)), Channel::Bearer)
        }
        _ => Credential::default(),
    }
}

/// The name and channel of `user`'s Pubky cookie for this request's `Origin`.
///
/// Each origin has a cookie of its own, so apps in one browser neither evict nor borrow each other's
/// sessions. The origin `null` is shared by every sandboxed page, and gets none.
pub(crate) fn cookie_slot(headers: &HeaderMap, user: &PublicKey) -> Option<(String, Channel)> {
    match headers.get(header::ORIGIN) {
        None => Some((user.to_string(), Channel::Cookie(None))),
        Some(origin) if origin == "null" => None,
        Some(origin) => {
            let origin = Digest::of(origin.as_bytes());
            Some((format!("{user}-{}", GrantId::of(&origin)), Channel::Cookie(Some(origin))))
        }
    }
}

/// Adds `user`'s cookie, if the request has one.
pub(crate) fn with_cookie(credential: Credential, headers: &HeaderMap, user: &PublicKey) -> Credential {
    let slot = headers.contains_key(header::COOKIE).then(|| cookie_slot(headers, user)).flatten();
    let Some((name, channel)) = slot else { return credential };
    let pairs =
        headers.get_all(header::COOKIE).iter().flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    let values = pairs
        .filter_map(|pair| str::from_utf8(pair).ok()?.trim().strip_prefix(name.as_str())?.strip_prefix('='));
    // A few, since a sibling host can plant a cookie of the same name ahead of the true one.
    values
        .take(4)
        .fold(credential, |credential, value| credential.and_cookie(digest(value), channel.clone(), *user))
}

/// One use of a link whose reads are counted.
pub(crate) struct LinkUse(Claim, Digest);

impl LinkUse {
    /// Call it once the reply is ready, since a refusal must cost no use.
    pub(super) async fn spend(self, app: &App) -> Result<()> {
        app.store.write(self.0, move |tx| shares::spend_read(tx, &self.1)).await
    }
}

/// Adds what a URL may carry for reading: a ticket for `target`, or a share link's secret.
pub(crate) fn with_url_secrets(
    mut credential: Credential,
    app: &App,
    query: Query<'_>,
    kind: TicketKind,
    target: Option<&StoragePath>,
) -> Result<(Credential, Option<LinkUse>)> {
    if let Some(ticket) = query.text("ticket") {
        let (session, path) = app.ticket_key.check(&ticket, kind, target, app.store.now())?;
        credential = credential.and_ticket(session, path);
    }
    let Some(secret) = query.text("share").map(|secret| digest(&secret)) else {
        return Ok((credential, None));
    };
    let claim = app.store.read(|tx| shares::counted_read(tx, &secret))?;
    Ok((credential.and(secret, Channel::Link), claim.map(|claim| LinkUse(claim, secret))))
}

/// The caller of a route that takes only a bearer, counted against its user's rate.
pub(crate) struct Bearer(pub(crate) Credential);

impl FromRequestParts<Arc<App>> for Bearer {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Reply<Self> {
        let credential = bearer(&parts.headers);
        Meter::admit(app, parts, &credential, None).await?;
        Ok(Self(credential))
    }
}
