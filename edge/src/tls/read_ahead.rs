//! Reads a busy socket in large pieces. rustls asks for 4 KiB at a time, and each would be a system call.

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

const BATCH: usize = 64 << 10;

/// It has a buffer from a read that fills the reader's own until the socket runs dry, and none while idle.
pub(super) struct ReadAhead<S> {
    stream: S,
    ahead: Option<BytesMut>,
}

impl<S> ReadAhead<S> {
    pub(super) fn new(stream: S) -> Self {
        Self { stream, ahead: None }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ReadAhead<S> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { stream, ahead } = self.get_mut();
        let Some(mut bytes) = ahead.take() else {
            ready!(Pin::new(stream).poll_read(cx, buf))?;
            *ahead = (buf.remaining() == 0).then(BytesMut::new);
            return Poll::Ready(Ok(()));
        };
        if bytes.is_empty() {
            bytes.reserve(BATCH);
            ready!(pin!(stream.read_buf(&mut bytes)).poll(cx))?;
        }
        let count = bytes.len().min(buf.remaining());
        buf.put_slice(&bytes[..count]);
        bytes.advance(count);
        *ahead = Some(bytes);
        Poll::Ready(Ok(()))
    }
}
