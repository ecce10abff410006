//! A request's body over HTTP/2.
//!
//! A frame keeps alive the whole buffer that it was read into, whatever else the client put there. So frames that
//! the route does not take at once are copied. The window then bounds what an upload holds.

use std::collections::VecDeque;
use std::mem;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use h2::{FlowControl, RecvStream};
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Backlog;

/// Smaller pieces are joined, since each costs more than its bytes.
const SMALL_PIECE: usize = 64 << 10;

/// The route's end. h2 fails it if it is reset, or is not of the length that it declared.
pub(super) struct Upload {
    unread: Arc<Mutex<Unread>>,
    window: FlowControl,
    length: Option<u64>,
    read: u64,
    /// Told at the first read, if the client waits for leave to send.
    wanted: Option<oneshot::Sender<()>>,
}

/// The connection's end, until the body has ended.
pub(super) struct Intake(Option<RecvStream>, Weak<Mutex<Unread>>);

struct Unread {
    pieces: VecDeque<Vec<u8>>,
    /// What has come after those, and is not yet copied.
    frames: VecDeque<Bytes>,
    backlog: Arc<Backlog>,
    end: Option<Result<(), h2::Error>>,
    reader: Option<Waker>,
}

impl Upload {
    pub(super) fn new(
        mut stream: RecvStream,
        backlog: Arc<Backlog>,
        length: Option<u64>,
        wanted: Option<oneshot::Sender<()>>,
    ) -> (Self, Intake) {
        let (window, is_empty) = (stream.flow_control().clone(), stream.is_end_stream());
        let unread = Arc::new(Mutex::new(Unread {
            pieces: VecDeque::new(),
            frames: VecDeque::new(),
            backlog,
            end: is_empty.then_some(Ok(())),
            reader: None,
        }));
        let intake = Intake((!is_empty).then_some(stream), Arc::downgrade(&unread));
        (Self { unread, window, length, read: 0, wanted }, intake)
    }
}

impl Intake {
    /// Takes in what has come, gives the `route` its turn, and copies what that has left.
    pub(super) fn around<T>(&mut self, cx: &mut Context<'_>, route: impl FnOnce(&mut Context<'_>) -> T) -> T {
        self.take_in(cx);
        let outcome = route(cx);
        self.1.upgrade().inspect(|unread| unread.lock().copy_frames());
        outcome
    }

    fn take_in(&mut self, cx: &mut Context<'_>) {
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
            unread.lock().add(frames, end);
        }
    }
}

impl Drop for Intake {
    fn drop(&mut self) {
        if let (Some(_), Some(unread)) = (&self.0, self.1.upgrade()) {
            unread.lock().add(Vec::new(), Some(Err(h2::Reason::CANCEL.into())));
        }
    }
}

impl Unread {
    fn add(&mut self, frames: Vec<Bytes>, end: Option<Result<(), h2::Error>>) {
        self.backlog.grow(frames.iter().map(Bytes::len).sum());
        self.frames.extend(frames);
        self.end = end;
        self.reader.take().into_iter().for_each(Waker::wake);
    }

    fn copy_frames(&mut self) {
        let frames = mem::take(&mut self.frames);
        let count = frames.iter().map(Bytes::len).sum();
        if count > 0 {
            let joins = self.pieces.back().is_some_and(|last| last.len() < SMALL_PIECE);
            let mut piece = if joins { self.pieces.pop_back().unwrap_or_default() } else { Vec::new() };
            piece.reserve_exact(count);
            frames.iter().for_each(|frame| piece.extend_from_slice(frame));
            self.pieces.push_back(piece);
        }
    }
}

impl Drop for Unread {
    fn drop(&mut self) {
        let lengths = self.pieces.iter().map(Vec::len).chain(self.frames.iter().map(Bytes::len));
        lengths.for_each(|length| self.backlog.shrink(length, 0));
    }
}

impl Body for Upload {
    type Data = Bytes;
    type Error = h2::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, h2::Error>>> {
        let Self { unread, window, read, wanted, .. } = self.get_mut();
        if let Some(wanted) = wanted.take() {
            wanted.send(()).ok();
        }
        let mut unread = unread.lock();
        // A failure stays one, so that no second look takes a part for the whole.
        if let Some(Err(fault)) = &mut unread.end {
            return Poll::Ready(Some(Err(mem::replace(fault, h2::Reason::CANCEL.into()))));
        }
        let Some(bytes) = unread.pieces.pop_front().map(Bytes::from).or_else(|| unread.frames.pop_front())
        else {
            unread.reader = Some(cx.waker().clone());
            return if unread.end.is_some() { Poll::Ready(None) } else { Poll::Pending };
        };
        *read += bytes.len() as u64;
        unread.backlog.shrink(bytes.len(), *read);
        drop(unread);
        window.release_capacity(bytes.len())?;
        Poll::Ready(Some(Ok(Frame::data(bytes))))
    }

    fn is_end_stream(&self) -> bool {
        let unread = self.unread.lock();
        unread.pieces.is_empty() && unread.frames.is_empty() && matches!(unread.end, Some(Ok(())))
    }

    fn size_hint(&self) -> SizeHint {
        self.length
            .map_or_else(SizeHint::new, |length| SizeHint::with_exact(length.saturating_sub(self.read)))
    }
}
