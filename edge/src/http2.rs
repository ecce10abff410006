//! HTTP/2. Each stream is held to the bounds of a connection.
//!
//! It is driven here rather than by hyper, which lets go of a reply once it is queued: a client that grants
//! no window could then leave any number of replies in memory, uncounted and for good.

mod backlog;
mod upload;

use std::future::{poll_fn, ready};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::SystemTime;

use axum::http::{HeaderValue, Method, Request, Response, StatusCode, header};
use bytes::{Buf, Bytes};
use futures_util::StreamExt;
use futures_util::future::{Either, try_join};
use futures_util::stream::FuturesUnordered;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream, SendStream};
use hyper::body::Body;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep_until, timeout_at};

use self::backlog::{Backlog, Rationed};
use self::upload::Upload;
use crate::connection::{Busy, Connection};
use crate::corked::Corked;
use crate::request::{self, Reply};

/// What one upload may have on its way or unread: 20 MB a second over a round trip of 50 ms.
const STREAM_WINDOW: u32 = 1 << 20;

/// The same on a connection that has a part of `--upload-buffer`. It is twice Linux's largest send buffer, so
/// TCP sets the pace.
const WIDE_WINDOW: u32 = 8 << 20;

/// What all its uploads may have, and so the size of that part. One that is being slowed leaves room for others.
pub(crate) const CONNECTION_WINDOW: u32 = 2 * WIDE_WINDOW;

const MAX_STREAMS: usize = 1024;

/// A frame arrives whole or not at all, so on a slow line larger ones would look like a stall.
const MAX_FRAME: u32 = 64 << 10;

/// What a burst of frames may cost beyond their content, which matters when they are tiny.
const FRAME_OVERHEAD: usize = 1 << 20;

/// Streams that are taken before those already open get a turn. A client that has reset this many before they
/// could be taken loses its connection.
const BATCH: usize = 128;

/// They are about one HTTP/1.1 connection, and HTTP/2 forbids them.
const HOP_HEADERS: [&str; 5] =
    ["connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade"];

