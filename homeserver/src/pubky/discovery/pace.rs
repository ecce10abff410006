//! How fast one relay may be asked. Its limit is not known, so it is learnt from its refusals.

use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

/// The time between requests doubles within these bounds at each refusal, and shrinks at each answer.
const FIRST_GAP: Duration = Duration::from_millis(50);
const LONGEST_GAP: Duration = Duration::from_secs(2);

/// The first pause after a failure, and the longest after anything, whatever `Retry-After` says.
pub(super) const FIRST_PAUSE: Duration = Duration::from_secs(1);
pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// The longest that one relay's rate limit may hold up work which is also for others.
const SHORT_PAUSE: Duration = Duration::from_secs(5);

/// Which pauses a request sits out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    /// Only a rate limit's, up to [`SHORT_PAUSE`].
    Briefly,
    Fully,
}

/// Why a relay needs a pause.
#[derive(Clone, Copy)]
pub(super) enum Setback {
    Limited { retry_after: Duration },
    Unreachable,
}

pub(super) struct Pace {
    state: Mutex<State>,
    /// When the last request started. Requests queue for this lock, so they start in order.
    line: tokio::sync::Mutex<Instant>,
}

#[derive(Clone, Copy)]
struct State {
    gap: Duration,
    /// The last pause, or zero if the relay has answered since.
    pause: Duration,
    paused_at: Instant,
    paused_until: Instant,
    is_unreachable: bool,
}

impl Pace {
    pub(super) fn new(now: Instant) -> Self {
        let (gap, pause) = Default::default();
        let state = State { gap, pause, paused_at: now, paused_until: now, is_unreachable: false };
        Self { state: Mutex::new(state), line: now.into() }
    }

    /// Returns, with the time, once a request may start.
    pub(super) async fn admit(&self, wait: Wait) -> Result<Instant> {
        loop {
            let state = self.state();
            let left = state.paused_until - Instant::now();
            if !left.is_zero() {
                let is_brief = left <= SHORT_PAUSE && !state.is_unreachable;
                ensure!(is_brief || wait == Wait::Fully, "it is down, or has asked for a pause");
                sleep_until(state.paused_until).await;
            }
            let mut last = self.line.lock().await;
            sleep_until(*last + self.state().gap).await;
            let now = Instant::now();
            if self.state().paused_until <= now {
                *last = now;
                return Ok(now);
            }
        }
    }

    pub(super) fn answered(&self, started: Instant) {
        let mut state = self.state.lock();
        if started >= state.paused_at {
            (state.gap, state.pause) = (state.gap * 15 / 16, Duration::ZERO);
        }
    }

    pub(super) fn set_back(&self, setback: Setback, started: Instant, now: Instant) {
        let mut state = self.state.lock();
        // Requests that were on their way together count as one.
        if started >= state.paused_at {
            (state.pause, state.paused_at) = (state.pause * 2, now);
            state.is_unreachable = matches!(setback, Setback::Unreachable);
            if !state.is_unreachable {
                state.gap = (state.gap * 2).clamp(FIRST_GAP, LONGEST_GAP);
            }
        }
        let least = match setback {
            Setback::Limited { retry_after } => retry_after.max(state.gap),
            Setback::Unreachable => FIRST_PAUSE,
        };
        state.pause = state.pause.max(least).min(LONGEST_PAUSE);
        state.paused_until = state.paused_until.max(now + state.pause);
    }

    fn state(&self) -> State {
        *self.state.lock()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_is_as_long_as_asked_grows_while_refusals_go_on_and_is_bounded() {
        let mut now = Instant::now();
        let pace = Pace::new(now);
        let mut refuse = |seconds: u64| {
            let (started, refused) = (now, now + FIRST_GAP);
            for _ in 0..8 {
                let retry_after = Duration::from_secs(seconds);
                pace.set_back(Setback::Limited { retry_after }, started, refused);
            }
            now = pace.state().paused_until;
            (now - refused).as_millis()
        };
        assert_eq!([0, 0, 3, 3, u64::MAX, 0].map(&mut refuse), [50, 100, 3_000, 6_000, 60_000, 60_000]);
        pace.answered(pace.state().paused_until);
        assert_eq!(refuse(3), 3_000);
    }
}
