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
        let State { stream, waiting, is_busy } = &mut *self.0.lock();
        let length = bufs.iter().map(|buf| buf.len()).sum();
        // What fills a batch goes out with it, uncopied.
        while waiting.len() + length >= BATCH {
            let batch = [&[IoSlice::new(waiting)], bufs].concat();
            let count = ready!(Pin::new(&mut *stream).poll_write_vectored(cx, &batch))?;
            let earlier = count.min(waiting.len());
            waiting.advance(earlier);
            *is_busy = true;
            if count == 0 || count > earlier {
                return Poll::Ready(Ok(count - earlier));
            }
        }
        bufs.iter().for_each(|buf| waiting.extend_from_slice(buf));
        Poll::Ready(Ok(length))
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

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn all_that_is_written_arrives_in_order(
            sizes in prop::collection::vec(prop_oneof![0..20_usize, 0..2 * BATCH], 0..8),
            room in 100..3 * BATCH,
        ) {
            let content = Vec::from_iter((0..sizes.iter().sum()).map(|at: usize| (at % 251) as u8));
            let ((near, mut far), mut rest, mut came) = (tokio::io::duplex(room), &content[..], Vec::new());
            let write = async move {
                let corked = Corked::new(near);
                for size in sizes {
                    let (head, payload) = rest.split_off(..size).unwrap().split_at(size.min(9));
                    (&corked).write_all_buf(&mut Buf::chain(head, payload)).await?;
                }
                poll_fn(|cx| corked.poll_send(cx)).await
            };
            let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
            runtime.block_on(async { tokio::try_join!(write, far.read_to_end(&mut came)) }).unwrap();
            prop_assert!(came == content);
        }
    }
}
