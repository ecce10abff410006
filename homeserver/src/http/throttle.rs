//! The rate limiters for users and accounts. The edge has already counted the request against its address.

use keystead_edge::{ClientAddress, Rate, RateLimiter, Redis};

use super::problem::Reply;
use crate::config::Config;

pub(crate) struct Throttle {
    pub(super) requests: RateLimiter,
    signups: RateLimiter,
    pub(super) reads: RateLimiter,
    pub(super) writes: RateLimiter,
}

impl Throttle {
    pub(super) fn new(config: &Config, redis: Option<&Redis>) -> Self {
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
        if client.is_limited() {
            self.signups.check(&client.key(), 1).await?;
        }
        Ok(())
    }
}
