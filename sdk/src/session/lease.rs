//! The short-lived secret that requests carry, and getting the next one only once however many ask.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use keystead_protocol::{PublicKey, SecretText, Timestamp};

use crate::{Client, Error, Result, http::Call, lock};

/// How long before its end a bearer is replaced, so that a request never sets out with a dying one.
const RENEWAL_MARGIN: Duration = Duration::from_secs(300);

#[derive(Clone, PartialEq)]
pub(super) struct Lease {
    /// The account, if `value` is a cookie and not a bearer.
    cookie_of: Option<PublicKey>,
    value: SecretText,
    renew_at: Timestamp,
    ends_at: Timestamp,
}

impl Lease {
    /// A bearer that lasts for `life` from `now`, on our clock.
    pub(super) fn bearer(bearer: &SecretText, now: Timestamp, life: Duration) -> Self {
        Self {
            cookie_of: None,
            value: SecretText::new(format!("Bearer {}", bearer.expose())),
            renew_at: now.plus(life - RENEWAL_MARGIN.min(life / 3)),
            ends_at: now.plus(life),
        }
    }

    /// A bearer that is never replaced.
    pub(super) fn lasting(bearer: &SecretText) -> Self {
        Self::bearer(bearer, Timestamp::MAX, Duration::ZERO)
    }

    /// The cookie of a Pubky v0 session.
    pub(super) fn cookie(owner: PublicKey, cookie: &SecretText) -> Self {
        let value = SecretText::new(format!("{owner}={}", cookie.expose()));
        Self { cookie_of: Some(owner), value, renew_at: Timestamp::MAX, ends_at: Timestamp::MAX }
    }

    pub(super) fn authorize(&self, call: Call) -> Call {
        match self.cookie_of {
            Some(owner) => {
                call.header("cookie", self.value.expose()).header("pubky-host", &owner.to_string())
            }
            None => call.header("authorization", self.value.expose()),
        }
    }
}

pub(super) struct Leases {
    held: Mutex<Option<Lease>>,
    /// Held during a renewal. It keeps the last one's failure for those who queued behind it.
    gate: tokio::sync::Mutex<Option<Error>>,
    renewals: AtomicU64,
}

impl Leases {
    pub(super) fn new(held: Option<Lease>) -> Self {
        Self { held: Mutex::new(held), gate: tokio::sync::Mutex::default(), renewals: AtomicU64::new(0) }
    }

    /// A lease other than `rejected`. `renewal` is run only if none is held and nobody else is getting one.
    pub(super) async fn current(
        &self,
        client: &Client,
        rejected: Option<&Lease>,
        renewal: impl Future<Output = Result<Lease>>,
    ) -> Result<Lease> {
        let renewals_before = self.renewals.load(Ordering::SeqCst);
        lock(&self.held).take_if(|held| Some(&*held) == rejected);
        if let Some(lease) = self.held().filter(|lease| client.now() < lease.renew_at) {
            return Ok(lease);
        }
        let mut failure = self.gate.lock().await;
        if self.renewals.load(Ordering::SeqCst) != renewals_before {
            match (self.held(), failure.clone()) {
                (_, Some(error)) => return self.despite(client, error),
                (Some(lease), None) => return Ok(lease),
                (None, None) => {}
            }
        }
        let renewed = renewal.await;
        *failure = renewed.as_ref().err().cloned();
        if let Ok(lease) = &renewed {
            *lock(&self.held) = Some(lease.clone());
        }
        self.renewals.fetch_add(1, Ordering::SeqCst);
        renewed.or_else(|error| self.despite(client, error))
    }

    /// An early renewal that failed for a passing reason need not stop a bearer that still works.
    fn despite(&self, client: &Client, error: Error) -> Result<Lease> {
        self.held().filter(|lease| error.is_retryable() && client.now() < lease.ends_at).ok_or(error)
    }

    fn held(&self) -> Option<Lease> {
        lock(&self.held).clone()
    }
}
