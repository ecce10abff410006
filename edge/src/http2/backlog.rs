//! What a connection's uploads have sent and their routes have not yet read, and so when more is taken in.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::{Instant, Sleep};

/// What is read before the streams get a turn.
const TURN: usize = 256 << 10;

/// A connection waits for its only route while that takes a piece this often. The client's bytes then gather in
/// the kernel and come in large packets, which costs both sides much less. A longer wait would hold up new
/// streams and resets.
const PATIENCE: Duration = Duration::from_millis(5);

pub(super) struct Backlog(Mutex<State>);

struct State {
    bytes: usize,
    shrunk_at: Instant,
    /// What may still be read in this turn.
    allowance: usize,
    /// The most that one route has read.
    longest: u64,
}

impl Backlog {
    pub(super) fn new() -> Self {
        Self(Mutex::new(State { bytes: 0, shrunk_at: Instant::now(), allowance: TURN, longest: 0 }))
    }

    pub(super) fn grow(&self, count: usize) {
        self.0.lock().bytes += count;
    }

    /// `read` is how much of that upload its route now has.
    pub(super) fn shrink(&self, count: usize, read: u64) {
        let mut state = self.0.lock();
        (state.bytes, state.shrunk_at) = (state.bytes - count, Instant::now());
        state.longest = state.longest.max(read);
    }

    pub(super) fn longest(&self) -> u64 {
        self.0.lock().longest
    }

    /// Decides whether the socket is read in this turn. The streams must have taken in the last one's frames.
    pub(super) fn begin_turn(&self, cx: &mut Context<'_>, streams: usize, mut timer: Pin<&mut Sleep>) {
        let mut state = self.0.lock();
        let until = state.shrunk_at + PATIENCE;
        // A timer that is set to the past wakes its task, which would set it again.
        let waits = streams == 1 && state.bytes >= TURN && Instant::now() < until && {
            timer.as_mut().reset(until);
            timer.poll(cx).is_pending()
        };
        state.allowance = if waits { 0 } else { TURN };
    }
}

/// A socket that is read as far as its backlog allows.
pub(super) struct Rationed<'a, S>(pub(super) S, pub(super) &'a Backlog);

impl<S: AsyncRead + Unpin> AsyncRead for Rationed<'_, S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (Self(stream, backlog), room) = (self.get_mut(), buf.remaining());
        let mut state = backlog.0.lock();
        if state.allowance == 0 {
            return Poll::Pending;
        }
        ready!(Pin::new(stream).poll_read(cx, buf))?;
        state.allowance = state.allowance.saturating_sub(room - buf.remaining());
        if state.allowance == 0 {
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::pin::pin;

    use super::*;

    #[tokio::test]
    async fn a_route_that_falls_behind_is_read_past_and_wakes_nobody() {
        let (backlog, mut timer, mut turns) = (Backlog::new(), pin!(tokio::time::sleep(PATIENCE)), 0);
        backlog.grow(TURN);
        let connection = poll_fn(|cx| {
            backlog.begin_turn(cx, 1, timer.as_mut());
            turns += 1;
            Poll::<()>::Pending
        });
        tokio::time::timeout(10 * PATIENCE, connection).await.unwrap_err();
        assert!(turns <= 3 && backlog.0.lock().allowance == TURN, "{turns}");
    }
}
