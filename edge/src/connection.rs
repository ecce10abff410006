//! One connection, and the watchdog that closes it when the client is too slow.
//!
//! Reads, writes and requests only note what the connection is waiting for. A single timer looks at
//! that now and then, so no request pays for a timer of its own.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::http::{Request, Response};
use futures_util::FutureExt;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::state::{Audience, Shared};

/// The most that hyper buffers in each direction. It is also the largest header size allowed.
const MAX_BUFFER: usize = 256 * 1024;

/// Closing with input unread resets the connection, which can destroy a refusal on its way to a
/// client that is still sending (RFC 9112 section 9.6). Input is discarded for this long first.
const LINGER: Duration = Duration::from_secs(2);

pub(crate) struct Connection {
    pub(crate) edge: Arc<Shared>,
    pub(crate) router: Router,
    pub(crate) audience: Audience,
    pub(crate) peer: IpAddr,
    pub(crate) proxied: bool,
    activity: Mutex<Activity>,
}

struct Activity {
    /// Requests whose reply is not complete. The server may take its time over them.
    requests: usize,
    /// Part of a request's head has come, or the connection is new.
    in_head: bool,
    /// The client is not taking what is written.
    blocked: bool,
    /// When the present wait for the client began.
    since: Instant,
}

impl Connection {
    pub(crate) fn new(
        edge: Arc<Shared>,
        router: Router,
        audience: Audience,
        peer: IpAddr,
        proxied: bool,
    ) -> Arc<Self> {
        let activity =
            Mutex::new(Activity { requests: 0, in_head: true, blocked: false, since: Instant::now() });
        Arc::new(Self { edge, router, audience, peer, proxied, activity })
    }

    /// Has `answer` reply to each request, until the connection ends.
    pub(crate) async fn run<S, F, B>(
        self: Arc<Self>,
        handshake: impl Future<Output = io::Result<S>>,
        shutdown: CancellationToken,
        answer: impl Fn(Busy, Request<Incoming>) -> F,
    ) where
        S: AsyncRead + AsyncWrite + Unpin,
        F: Future<Output = Response<B>>,
        B: Body<Error = axum::Error> + 'static,
    {
        let mut watchdog = pin!(self.watchdog());
        let mut stopping = pin!(shutdown.cancelled());
        let mut stream = tokio::select! {
            biased;
            stream = handshake => match stream {
                Ok(stream) => stream,
                Err(_) => return,
            },
            () = &mut watchdog => return,
            () = &mut stopping => return,
        };
        {
            let io = TokioIo::new(Watched { stream: &mut stream, activity: &self.activity });
            let service = service_fn(|request| answer(Busy::new(&self), request).map(Ok::<_, Infallible>));
            let mut http = pin!(self.http().serve_connection(io, service));
            tokio::select! {
                biased;
                _ = &mut http => {}
                () = &mut watchdog => return,
                () = &mut stopping => {
                    // Half a request head is not worth holding up the shutdown for.
                    if !self.activity.lock().in_head {
                        http.as_mut().graceful_shutdown();
                        http.await.ok();
                    }
                    return;
                }
            }
        }
        let mut sink = tokio::io::sink();
        shutdown
            .run_until_cancelled(Box::pin(timeout(LINGER, tokio::io::copy(&mut stream, &mut sink))))
            .await;
    }

    fn http(&self) -> http1::Builder {
        let mut http = http1::Builder::new();
        http.header_read_timeout(None)
            .max_buf_size(MAX_BUFFER)
            .max_header_size(self.edge.settings.max_header_size);
        http
    }

    /// Returns when the client has overstayed a timeout.
    async fn watchdog(&self) {
        let settings = &self.edge.settings;
        // No wait that begins during a nap of this length can run out before the nap does.
        let nap = settings.header_timeout.min(settings.idle_timeout).min(settings.stall_timeout);
        loop {
            let now = Instant::now();
            let deadline = match *self.activity.lock() {
                Activity { blocked: true, since, .. } => since + settings.stall_timeout,
                Activity { requests: 1.., .. } => now + nap,
                Activity { in_head: true, since, .. } => since + settings.header_timeout,
                Activity { since, .. } => since + settings.idle_timeout,
            };
            if deadline <= now {
                self.edge.metrics.timed_out.next();
                return;
            }
            sleep_until(deadline.min(now + nap)).await;
        }
    }
}

/// Marks the connection as serving a request, until dropped.
pub(crate) struct Busy(pub(crate) Arc<Connection>);

impl Busy {
    fn new(connection: &Arc<Connection>) -> Self {
        let mut activity = connection.activity.lock();
        activity.requests += 1;
        activity.in_head = false;
        Self(connection.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut activity = self.0.activity.lock();
        activity.requests -= 1;
        activity.since = Instant::now();
    }
}

/// A stream that reports its progress to the watchdog.
struct Watched<'a, S> {
    stream: &'a mut S,
    activity: &'a Mutex<Activity>,
}

impl<S> Watched<'_, S> {
    /// Restarts the wait when output moves or first gets stuck.
    fn note_output<T>(&self, outcome: Poll<T>, moved: bool) -> Poll<T> {
        let mut activity = self.activity.lock();
        if moved || activity.blocked != outcome.is_pending() {
            activity.blocked = outcome.is_pending();
            activity.since = Instant::now();
        }
        outcome
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_read(cx, buf);
        if outcome.is_ready() {
            let mut activity = self.activity.lock();
            if let Activity { requests: 0, in_head: false, blocked: false, .. } = *activity {
                activity.in_head = true;
                activity.since = Instant::now();
            }
        }
        outcome
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<'_, S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        let moved = outcome.is_ready();
        self.note_output(outcome, moved)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let outcome = Pin::new(&mut self.stream).poll_flush(cx);
        self.note_output(outcome, false)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
