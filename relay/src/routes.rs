//! HTTP: parses requests, and turns outcomes into replies.

use std::sync::Arc;

use axum::Router;
use axum::extract::{FromRequestParts, Path, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use keystead_edge::{ClientAddress, Problem, read_body, refuse_unsupported_headers};

use crate::inbox::{Change, Id, Message, Refusal};
use crate::service::Service;

/// As in Pubky's relay. The ids that clients derive have 43 characters.
const MAX_ID: usize = 256;

/// The content type is stored with the message, so it needs a bound too.
const MAX_CONTENT_TYPE: usize = 256;

/// Large posts cost more of an address's allowance, so that one address cannot fill the relay.
const BYTES_PER_POST: usize = 4096;

/// Seconds. Messages expire and waiters leave all the time, so room soon comes.
const RETRY_AFTER: u64 = 5;

type Relay = State<Arc<Service>>;
type Reply = Result<Response, Problem>;

pub(crate) fn router(service: Arc<Service>) -> Router {
    // HEAD would otherwise run `take`, which consumes the message, and then drop the body.
    let link = get(take).post(hand_over).head(wrong_method).layer(map_response(deprecated));
    Router::new()
        .route("/inbox/{id}", get(read).post(post).delete(acknowledge))
        .route("/inbox/{id}/ack", get(is_acknowledged))
        .route("/inbox/{id}/await", get(await_acknowledgement))
        .route("/link/{id}", link)
        .method_not_allowed_fallback(wrong_method)
        .with_state(service)
}

async fn post(State(relay): Relay, Named(id): Named, request: Request) -> Reply {
    relay.store.apply(&id, parse_post(&relay, request).await?).await?;
    Ok(done())
}

async fn read(State(relay): Relay, Named(id): Named) -> Reply {
    Ok(deliver(relay.read(&id).await?))
}

async fn acknowledge(State(relay): Relay, Named(id): Named, headers: HeaderMap) -> Reply {
    refuse_unsupported_headers(&headers, &[])?;
    relay.store.apply(&id, Change::Acknowledge).await?;
    Ok(done())
}

async fn is_acknowledged(State(relay): Relay, Named(id): Named) -> Reply {
    let inbox = relay.store.get(&id).await?.ok_or(Refusal::NotFound)?;
    Ok(uncached(if inbox.message.is_none() { "true" } else { "false" }))
}

async fn await_acknowledgement(State(relay): Relay, Named(id): Named) -> Reply {
    relay.await_acknowledgement(&id).await?;
    Ok(done())
}

async fn take(State(relay): Relay, Named(id): Named, headers: HeaderMap) -> Reply {
    refuse_unsupported_headers(&headers, &[])?;
    // They would keep the connection's whole read buffer for the length of the wait.
    drop(headers);
    Ok(deliver(relay.take(&id).await?))
}

async fn hand_over(State(relay): Relay, Named(id): Named, request: Request) -> Reply {
    relay.hand_over(&id, parse_post(&relay, request).await?).await?;
    Ok(done())
}

async fn wrong_method() -> Problem {
    Problem::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "method_not_allowed",
        "This route does not take that method.",
    )
}

async fn deprecated(mut response: Response) -> Response {
    response.headers_mut().insert("deprecation", HeaderValue::from_static("true"));
    response
}

/// The inbox that the path names.
struct Named(Id);

impl<S: Send + Sync> FromRequestParts<S> for Named {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        match Path::<String>::from_request_parts(parts, state).await {
            Ok(Path(id)) if (1..=MAX_ID).contains(&id.len()) => Ok(Self(id.into())),
            _ => {
                let detail = format!("An inbox id is UTF-8 text of 1 to {MAX_ID} bytes.");
                Err(Problem::new(StatusCode::BAD_REQUEST, "invalid_inbox_id", detail))
            }
        }
    }
}

async fn parse_post(relay: &Service, request: Request) -> Result<Change, Problem> {
    let headers = request.headers();
    let write_once = headers.get_all(header::IF_NONE_MATCH).iter().any(|value| value == "*");
    refuse_unsupported_headers(headers, if write_once { &["if-none-match"] } else { &[] })?;
    let content_type = match headers.get(header::CONTENT_TYPE).filter(|value| !value.is_empty()) {
        None => HeaderValue::from_static("application/octet-stream"),
        // Copied: a clone would keep the connection's whole read buffer for the message's life.
        Some(value) => match HeaderValue::from_bytes(value.as_bytes()) {
            Ok(value) if value.len() <= MAX_CONTENT_TYPE => value,
            _ => {
                let detail = format!("Content-Type is over the limit of {MAX_CONTENT_TYPE} bytes.");
                return Err(Problem::new(StatusCode::BAD_REQUEST, "invalid_content_type", detail));
            }
        },
    };
    let client = request.extensions().get::<ClientAddress>().copied();
    let body = read_body(request.into_body(), relay.settings.relay_max_message).await?;
    if let Some(client) = client.filter(|client| client.is_limited()) {
        relay.posts.check(&client.key(), body.len().div_ceil(BYTES_PER_POST).max(1) as u64).await?;
    }
    Ok(Change::Post { message: Message { content_type, body }, write_once })
}

fn done() -> Response {
    uncached(())
}

fn uncached(body: impl IntoResponse) -> Response {
    let mut response = body.into_response();
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, const { HeaderValue::from_static("no-store") });
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    response
}

/// Anyone can post anything under any type, so a browser that is led here must not show or run it.
fn deliver(message: Message) -> Response {
    let headers = [
        (header::CONTENT_TYPE, message.content_type),
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox; default-src 'none'")),
        (header::CONTENT_DISPOSITION, HeaderValue::from_static("attachment")),
    ];
    uncached((headers, message.body))
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let later = |code: &'static str, detail: &str| {
            Self::new(StatusCode::SERVICE_UNAVAILABLE, code, detail).retry_after(RETRY_AFTER)
        };
        match refusal {
            Refusal::NotFound => {
                Self::new(StatusCode::NOT_FOUND, "inbox_not_found", "Nothing was posted here, or it expired.")
            }
            Refusal::Replaced => {
                Self::new(StatusCode::NOT_FOUND, "inbox_replaced", "Another message replaced this one.")
            }
            Refusal::Taken => Self::new(
                StatusCode::PRECONDITION_FAILED,
                "inbox_taken",
                "Another message was posted here first.",
            ),
            Refusal::TimedOut => {
                Self::new(StatusCode::REQUEST_TIMEOUT, "poll_timeout", "Nothing happened in time.")
            }
            Refusal::Full => later("relay_full", "The relay has no room for another message."),
            Refusal::TooManyWaiters => later("too_many_waiters", "Too many requests are waiting."),
            Refusal::ShuttingDown => later("shutting_down", "The relay is stopping."),
            Refusal::StoreFailed => later("store_unavailable", "The relay cannot use its store."),
        }
    }
}
