//! What a connection's uploads have sent and their routes have not yet read, and so how much more is taken in.
//!
//! HTTP/1.1 leaves that in the kernel. HTTP/2 must read past it to reach the other streams, so it lies in our
//! memory, which `--upload-buffer` bounds for the whole server.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, ReadBuf};
use tokio::time::{Instant, Sleep};

use crate::state::Shared;

/// What is read before the streams get a turn, and what a connection may always have waiting.
const TURN: usize = 256 << 10;

/// A connection waits for its only route while that takes a piece this often. The client's bytes then gather in
/// the kernel and come in large packets, which costs both sides much less.
const PATIENCE: Duration = Duration::from_millis(5);

pub(super) struct Backlog {
    edge: Arc<Shared>,
    state: Mutex<State>,
}

struct State {
    bytes: usize,
    shrunk_at: Instant,
    /// What may still be read in this turn.
    allowance: usize,
    waiting: Option<Waker>,
}

impl Backlog {
    pub(super) fn new(edge: Arc<Shared>) -> Arc<Self> {
        let state = State { bytes: 0, shrunk_at: Instant::now(), allowance: TURN, waiting: None };
        Arc::new(Self { edge, state: Mutex::new(state) })
    }

    pub(super) fn grow(&self, count: usize) {
        self.edge.metrics.unread.fetch_add(count as u64, Ordering::Relaxed);
        self.state.lock().bytes += count;
    }

    pub(super) fn shrink(&self, count: usize) {
        self.edge.metrics.unread.fetch_sub(count as u64, Ordering::Relaxed);
        let mut state = self.state.lock();
        (state.bytes, state.shrunk_at) = (state.bytes - count, Instant::now());
        state.waiting.take().into_iter().for_each(Waker::wake);
    }

    /// Decides whether the socket is read in this turn. The streams must have taken in the last one's frames.
    pub(super) fn begin_turn(&self, cx: &mut Context<'_>, streams: usize, mut timer: Pin<&mut Sleep>) {
        let mut state = self.state.lock();
        let is_full = || self.edge.metrics.unread.load(Ordering::Relaxed) >= self.edge.settings.upload_buffer;
        let keeps_up = || {
            timer.as_mut().reset(state.shrunk_at + PATIENCE);
            timer.poll(cx).is_pending()
        };
        let waits = state.bytes >= TURN && (is_full() || streams == 1 && keeps_up());
        (state.allowance, state.waiting) = if waits { (0, Some(cx.waker().clone())) } else { (TURN, None) };
    }
}

/// A socket that is read as far as its backlog allows.
pub(super) struct Rationed<'a, S>(pub(super) S, pub(super) &'a Backlog);

impl<S: AsyncRead + Unpin> AsyncRead for Rationed<'_, S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (Self(stream, backlog), room) = (self.get_mut(), buf.remaining());
        let mut state = backlog.state.lock();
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