/// Serves until the client leaves, or until `closing` has come and the open streams have ended.
pub(crate) async fn serve(
    connection: &Arc<Connection>,
    io: impl AsyncRead + AsyncWrite + Unpin,
    closing: impl Future<Output = ()>,
) {
    let io = Corked::new(io);
    let mut served = pin!(serve_streams(connection, &io, closing));
    poll_fn(|cx| {
        let has_ended =
            served.as_mut().poll(cx).is_ready() || matches!(io.poll_send(cx), Poll::Ready(Err(_)));
        if has_ended { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

async fn serve_streams(
    connection: &Arc<Connection>,
    io: &Corked<impl AsyncRead + AsyncWrite + Unpin>,
    closing: impl Future<Output = ()>,
) {
    let (settings, backlog) = (&connection.edge.settings, Arc::new(Backlog::new()));
    let most = settings.max_connections_per_address.min(MAX_STREAMS) as u32;
    let handshake = Builder::new()
        .max_concurrent_streams(most)
        .max_pending_accept_reset_streams(BATCH)
        .max_header_list_size(settings.max_header_size as u32)
        .max_frame_size(MAX_FRAME)
        .data_frame_budget(FRAME_OVERHEAD)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .handshake(tokio::io::join(Rationed(io, &backlog), io));
    let mut closing = pin!(closing);
    let mut http = tokio::select! {
        http = handshake => match http {
            Ok(http) => http,
            Err(_) => return,
        },
        () = &mut closing => return,
    };
    let (mut streams, mut steps, mut is_closing) = (FuturesUnordered::new(), connection.steps(), false);
    let (mut timer, mut part) = (pin!(sleep_until(Instant::now())), None);
    poll_fn(|cx| {
        if !is_closing && closing.as_mut().poll(cx).is_ready() {
            is_closing = true;
            http.graceful_shutdown();
        }
        while let Poll::Ready(Some(())) = streams.poll_next_unpin(cx) {}
        backlog.begin_turn(cx, streams.len(), timer.as_mut());
        // A window cannot be taken back from a client that does not want to, so the part is kept to the end.
        if part.is_none() && backlog.longest() > STREAM_WINDOW.into() {
            let free = connection.edge.upload_buffer.try_acquire().ok();
            part = free.filter(|_| http.set_initial_window_size(WIDE_WINDOW).is_ok());
        }
        for taken in 0..BATCH {
            let (request, mut respond) = match steps.take(cx, |cx| http.poll_accept(cx)) {
                Poll::Ready(Some(Ok(stream))) => stream,
                Poll::Ready(_) => return Poll::Ready(()),
                Poll::Pending if taken > 0 => break,
                // The replies are out. Without this, h2 would wait for the client to answer a ping.
                Poll::Pending if is_closing && streams.is_empty() => {
                    http.abrupt_shutdown(Reason::NO_ERROR);
                    return http.poll_closed(cx).map(drop);
                }
                Poll::Pending => return Poll::Pending,
            };
            // One stream has the connection's own place.
            match (!streams.is_empty()).then(|| connection.place()) {
                Some(None) => respond.send_reset(Reason::REFUSED_STREAM),
                place => {
                    let (busy, backlog) = (Busy::new(connection), &backlog);
                    streams.push(async move {
                        exchange(busy, backlog, request, respond).await;
                        drop(place);
                    });
                }
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Ends early if the client resets the stream. Dropping an unfinished stream resets it.
async fn exchange(
    busy: Busy,
    backlog: &Arc<Backlog>,
    request: Request<RecvStream>,
    mut respond: SendResponse<Piece>,
) -> Option<()> {
    let connection = busy.0.clone();
    let (mut head, stream) = request.into_parts();
    if let Some(host) = head.uri.authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok()) {
        head.headers.entry(header::HOST).or_insert(host);
    }
    let is_head = head.method == Method::HEAD;
    let waits = head
        .headers
        .get(header::EXPECT)
        .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
    let (wanted, mut on_wanted) = waits.then(oneshot::channel).unzip();
    let length =
        head.headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    let (upload, mut intake) = Upload::new(stream, backlog.clone(), length, wanted);

    // The answer is polled first, so a request that is reset at once still counts against its rate.
    let mut answer = pin!(request::answer(busy, Request::from_parts(head, upload)));
    let answered = poll_fn(|cx| {
        if let Poll::Ready(response) = intake.around(cx, |cx| answer.as_mut().poll(cx)) {
            return Poll::Ready(Some(response));
        }
        if let Some(Poll::Ready(outcome)) = on_wanted.as_mut().map(|on_wanted| Pin::new(on_wanted).poll(cx)) {
            on_wanted = None;
            let mut go_on = Response::new(());
            *go_on.status_mut() = StatusCode::CONTINUE;
            outcome.ok().and_then(|()| respond.send_informational(go_on).ok());
        }
        respond.poll_reset(cx).map(|_| None)
    });
    let (mut head, mut body) = answered.await?.into_parts();
    drop(intake);

    let has_no_content = matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    for name in HOP_HEADERS.into_iter().chain(has_no_content.then_some("content-length")) {
        head.headers.remove(name);
    }
    head.headers.entry(header::DATE).or_insert(httpdate::fmt_http_date(SystemTime::now()).try_into().ok()?);
    let mut stream = respond.send_response(Response::from_parts(head, ()), false).ok()?;
    // Even a reply with no body ends in a piece, or its head could wait in h2 uncounted.
    let sent = match is_head || has_no_content || body.is_end_stream() {
        true => deliver(&connection, &mut stream, Bytes::new(), true).await,
        false => send(&connection, &mut body, &mut stream).await,
    };
    sent.map_err(|Cut| stream.send_reset(Reason::INTERNAL_ERROR)).ok()
}

/// A reply failed, stalled or was reset.
struct Cut;

/// The next piece is made while the last is written.
async fn send(connection: &Connection, body: &mut Reply, stream: &mut SendStream<Piece>) -> Result<(), Cut> {
    let mut taken = Either::Left(ready(Ok(())));
    loop {
        let frame = poll_fn(|cx| match stream.poll_reset(cx) {
            Poll::Ready(_) => Poll::Ready(Err(Cut)),
            Poll::Pending => Pin::new(&mut *body).poll_frame(cx).map(Ok),
        });
        let frame = try_join(taken, frame).await?.1.transpose().map_err(|_| Cut)?;
        let is_last = frame.is_none() || body.is_end_stream();
        let bytes = frame.and_then(|frame| frame.into_data().ok()).unwrap_or_default();
        taken = Either::Right(deliver(connection, stream, bytes, is_last));
        if is_last {
            return taken.await;
        }
    }
}

/// Hands h2 one piece at once. The result waits until the client has taken it.
fn deliver<'a>(
    connection: &'a Connection,
    stream: &mut SendStream<Piece>,
    bytes: Bytes,
    is_last: bool,
) -> impl Future<Output = Result<(), Cut>> + use<'a> {
    let (moved, mut progress) = watch::channel(Instant::now());
    let queued = stream.send_data(Piece { bytes, moved }, is_last).map_err(|_| Cut);
    async move {
        queued?;
        loop {
            let deadline = *progress.borrow() + connection.edge.settings.stall_timeout;
            if deadline <= Instant::now() {
                connection.edge.metrics.timed_out.next();
                return Err(Cut);
            }
            // No change is announced, so this is the piece being dropped.
            if timeout_at(deadline, progress.changed()).await.is_ok() {
                return Ok(());
            }
        }
    }
}

/// Part of a reply. It notes when some of it was last written.
struct Piece {
    bytes: Bytes,
    moved: watch::Sender<Instant>,
}

impl Buf for Piece {
    fn remaining(&self) -> usize {
        self.bytes.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.bytes
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        self.moved.send_if_modified(|moved| {
            *moved = Instant::now();
            false
        });
    }
}
