//! Waiting between tries.

use std::time::Duration;

use keystead_protocol::random;
use tokio::time::Instant;

use crate::{Error, Result};

const FIRST_PAUSE: Duration = Duration::from_millis(200);

/// Short enough that a sign-in goes on soon after an outage.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// A server cannot park us for longer than this with `Retry-After`.
const LONGEST_ASKED_PAUSE: Duration = Duration::from_secs(60);

/// Pauses that double, with jitter so that clients do not all come back at once.
#[derive(Debug, Default)]
pub(crate) struct Backoff {
    failures: u32,
}

impl Backoff {
    /// Waits if `error` is worth retrying, and otherwise returns it.
    pub(crate) async fn after(&mut self, error: Error) -> Result<()> {
        if !error.is_retryable() {
            return Err(error);
        }
        tokio::time::sleep(self.next_pause(error.retry_after())).await;
        Ok(())
    }

    fn next_pause(&mut self, asked: Option<Duration>) -> Duration {
        let full = FIRST_PAUSE.saturating_mul(1 << self.failures.min(16)).min(LONGEST_PAUSE);
        self.failures = self.failures.saturating_add(1);
        let jittered = full / 2 + full / 2 * u32::from(random::<1>()[0]) / 255;
        jittered.max(asked.unwrap_or_default().min(LONGEST_ASKED_PAUSE))
    }
}

/// How much more trouble one call will sit out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Patience {
    failures: u32,
    /// These count apart: the server is well, and has done nothing with the request.
    rate_limits: u32,
    /// No try begins later than this after the first.
    within: Duration,
}

impl Patience {
    /// For a call that someone is waiting on. The pauses add up to about a second.
    pub(crate) const BRIEF: Self = Self { failures: 3, rate_limits: 3, within: Duration::from_secs(10) };

    /// For one file of many. The pauses add up to some twelve seconds, in which a server can restart.
    pub(crate) const LONG: Self = Self { failures: 7, rate_limits: 100, within: Duration::MAX };

    /// For a call that must not take effect twice.
    pub(crate) fn only_with_rate_limits(self) -> Self {
        Self { failures: 0, ..self }
    }

    pub(crate) fn begin(self) -> Tries {
        Tries { left: self, backoff: Backoff::default(), began: Instant::now() }
    }

    /// Runs `attempt` until it succeeds, fails for good, or has used this patience up.
    pub(crate) async fn run<T, F: Future<Output = Result<T>>>(
        self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T> {
        let mut tries = self.begin();
        loop {
            match attempt().await {
                Ok(value) => return Ok(value),
                Err(error) => tries.after(error).await?,
            }
        }
    }
}

pub(crate) struct Tries {
    left: Patience,
    backoff: Backoff,
    began: Instant,
}

impl Tries {
    /// Waits if `error` is worth another try, and otherwise returns it.
    pub(crate) async fn after(&mut self, error: Error) -> Result<()> {
        let Patience { failures, rate_limits, within } = &mut self.left;
        let left = if error.status() == Some(429) { rate_limits } else { failures };
        if *left == 0
            || self.began.elapsed().saturating_add(error.retry_after().unwrap_or_default()) > *within
        {
            return Err(error);
        }
        *left -= 1;
        self.backoff.after(error).await
    }
}

/// Runs `attempt` up to `tries` times, however long that takes.
pub(crate) async fn retry<T, F: Future<Output = Result<T>>>(
    tries: u32,
    attempt: impl FnMut() -> F,
) -> Result<T> {
    Patience { failures: tries - 1, rate_limits: tries - 1, within: Duration::MAX }.run(attempt).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_to_a_ceiling_and_heed_retry_after() {
        let mut backoff = Backoff::default();
        let pauses: Vec<_> = (0..100).map(|_| backoff.next_pause(None)).collect();
        assert!(pauses[0] <= FIRST_PAUSE && pauses[2] > pauses[0]);
        assert!(pauses[5..].iter().all(|pause| (LONGEST_PAUSE / 2..=LONGEST_PAUSE).contains(pause)));
        assert_eq!(backoff.next_pause(Some(Duration::from_secs(9))), Duration::from_secs(9));
        assert_eq!(backoff.next_pause(Some(Duration::MAX)), LONGEST_ASKED_PAUSE);
    }
}
