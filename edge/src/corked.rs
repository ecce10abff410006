//! Gathers small writes into large ones.
//!
//! h2 flushes after each frame, and most clients take frames of 16 KiB. Each would be a system call and two
//! TLS records.

use std::io::{self, IoSlice};
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// What rustls takes at once.
const BATCH: usize = 64 << 10;

/// A stream that ignores flushes. Its owner calls [`Corked::poll_send`] whenever the writer has paused.
pub(crate) struct Corked<S>(Mutex<State<S>>);

struct State<S> {
    stream: S,
    waiting: BytesMut,
    /// Whether a full batch has gone out since the last pause.
    is_busy: bool,
}

impl<S: AsyncWrite + Unpin> Corked<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self(Mutex::new(State { stream, waiting: BytesMut::new(), is_busy: false }))
    }

    pub(crate) fn poll_send(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.0.lock();
        // A busy writer gets another turn, or the end of each piece would be a small packet of its own.
        if mem::take(&mut state.is_busy) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        ready!(state.poll_drain(cx))?;
        // An idle connection keeps no buffer.
        state.waiting = BytesMut::new();
        Pin::new(&mut state.stream).poll_flush(cx)
    }
}

impl<S: AsyncWrite + Unpin> State<S> {
    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.waiting.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.waiting))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.waiting.advance(count),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for &Corked<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().stream).poll_read(cx, buf)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for &Corked<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.0.lock();
        if state.waiting.len() >= BATCH {
            ready!(state.poll_drain(cx))?;
            state.is_busy = true;
        }
        let waiting = &mut state.waiting;
        let before = waiting.len();
        for buf in bufs {
            waiting.extend_from_slice(&buf[..buf.len().min(BATCH - waiting.len())]);
        }
        Poll::Ready(Ok(waiting.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(cx))?;
        Pin::new(&mut self.0.lock().stream).poll_shutdown(cx)
    }
}
