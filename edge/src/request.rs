//! All that is done for each request, around the router.

use std::future::poll_fn;
use std::hash::BuildHasher;
use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use axum::body::Body;
use axum::http::{HeaderName, HeaderValue, Method, Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::FutureExt;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use tokio::time::Instant;
use tower::Service;

use crate::address::{self, Seat};
use crate::body::{Paced, RequestBody};
use crate::connection::{Busy, Connection};
use crate::problem::Reason;
use crate::state::Audience;
use crate::turns::Steps;
use crate::{Allowance, ClientAddress, Problem, cors};

pub(crate) async fn answer(busy: Busy, request: Request<impl RequestBody>) -> Response<Reply> {
    let connection = &*busy.0;
    let (edge, public) = (&*connection.edge, connection.port.audience == Audience::Public);
    let ip = match connection.proxied {
        true => address::forwarded(connection.peer, request.headers(), &edge.settings.trusted_proxies),
        false => connection.peer,
    };
    let record = Record {
        id: edge.ids.hash_one(edge.metrics.requests.next()),
        client: edge.client(ip, connection.port.audience),
        method: request.method().clone(),
        area: area(request.uri().path()),
        started: Instant::now(),
    };
    let origin = cors::origin(request.headers());
    let (parts, body) = request.into_parts();
    let (body, unread) = Paced::wrap(body, edge.settings.stall_timeout);
    let (mut request, mut steps) = (Request::from_parts(parts, body), edge.turns.of(record.client));

    let is_options = public && record.method == Method::OPTIONS;
    let (mut response, seat) = if is_options && cors::is_preflight(request.headers()) {
        // Never limited: a browser would report a refused preflight as a network failure.
        (cors::preflight(request.headers()), None)
    } else {
        match admit(connection, record.client).await {
            Err(problem) => (problem.into_response(), None),
            Ok((allowance, seat)) => {
                request.extensions_mut().insert(record.client);
                let mut route = AssertUnwindSafe(connection.port.router.clone().call(request)).catch_unwind();
                let mut response = match poll_fn(|cx| steps.take(cx, |cx| route.poll_unpin(cx))).await {
                    // Probes and file managers send OPTIONS to any path, and only need to hear that it arrived.
                    Ok(Ok(response))
                        if is_options && matches!(response.status().as_u16(), 400 | 404 | 405) =>
                    {
                        Response::default()
                    }
                    Ok(Ok(response)) => response,
                    Err(_) => {
                        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", "The server failed.")
                            .caused_by("the route panicked")
                            .into_response()
                    }
                };
                if let Some(allowance) = allowance {
                    allowance.write_headers(response.headers_mut());
                }
                (response, seat)
            }
        }
    };

    // The connection cannot outlive an unread body. Unless told, a client would send its next request on it.
    if unread.is_some_and(|unread| unread.load(Ordering::Relaxed)) {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    if public {
        cors::allow(origin, response.headers_mut());
    }
    if connection.port.is_strict {
        let year = const { HeaderValue::from_static("max-age=31536000") };
        response.headers_mut().entry(header::STRICT_TRANSPORT_SECURITY).or_insert(year);
    }
    edge.metrics.count_response(response.status());
    record.finish(&mut response);
    response.map(|body| Reply { body, steps, _busy: busy, _seat: seat })
}

async fn admit(
    connection: &Connection,
    client: ClientAddress,
) -> Result<(Option<Allowance>, Option<Seat>), Problem> {
    if !client.is_limited() {
        return Ok((None, None));
    }
    let edge = &connection.edge;
    let allowance = edge.limiter.check(&client.key(), 1).await?;
    if client.ip() == connection.peer {
        return Ok((Some(allowance), None));
    }
    // The proxy holds this client's connections, so its open requests are counted in their place.
    let seat = edge.occupancy.seat(client, edge.settings.max_connections_per_address).ok_or_else(|| {
        let detail = "This address has too many requests open.";
        Problem::new(StatusCode::TOO_MANY_REQUESTS, "too_many_connections", detail).retry_after(1)
    })?;
    Ok((Some(allowance), Some(seat)))
}

/// What may be logged of a request.
struct Record {
    id: u64,
    client: ClientAddress,
    method: Method,
    area: [u8; 16],
    started: Instant,
}

/// The path's first segment if it looks like a route's name, padded with blanks. Ids, users, file
/// names and queries come later in a URL, and so stay out of the log.
pub(crate) fn area(path: &str) -> [u8; 16] {
    let mut area = [b' '; 16];
    let name = path.split('/').nth(1).unwrap_or_default().as_bytes();
    let plain = |byte: &u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.');
    let name = if name.len() <= area.len() && name.iter().all(plain) { name } else { b"*" };
    area[..name.len()].copy_from_slice(name);
    area
}

impl Record {
    fn finish(self, response: &mut Response) {
        let id: [u8; 16] = std::array::from_fn(|i| b"0123456789abcdef"[(self.id >> (4 * i)) as usize & 15]);
        if let Ok(id) = HeaderValue::from_bytes(&id) {
            response.headers_mut().insert(const { HeaderName::from_static("x-request-id") }, id);
        }
        let reason = response.extensions().get::<Reason>();
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    request_id = str::from_utf8(&id).ok(),
                    client = %self.client.ip(),
                    method = %self.method,
                    area = str::from_utf8(self.area.trim_ascii_end()).ok(),
                    status = response.status().as_u16(),
                    code = reason.map(|reason| reason.code),
                    cause = reason.and_then(|reason| reason.cause.as_deref()),
                    millis = self.started.elapsed().as_millis() as u64,
                    "request"
                )
            };
        }
        let stopping = reason.is_some_and(|reason| reason.code == "shutting_down");
        if response.status().is_server_error() && !stopping { log!(error) } else { log!(debug) }
    }
}

/// A response body that keeps its request counted as open until it has been sent.
pub(crate) struct Reply {
    body: Body,
    steps: Steps,
    _busy: Busy,
    _seat: Option<Seat>,
}

impl HttpBody for Reply {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let Self { body, steps, .. } = &mut *self;
        steps.take(cx, |cx| Pin::new(body).poll_frame(cx))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
