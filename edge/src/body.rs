//! Request bodies: a bound on their size, and on how slowly they may come.

use std::error::Error;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::BoxError;
use axum::body::Body;
use axum::http::StatusCode;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body as HttpBody, Frame, SizeHint};
use tokio::time::{Instant, Sleep};

use crate::Problem;

/// What a client must send in each stall timeout. A byte now and then does not hold a connection.
const MIN_PROGRESS: usize = 1024;

/// Reads a body of at most `limit` bytes, else refuses with 413 `too_large`.
///
/// A body that declares a greater length is refused unread. The result is a copy, so keeping it does
/// not keep the connection's buffer.
pub async fn read_body(mut body: Body, limit: usize) -> Result<Bytes, Problem> {
    let too_large = || {
        let detail = format!("The body is over the limit of {limit} bytes.");
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail).with("limit", limit)
    };
    let declared = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if declared > limit {
        return Err(too_large());
    }
    let mut bytes = Vec::with_capacity(declared);
    while let Some(frame) = body.frame().await {
        let Ok(data) = frame.map_err(|error| body_problem(&error))?.into_data() else { continue };
        if data.len() > limit - bytes.len() {
            return Err(too_large());
        }
        bytes.extend_from_slice(&data);
    }
    Ok(bytes.into_boxed_slice().into())
}

/// The reply to an error in reading a request body: 408 `body_stalled` or 400 `body_incomplete`.
pub fn body_problem(error: &(dyn Error + 'static)) -> Problem {
    if std::iter::successors(Some(error), |&error| error.source()).any(|error| error.is::<Stalled>()) {
        return Problem::new(StatusCode::REQUEST_TIMEOUT, "body_stalled", "The body came too slowly.");
    }
    Problem::new(StatusCode::BAD_REQUEST, "body_incomplete", "The body was cut off or badly framed.")
}

#[derive(Debug, thiserror::Error)]
#[error("the request body stalled")]
struct Stalled;

/// A request's body, as either protocol hands it over.
pub(crate) trait RequestBody:
    HttpBody<Data = Bytes, Error: Into<BoxError>> + Unpin + Send + 'static
{
}

impl<B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Unpin + Send + 'static> RequestBody for B {}

/// A body that fails when it stalls. Only time spent waiting for the client counts against it.
pub(crate) struct Paced<B> {
    body: B,
    timeout: Duration,
    patience: Duration,
    progress: usize,
    waiting: Option<Pin<Box<Sleep>>>,
    unread: Arc<AtomicBool>,
}

impl<B: RequestBody> Paced<B> {
    /// Also returns, unless the body is empty, a flag that stays set until it has been read to its end.
    pub(crate) fn wrap(body: B, timeout: Duration) -> (Body, Option<Arc<AtomicBool>>) {
        if body.is_end_stream() {
            return (Body::empty(), None);
        }
        let unread = Arc::new(AtomicBool::new(true));
        let paced =
            Self { body, timeout, patience: timeout, progress: 0, waiting: None, unread: unread.clone() };
        (Body::new(paced), Some(unread))
    }
}

impl<B: RequestBody> HttpBody for Paced<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        let Poll::Ready(frame) = Pin::new(&mut this.body).poll_frame(cx) else {
            let timer = this.waiting.get_or_insert_with(|| Box::pin(tokio::time::sleep(this.patience)));
            ready!(timer.as_mut().poll(cx));
            return Poll::Ready(Some(Err(Stalled.into())));
        };
        if frame.is_none() || this.body.is_end_stream() {
            this.unread.store(false, Ordering::Relaxed);
        }
        let timer = this.waiting.take();
        if let Some(Ok(frame)) = &frame {
            this.progress += frame.data_ref().map_or(0, Bytes::len);
        }
        if this.progress >= MIN_PROGRESS {
            (this.progress, this.patience) = (0, this.timeout);
        } else if let Some(timer) = timer {
            this.patience = timer.deadline().saturating_duration_since(Instant::now());
        }
        Poll::Ready(frame.map(|frame| frame.map_err(Into::into)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
