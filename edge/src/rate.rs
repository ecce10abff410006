//! Token buckets, one for each key, in bounded memory.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::str::FromStr;
use std::time::Duration;

use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use parking_lot::Mutex;

use crate::{Clock, Problem, Redis, parse_duration, parse_size};

/// A few MiB for each limiter.
const MAX_KEYS: usize = 50_000;

/// An amount for each period, all of which may be spent at once. Written `600/1m` or `10MiB/s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    amount: u64,
    period: Duration,
}

impl Rate {
    /// `amount` (at least 1) in each `period` (at least a millisecond).
    pub fn new(amount: u64, period: Duration) -> Self {
        Self { amount: amount.max(1), period: period.max(Duration::from_millis(1)) }
    }

    /// The amount for each period.
    pub fn amount(self) -> u64 {
        self.amount
    }

    /// The period.
    pub fn period(self) -> Duration {
        self.period
    }

    /// How long it takes to earn `cost` back.
    fn time_for(self, cost: u64) -> Duration {
        let nanos = self.period.as_nanos().saturating_mul(cost.into()) / u128::from(self.amount);
        Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
    }

    fn allowance(self, debt: Duration) -> Allowance {
        let credit = self.period.saturating_sub(debt).as_nanos();
        let remaining = credit.saturating_mul(self.amount.into()) / self.period.as_nanos();
        Allowance { limit: self.amount, remaining: remaining as u64, reset: whole_seconds(debt) }
    }
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (amount, period) = text.split_once('/').ok_or("expected a rate such as 600/1m or 10MiB/s")?;
        let period = period.trim();
        let one = if period.starts_with(char::is_alphabetic) { "1" } else { "" };
        match parse_size(amount)? {
            0 => Err("the amount must be above zero".into()),
            amount => Ok(Self::new(amount, parse_duration(&format!("{one}{period}"))?)),
        }
    }
}

/// Holds each key (an address, a user) to a [`Rate`].
#[derive(Debug)]
pub struct RateLimiter {
    rate: Rate,
    clock: Clock,
    hasher: RandomState,
    buckets: Mutex<HashMap<u64, Bucket>>,
    shared: Option<(Redis, &'static str)>,
}

/// What a key has spent, as the time needed to earn it back.
#[derive(Clone, Copy, Debug, Default)]
struct Bucket {
    debt: Duration,
    at: Duration,
}

impl Bucket {
    fn debt_at(self, now: Duration) -> Duration {
        self.debt.saturating_sub(now.saturating_sub(self.at))
    }
}

impl RateLimiter {
    /// A limiter local to this process.
    pub fn new(rate: Rate, clock: Clock) -> Self {
        Self { rate, clock, hasher: RandomState::new(), buckets: Mutex::default(), shared: None }
    }

    /// With `redis`, counts together with every limiter called `name` there, and on Redis's clock.
    /// While Redis is down, checks fail with 503.
    #[must_use]
    pub fn shared(self, redis: Option<&Redis>, name: &'static str) -> Self {
        Self { shared: redis.map(|redis| (redis.clone(), name)), ..self }
    }

    /// Spends `cost` of the key's allowance, or spends nothing and refuses with 429 `rate_limited`.
    ///
    /// A cost above the whole amount passes when the allowance is untouched, and leaves a debt.
    pub async fn check(&self, key: &[u8], cost: u64) -> Result<Allowance, Problem> {
        self.check_with(self.rate, key, cost).await
    }

    /// Like [`check`](Self::check), for a key that has a rate of its own.
    pub async fn check_with(&self, rate: Rate, key: &[u8], cost: u64) -> Result<Allowance, Problem> {
        let price = rate.time_for(cost);
        self.charge(rate, key, price, rate.period.saturating_sub(price))
            .await
            .map(|debt| rate.allowance(debt))
    }

    /// Refuses as [`check_with`](Self::check_with) would still do after `patience`, and spends nothing.
    #[doc(hidden)]
    pub async fn admit(&self, rate: Rate, key: &[u8], cost: u64, patience: Duration) -> Result<(), Problem> {
        let slack = rate.period.saturating_sub(rate.time_for(cost)).saturating_add(patience);
        self.charge(rate, key, Duration::ZERO, slack).await.map(drop)
    }

