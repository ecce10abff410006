//! Rates for each user. The edge has already counted the request against its address.

use std::time::Duration;

use axum::http::request::Parts;
use keystead_edge::{ClientAddress, Rate, RateLimiter, Redis};
use keystead_protocol::GrantKind;

use super::Reply;
use crate::{
    Config,
    app::App,
    error::Error,
    rules::access::{Credential, authenticate},
    store::records::{Account, Quota},
};

/// How long a body of unknown length waits before it asks for its allowance again.
const PACE: Duration = Duration::from_millis(100);

pub(crate) struct Throttle {
    requests: RateLimiter,
    signups: RateLimiter,
    reads: RateLimiter,
    writes: RateLimiter,
}

impl Throttle {
    pub(crate) fn new(config: &Config, redis: Option<&Redis>) -> Self {
        let limiter =
            |rate: Rate, name: &'static str| RateLimiter::new(rate, config.clock.clone()).shared(redis, name);
        let rate = config.limits.user_rate;
        Self {
            requests: limiter(rate, "requests"),
            signups: limiter(config.limits.signup_rate, "signups"),
            reads: limiter(rate, "reads"),
            writes: limiter(rate, "writes"),
        }
    }

    /// Counts an attempt to sign up, or to learn whether an invite is good.
    pub(crate) async fn signup(&self, client: ClientAddress) -> Reply<()> {
        if client.is_limited() { self.signups.check(&client.key(), 1).await.map(drop) } else { Ok(()) }
    }
}

/// Whom a request counts against, and their bandwidth.
#[derive(Default)]
pub(crate) struct Meter {
    /// A user's key or an address; `None` when rate limits are off.
    pub(crate) payer: Option<Vec<u8>>,
    read: Option<Rate>,
    write: Option<Rate>,
}

impl Meter {
    /// Counts the request against its user, if it has one.
    pub(crate) async fn admit(app: &App, parts: &Parts, credential: &Credential) -> Reply<Self> {
        let Some(client) = parts.extensions.get::<ClientAddress>().filter(|client| client.is_limited())
        else {
            return Ok(Self::default());
        };
        let find_user = || {
            app.store.read(|tx| match authenticate(tx, credential) {
                // Whoever holds a share link is a stranger, and must not use up the owner's rate.
                Ok(caller) if caller.grant.kind != GrantKind::Share => {
                    let account = tx.get::<Account>(caller.grant.actor.as_bytes())?;
                    // Each key that manages counts apart, so that no app or device can hold off its revocation.
                    let mut payer = caller.grant.actor.as_bytes().to_vec();
                    if caller.grant.manage {
                        payer.extend(caller.grant.device_key().unwrap_or(caller.grant.owner).as_bytes());
                    }
                    Ok(Some((payer, account.unwrap_or_default().quota)))
                }
                Err(fault @ Error::Store(_)) => Err(fault),
                _ => Ok(None),
            })
        };
        let user = if credential.is_empty() { None } else { find_user()? };
        if let Some((payer, _)) = &user {
            app.throttle.requests.check(payer, 1).await?;
        }
        let (payer, quota): (Vec<u8>, Quota) =
            user.unwrap_or_else(|| (client.key().to_vec(), Quota::default()));
        Ok(Self {
            payer: Some(payer),
            read: own_rate(quota.read_bytes_per_second, quota.read_burst_bytes)
                .unwrap_or(app.config.limits.read_rate),
            write: own_rate(quota.write_bytes_per_second, quota.write_burst_bytes)
                .unwrap_or(app.config.limits.write_rate),
        })
    }

    pub(super) async fn charge_read(&self, app: &App, bytes: u64) -> Reply<()> {
        self.charge(&app.throttle.reads, self.read, bytes).await
    }

    pub(super) async fn charge_write(&self, app: &App, bytes: u64) -> Reply<()> {
        self.charge(&app.throttle.writes, self.write, bytes).await
    }

    /// Waits for the allowance, for a body that cannot be refused up front.
    pub(super) async fn pace_write(&self, app: &App, bytes: u64) -> Reply<()> {
        loop {
            match self.charge_write(app, bytes).await {
                Err(refusal) if refusal.status().is_client_error() => tokio::time::sleep(PACE).await,
                outcome => return outcome,
            }
        }
    }

    async fn charge(&self, limiter: &RateLimiter, rate: Option<Rate>, bytes: u64) -> Reply<()> {
        match rate.zip(self.payer.as_ref()) {
            Some((rate, payer)) => limiter.check_with(rate, payer, bytes).await.map(drop),
            None => Ok(()),
        }
    }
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
