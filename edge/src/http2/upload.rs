//! A request's body over HTTP/2.
//!
//! A frame keeps alive the whole buffer that it was read into, whatever else the client put there. So frames are
//! copied as they arrive, and not when the route gets to them. The window then bounds what an upload holds.

use std::mem;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use h2::{FlowControl, RecvStream};
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// The route's end. h2 fails it if it is reset, or is not of the length that it declared.
pub(super) struct Upload {
    unread: Arc<Mutex<Unread>>,
    window: FlowControl,
    left: Option<u64>,
    /// Told at the first read, if the client waits for leave to send.
    wanted: Option<oneshot::Sender<()>>,
}

/// The connection's end, until the body has ended.
pub(super) struct Intake(Option<RecvStream>, Weak<Mutex<Unread>>);

#[derive(Default)]
struct Unread {
    bytes: Vec<u8>,
    end: Option<Result<(), h2::Error>>,
    reader: Option<Waker>,
}

impl Upload {
    pub(super) fn new(
        mut stream: RecvStream,
        left: Option<u64>,
        wanted: Option<oneshot::Sender<()>>,
    ) -> (Self, Intake) {
        let (window, is_empty) = (stream.flow_control().clone(), stream.is_end_stream());
        let unread = Arc::new(Mutex::new(Unread { end: is_empty.then_some(Ok(())), ..Unread::default() }));
        let intake = Intake((!is_empty).then_some(stream), Arc::downgrade(&unread));
        (Self { unread, window, left, wanted }, intake)
    }
}

impl Intake {
    pub(super) fn take_in(&mut self, cx: &mut Context<'_>) {
        // Once the route has let go, h2 drops whatever else comes.
        let (Some(mut stream), Some(unread)) = (self.0.take(), self.1.upgrade()) else { return };
        let mut frames = Vec::new();
        let end = loop {
            match stream.poll_data(cx) {
                Poll::Ready(Some(Ok(frame))) => frames.push(frame),
                Poll::Ready(Some(Err(fault))) => break Some(Err(fault)),
                Poll::Ready(None) => break Some(Ok(())),
                Poll::Pending => break None,
            }
        };
        self.0 = end.is_none().then_some(stream);
        if end.is_some() || !frames.is_empty() {
            unread.lock().add(&frames, end);
        }
    }
}

impl Drop for Intake {
    fn drop(&mut self) {
        if let (Some(_), Some(unread)) = (&self.0, self.1.upgrade()) {
            unread.lock().add(&[], Some(Err(h2::Reason::CANCEL.into())));
        }
    }
}

impl Unread {
    fn add(&mut self, frames: &[Bytes], end: Option<Result<(), h2::Error>>) {
        self.bytes.reserve(frames.iter().map(Bytes::len).sum());
        frames.iter().for_each(|frame| self.bytes.extend_from_slice(frame));
        self.end = end;
        self.reader.take().into_iter().for_each(Waker::wake);
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Self { unread, window, left, wanted } = self.get_mut();
        if let Some(wanted) = wanted.take() {
            wanted.send(()).ok();
        }
        let mut unread = unread.lock();
        let bytes = match (unread.bytes.is_empty(), &mut unread.end) {
            // A failure stays one, so that no second look takes a part for the whole.
            (_, Some(Err(fault))) => {
                return Poll::Ready(Some(Err(mem::replace(fault, h2::Reason::CANCEL.into()))));
            }
            (false, _) => Bytes::from(mem::take(&mut unread.bytes)),
            (true, Some(Ok(()))) => return Poll::Ready(None),
            (true, None) => {
                unread.reader = Some(cx.waker().clone());
                return Poll::Pending;
            }
        };
        drop(unread);
        window.release_capacity(bytes.len())?;
        *left = left.map(|left| left.saturating_sub(bytes.len() as u64));
        Poll::Ready(Some(Ok(Frame::data(bytes))))
    }

    fn is_end_stream(&self) -> bool {
        let unread = self.unread.lock();
        unread.bytes.is_empty() && matches!(unread.end, Some(Ok(())))
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
