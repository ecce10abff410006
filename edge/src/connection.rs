//! One connection, and the watchdog that closes it when the client is too slow.
//!
//! Reads, writes and requests only note what the connection is waiting for. A single timer looks at
//! that now and then, so no request pays for a timer of its own.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::address::{self, Seat};
use crate::state::{Port, Shared};
use crate::turns::Steps;
use crate::{ClientAddress, http2, request};

/// The most that hyper buffers in each direction. It is also the largest header size allowed.
const MAX_BUFFER: usize = 256 * 1024;

/// Closing with input unread resets the connection, which can destroy a refusal on its way to a
/// client that is still sending (RFC 9112 section 9.6). Input is discarded for this long first.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protocol {
    Http1,
    Http2,
}

pub(crate) struct Connection {
    pub(crate) edge: Arc<Shared>,
    pub(crate) port: Arc<Port>,
    pub(crate) peer: IpAddr,
    pub(crate) proxied: bool,
    activity: Mutex<Activity>,
}

struct Activity {
    /// Requests whose reply is not complete. The server may take its time over them.
    requests: usize,
    /// Part of a request's head has come, or the connection is new.
    in_head: bool,
    /// When the present wait for a request began.
    since: Instant,
    /// Since when the client has not been taking what is written.
    blocked: Option<Instant>,
}

impl Connection {
    pub(crate) fn new(edge: Arc<Shared>, port: Arc<Port>, peer: IpAddr) -> Arc<Self> {
        let activity =
            Mutex::new(Activity { requests: 0, in_head: true, since: Instant::now(), blocked: None });
        let proxied = address::is_proxy(peer, &edge.settings.trusted_proxies);
        Arc::new(Self { edge, port, peer, proxied, activity })
    }

    /// Whom the connection itself is charged to. A proxy's clients are charged for their requests instead.
    fn client(&self) -> ClientAddress {
        let client = self.edge.client(self.peer, self.port.audience);
        ClientAddress { limited: client.limited && !self.proxied, ..client }
    }

    /// One of the server's places and one of the address's, for the connection or for a further stream on it.
    pub(crate) fn place(&self) -> Option<(OwnedSemaphorePermit, Seat)> {
        let client = self.client();
        let most = if client.limited { self.edge.settings.max_connections_per_address } else { usize::MAX };
        let place =
            self.port.vacancies.clone().try_acquire_owned().ok().zip(self.edge.occupancy.seat(client, most));
        if place.is_none() {
            self.edge.metrics.refused.next();
        }
        place
    }

    /// For the work that is no request's: the handshake, and HTTP/2's frames.
    pub(crate) fn steps(&self) -> Steps {
        self.edge.turns.of(self.client())
    }

    /// Answers each request, until the connection ends.
    pub(crate) async fn run<S: AsyncRead + AsyncWrite + Unpin>(
        self: Arc<Self>,
        mut handshake: impl Future<Output = io::Result<(S, Protocol)>> + Unpin,
        shutdown: CancellationToken,
    ) {
        let mut steps = self.steps();
        let (mut stream, protocol) = tokio::select! {
            biased;
            opened = poll_fn(move |cx| steps.take(cx, |cx| handshake.poll_unpin(cx))) => match opened {
                Ok(opened) => opened,
                Err(_) => return,
            },
            () = self.watchdog() => return,
            () = shutdown.cancelled() => return,
        };
        let io = Watched { stream: &mut stream, activity: &self.activity, protocol };
        let has_ended_itself = match protocol {
            Protocol::Http1 => self.http1(io, &shutdown).await,
            Protocol::Http2 => Box::pin(self.http2(io, &shutdown)).await,
        };
        if has_ended_itself {
            let mut sink = tokio::io::sink();
            shutdown
                .run_until_cancelled(Box::pin(timeout(LINGER, tokio::io::copy(&mut stream, &mut sink))))
                .await;
        }
    }

    async fn http1(
        self: &Arc<Self>,
        io: impl AsyncRead + AsyncWrite + Unpin,
        shutdown: &CancellationToken,
    ) -> bool {
        let service =
            service_fn(|request| request::answer(Busy::new(self), request).map(Ok::<_, Infallible>));
        let mut http = pin!(self.http().serve_connection(TokioIo::new(io), service));
        tokio::select! {
            biased;
            _ = &mut http => return true,
            () = self.watchdog() => {}
            // Half a request head is not worth holding up the shutdown for.
            () = shutdown.cancelled() => if !self.activity.lock().in_head {
                http.as_mut().graceful_shutdown();
                http.await.ok();
            }
        }
        false
    }

    /// A client that has overstayed gets a moment to hear so, or its next request could meet a closed connection.
    async fn http2(
        self: &Arc<Self>,
        io: impl AsyncRead + AsyncWrite + Unpin,
        shutdown: &CancellationToken,
    ) -> bool {
        let closing = shutdown.child_token();
        let overstay = async {
            self.watchdog().await;
            closing.cancel();
            sleep(LINGER).await;
        };
        tokio::select! {
            biased;
            () = http2::serve(self, io, closing.cancelled()) => true,
            () = overstay => false,
        }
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
                Activity { blocked: Some(since), .. } => since + settings.stall_timeout,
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
    pub(crate) fn new(connection: &Arc<Connection>) -> Self {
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
    /// In HTTP/2 bytes also move between requests, and those must not keep the connection open.
    protocol: Protocol,
}

impl<S> Watched<'_, S> {
    /// Restarts the wait when output moves or first gets stuck.
    fn note_output<T>(&self, outcome: Poll<T>, moved: bool) -> Poll<T> {
        let mut activity = self.activity.lock();
        if moved || activity.blocked.is_some() != outcome.is_pending() {
            let now = Instant::now();
            activity.blocked = outcome.is_pending().then_some(now);
            if self.protocol == Protocol::Http1 {
                activity.since = now;
            }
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
        if outcome.is_ready() && self.protocol == Protocol::Http1 {
            let mut activity = self.activity.lock();
            if let Activity { requests: 0, in_head: false, blocked: None, .. } = *activity {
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
