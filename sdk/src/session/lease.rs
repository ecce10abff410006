//! The short-lived secret that requests carry, and getting the next one only once however many ask.

use std::{sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{BoxFuture, WeakShared},
};
use keystead_protocol::{PublicKey, SecretText, Timestamp};
use parking_lot::Mutex;

use crate::{Client, Result, http::Call};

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

pub(super) struct Leases(Arc<Mutex<State>>);

struct State {
    held: Option<Lease>,
    /// Any caller can drive it. A lock would do harm here: a stream that its reader has set aside in the
    /// middle of a renewal would block every other call.
    renewal: Option<WeakShared<BoxFuture<'static, Result<Lease>>>>,
}

impl Leases {
    pub(super) fn new(held: Option<Lease>) -> Self {
        Self(Arc::new(Mutex::new(State { held, renewal: None })))
    }

    /// A lease other than `rejected`. `renew` is called only if none is held and nobody is getting one.
    pub(super) async fn current(
        &self,
        client: &Client,
        rejected: Option<&Lease>,
        renew: impl FnOnce() -> BoxFuture<'static, Result<Lease>>,
    ) -> Result<Lease> {
        let renewal = {
            let mut state = self.0.lock();
            state.held.take_if(|held| Some(&*held) == rejected);
            if let Some(held) = state.held.as_ref().filter(|held| client.now() < held.renew_at) {
                return Ok(held.clone());
            }
            let renewal = state.renewal.as_ref().and_then(WeakShared::upgrade);
            let renewal = renewal.unwrap_or_else(|| keep(self.0.clone(), renew()).boxed().shared());
            state.renewal = renewal.downgrade();
            renewal
        };
        renewal.await.or_else(|error| {
            // An early renewal that failed for a passing reason need not stop a bearer that still works.
            let held = self.0.lock().held.clone();
            held.filter(|held| error.is_retryable() && client.now() < held.ends_at).ok_or(error)
        })
    }
}

async fn keep(state: Arc<Mutex<State>>, renewal: BoxFuture<'static, Result<Lease>>) -> Result<Lease> {
    let renewed = renewal.await;
    let mut state = state.lock();
    state.renewal = None;
    state.held = Some(renewed.clone()?);
    renewed
}
