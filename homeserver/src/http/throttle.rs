//! The homeserver's own rate limiters. The edge has already counted the request against its address.

use axum::{extract::Request, http::Extensions, middleware::Next};
use keystead_edge::{ClientAddress, Rate, RateLimiter, Redis};

use super::{State, problem::Reply};
use crate::config::Config;

pub(crate) struct Throttle {
    pub(super) requests: RateLimiter,
    api: RateLimiter,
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
            api: limiter(config.limits.api_rate, "api"),
            signups: limiter(config.limits.signup_rate, "signups"),
            reads: limiter(rate, "reads"),
            writes: limiter(rate, "writes"),
        }
    }

    /// Counts a request that is not for a single file. It may cost a signature check, or many rows.
    pub(crate) async fn api(&self, request: &Extensions) -> Reply<()> {
        if let Some(client) = request.get::<ClientAddress>().filter(|client| client.is_limited()) {
            self.api.check(&client.key(), 1).await?;
        }
        Ok(())
    }

    /// Counts an attempt to sign up, or to learn whether an invite is good.
    pub(crate) async fn signup(&self, client: ClientAddress) -> Reply<()> {
        if client.is_limited() {
            self.signups.check(&client.key(), 1).await?;
        }
        Ok(())
    }
}

/// A layer for routes that serve no file.
pub(crate) async fn at_api_rate(app: State, request: Request, route: Next) -> Reply {
    app.throttle.api(request.extensions()).await?;
    Ok(route.run(request).await)
}
