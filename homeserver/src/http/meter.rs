//! Whom a request counts against: its caller for the request, and an account for the bytes.

use std::{sync::Arc, time::Duration};

use axum::{body::Body, http::request::Parts};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use keystead_edge::{ClientAddress, Rate, RateLimiter};
use keystead_protocol::{GrantKind, PublicKey};
use keystead_rules::{
    Error, Result, Tx,
    access::{Credential, authenticate},
    records::{Account, GrantRecord, Quota},
};
use keystead_store::Table;

use super::{app::App, problem::Reply};
use crate::config::Limits;

/// A transfer that would wait longer than this to begin is refused. Otherwise it is only slowed.
const MAX_WAIT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
}

#[derive(Default)]
pub(crate) struct Meter {
    /// Those who share a turn for long reads: an address, an account's apps, its guests, or one of its managers.
    pub(crate) caller: Vec<u8>,
    /// Those who share a number of streams. Here an account's managers count with its apps.
    pub(super) party: Vec<u8>,
    /// False when rate limits are off.
    pub(super) is_limited: bool,
    allowances: Vec<Allowance>,
}

/// A byte rate, and the key of all that share it.
#[derive(Clone)]
struct Allowance {
    direction: Direction,
    key: Vec<u8>,
    rate: Rate,
}

impl Meter {
    /// Counts the request against its user, if it has one. `holder` is the account whose files it moves.
    pub(crate) async fn admit(
        app: &App,
        parts: &Parts,
        credential: &Credential,
        holder: Option<&PublicKey>,
    ) -> Reply<Self> {
        let Some(client) = parts.extensions.get::<ClientAddress>() else { return Ok(Self::default()) };
        let (caller, is_limited) = (client.key().to_vec(), client.is_limited());
        let mut meter = Self { party: caller.clone(), caller, is_limited, allowances: Vec::new() };
        if meter.is_limited {
            let grant = app.store.read(|tx| meter.identify(tx, &app.config.limits, credential, holder))?;
            // Whoever holds a share link is a stranger, and must not use up the owner's requests.
            if let Some(grant) = grant.filter(|grant| grant.kind != GrantKind::Share) {
                let (user, is_guest) = (user_key(&grant), grant.kind == GrantKind::Member);
                app.throttle.requests.check(&user, 1).await?;
                // Keys cost nothing, so all of an account's guests count as one.
                meter.party = [&grant.owner.as_bytes()[..], &[is_guest.into()]].concat();
                meter.caller = if is_guest { meter.party.clone() } else { user };
            }
        }
        Ok(meter)
    }

    /// Finds the byte rates, and the caller's grant.
    fn identify(
        &mut self,
        tx: &Tx<'_>,
        limits: &Limits,
        credential: &Credential,
        holder: Option<&PublicKey>,
    ) -> Result<Option<GrantRecord>> {
        credential.prefetch(tx, holder.map(|holder| (Table::Accounts, holder.as_bytes().to_vec())))?;
        let grant = match authenticate(tx, credential) {
            Err(fault @ Error::Store(_)) => return Err(fault),
            caller => caller.ok().map(|caller| caller.grant),
        };
        if let Some(holder) = holder {
            let quota =
                |user: &PublicKey| tx.get::<Account>(user.as_bytes()).map(|it| it.unwrap_or_default().quota);
            // Members, devices, tokens and links all share the allowance of the account that let them in.
            match grant.as_ref().filter(|grant| grant.owner == *holder || grant.kind != GrantKind::Member) {
                Some(grant) => self.allow(grant.owner.as_bytes(), &quota(&grant.owner)?, Some(limits)),
                None => self.allow(&self.caller.clone(), &Quota::default(), Some(limits)),
            }
            // An account's own rate also binds those who read its public files, without using up the owner's.
            if grant.as_ref().is_none_or(|grant| grant.owner != *holder) {
                self.allow(&[holder.as_bytes(), &b"public"[..]].concat(), &quota(holder)?, None);
            }
        }
        Ok(grant)
    }

    fn allow(&mut self, key: &[u8], quota: &Quota, defaults: Option<&Limits>) {
        let read = own_rate(quota.read_bytes_per_second, quota.read_burst_bytes);
        let write = own_rate(quota.write_bytes_per_second, quota.write_burst_bytes);
        for (direction, rate) in [
            (Direction::Read, read.unwrap_or(defaults.and_then(|limits| limits.read_rate))),
            (Direction::Write, write.unwrap_or(defaults.and_then(|limits| limits.write_rate))),
        ] {
            self.allowances.extend(rate.map(|rate| Allowance { direction, key: key.to_vec(), rate }));
        }
    }

    pub(crate) fn slows(&self, direction: Direction) -> bool {
        self.allowances.iter().any(|allowance| allowance.direction == direction)
    }

    /// Slows `body`, which has `size` bytes if that is known, to the byte rates.
    pub(crate) async fn pace(
        &self,
        app: &Arc<App>,
        direction: Direction,
        size: u64,
        mut body: Body,
    ) -> Reply<Body> {
        for allowance in self.allowances.iter().filter(|allowance| allowance.direction == direction) {
            Box::pin(allowance.limiter(app).admit(allowance.rate, &allowance.key, size, MAX_WAIT)).await?;
            body = allowance.clone().pace(app.clone(), body);
        }
        Ok(body)
    }
}

impl Allowance {
    fn limiter<'a>(&self, app: &'a App) -> &'a RateLimiter {
        if self.direction == Direction::Read { &app.throttle.reads } else { &app.throttle.writes }
    }

    /// Bytes are paid for as they pass, a second's worth at a time, so a transfer that breaks off owes no more.
    fn pace(self, app: Arc<App>, body: Body) -> Body {
        let per_second = u128::from(self.rate.amount()) * 1000 / self.rate.period().as_millis();
        let step = usize::try_from(per_second).unwrap_or(usize::MAX).max(256);
        let state = (self, app, body.into_data_stream(), Bytes::new());
        Body::from_stream(stream::try_unfold(
            state,
            move |(allowance, app, mut chunks, mut rest)| async move {
                while rest.is_empty() {
                    let Some(chunk) = chunks.next().await else { return Ok(None) };
                    rest = chunk?;
                }
                let piece = rest.split_to(step.min(rest.len()));
                let wait = allowance
                    .limiter(&app)
                    .reserve(allowance.rate, &allowance.key, piece.len() as u64)
                    .await?;
                if !wait.is_zero() {
                    tokio::time::sleep(wait).await;
                }
                Ok::<_, axum::BoxError>(Some((piece, (allowance, app, chunks, rest))))
            },
        ))
    }
}

/// Each key that manages counts apart, so that no app or device can hold off its revocation.
fn user_key(grant: &GrantRecord) -> Vec<u8> {
    let mut key = grant.actor.as_bytes().to_vec();
    if grant.manage {
        key.extend(grant.signer().as_bytes());
    }
    key
}

/// An account's own bandwidth: `None` if it has no setting, `Some(None)` if it has no limit.
fn own_rate(per_second: Option<u64>, burst: Option<u64>) -> Option<Option<Rate>> {
    let per_second = per_second?.max(1);
    let burst = burst.unwrap_or(per_second);
    Some(
        (per_second != u64::MAX)
            .then(|| Rate::new(burst, Duration::from_millis(burst.saturating_mul(1000) / per_second))),
    )
}
