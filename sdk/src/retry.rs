//! Waiting between tries.

use std::time::Duration;

use keystead_protocol::random;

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

/// Runs `attempt` until it succeeds, fails for good, or has been run `tries` times.
pub(crate) async fn retry<T, F: Future<Output = Result<T>>>(
    tries: u32,
    mut attempt: impl FnMut() -> F,
) -> Result<T> {
    let mut backoff = Backoff::default();
    for _ in 1..tries {
        match attempt().await {
            Ok(value) => return Ok(value),
            Err(error) => backoff.after(error).await?,
        }
    }
    attempt().await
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
