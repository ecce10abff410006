//! Gathers small writes into large ones.
//!
//! h2 flushes after each frame, and most clients take frames of 16 KiB. Each would be a system call and two
//! TLS records.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// What rustls takes at once.
const BATCH: usize = 64 << 10;

/// A stream that ignores flushes. Its owner calls [`Corked::poll_send`] whenever the writer has paused.
pub(crate) struct Corked<S>(Mutex<(S, BytesMut)>);

impl<S: AsyncWrite + Unpin> Corked<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self(Mutex::new((stream, BytesMut::new())))
    }

    pub(crate) fn poll_send(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        let (stream, waiting) = &mut *self.0.lock();
        // An idle connection keeps no buffer.
        *waiting = BytesMut::new();
        Pin::new(stream).poll_flush(cx)
    }

    fn poll_drain(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let (stream, waiting) = &mut *self.0.lock();
        while !waiting.is_empty() {
            match ready!(Pin::new(&mut *stream).poll_write(cx, waiting))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => waiting.advance(count),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for &Corked<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().0).poll_read(cx, buf)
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
        if self.0.lock().1.len() >= BATCH {
            ready!(self.poll_drain(cx))?;
        }
        let waiting = &mut self.0.lock().1;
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
        Pin::new(&mut self.0.lock().0).poll_shutdown(cx)
    }
}