    /// Spends `cost` whatever is left, and returns how long to wait until it has been earned.
    #[doc(hidden)]
    pub async fn reserve(&self, rate: Rate, key: &[u8], cost: u64) -> Result<Duration, Problem> {
        Ok(self.charge(rate, key, rate.time_for(cost), Duration::MAX).await?.saturating_sub(rate.period))
    }

    /// Returns the debt of `key` after adding `price`, or refuses if it was over `slack`.
    async fn charge(
        &self,
        rate: Rate,
        key: &[u8],
        price: Duration,
        slack: Duration,
    ) -> Result<Duration, Problem> {
        let (debt, wait) = match &self.shared {
            None => self.spend(key, price, slack),
            // Boxed, so that it does not enlarge every request's future.
            Some((redis, name)) => Box::pin(redis.spend(name, key, price, slack)).await.map_err(|fault| {
                let detail = "The server cannot check its rate limits. Try again shortly.";
                Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", detail)
                    .caused_by(fault)
                    .retry_after(1)
            })?,
        };
        if wait.is_zero() { Ok(debt) } else { Err(rate.allowance(debt).refusal(whole_seconds(wait))) }
    }

    /// Adds `price` to the debt of `key` unless that is over `slack`. Returns the debt and the wait.
    fn spend(&self, key: &[u8], price: Duration, slack: Duration) -> (Duration, Duration) {
        let (key, now) = (self.hasher.hash_one(key), self.clock.now());
        let mut buckets = self.buckets.lock();
        if buckets.len() >= MAX_KEYS {
            forget_lighter_half(&mut buckets, now);
        }
        let bucket = buckets.entry(key).or_default();
        let debt = bucket.debt_at(now);
        let wait = debt.saturating_sub(slack);
        let debt = if wait.is_zero() { debt.saturating_add(price) } else { debt };
        *bucket = Bucket { debt, at: now };
        (debt, wait)
    }
}

/// A flood of new keys thus neither locks newcomers out nor pardons the heaviest users.
fn forget_lighter_half(buckets: &mut HashMap<u64, Bucket>, now: Duration) {
    let mut debts: Vec<Duration> = buckets.values().map(|bucket| bucket.debt_at(now)).collect();
    let median = *debts.select_nth_unstable(buckets.len() / 2).1;
    buckets.retain(|_, bucket| bucket.debt_at(now) > median);
}

fn whole_seconds(duration: Duration) -> u64 {
    duration.as_secs().saturating_add((duration.subsec_nanos() > 0).into())
}

/// What is left to a key after a check.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    limit: u64,
    remaining: u64,
    reset: u64,
}

impl Allowance {
    /// Sets the `RateLimit-*` headers, unless another limit has set them.
    pub fn write_headers(self, headers: &mut HeaderMap) {
        for (name, value) in self.headers() {
            headers.entry(name).or_insert(value);
        }
    }

    fn headers(self) -> [(HeaderName, HeaderValue); 3] {
        [
            (const { HeaderName::from_static("ratelimit-limit") }, self.limit.into()),
            (const { HeaderName::from_static("ratelimit-remaining") }, self.remaining.into()),
            (const { HeaderName::from_static("ratelimit-reset") }, self.reset.into()),
        ]
    }

    fn refusal(self, wait: u64) -> Problem {
        let detail = format!("The rate limit is used up. Try again in {wait} s.");
        let problem = Problem::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", detail).retry_after(wait);
        self.headers().into_iter().fold(problem, |problem, (name, value)| problem.with_header(name, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_flood_of_keys_is_bounded_and_pardons_no_heavy_user() {
        let limiter = RateLimiter::new("10/m".parse().unwrap(), Clock::manual(1));
        limiter.check(b"heavy", 10).await.unwrap();
        for key in 0..2 * MAX_KEYS {
            limiter.check(&key.to_be_bytes(), 1).await.unwrap();
        }
        assert!(limiter.buckets.lock().len() <= MAX_KEYS);
        assert!(limiter.check(b"heavy", 1).await.is_err());
    }
}
