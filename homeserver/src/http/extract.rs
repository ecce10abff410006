//! Reading the parts of a request into checked types, and writing JSON.

use std::{borrow::Cow, str::FromStr, time::Duration};

use axum::{
    extract::{FromRequest, FromRequestParts, Path, Request},
    http::{HeaderValue, StatusCode, Uri, header, request::Parts},
    response::{IntoResponse, Response},
};
use keystead_edge::{Problem, read_body};
use keystead_protocol::{MAX_MESSAGE_BYTES, ParseError, api};
use keystead_rules::{Error, Paging, Result};
use serde::{Serialize, de::DeserializeOwned};

use super::problem::{Refusal, Reply};

pub(crate) const DEFAULT_PAGE: usize = 100;
pub(crate) const MAX_PAGE: usize = 1_000;

pub(crate) const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");
pub(crate) const NOSNIFF: HeaderValue = HeaderValue::from_static("nosniff");

/// For text that the server wrote itself, which is always visible ASCII.
pub(crate) fn header_value(text: impl AsRef<str>) -> HeaderValue {
    HeaderValue::from_str(text.as_ref()).unwrap_or(HeaderValue::from_static(""))
}

/// A reply that is neither cached nor taken for another type.
pub(crate) fn uncached(content_type: &'static str, body: impl Into<axum::body::Body>) -> Response {
    let mut response = Response::new(body.into());
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::CACHE_CONTROL, NO_STORE);
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, NOSNIFF);
    response
}

/// A JSON body of at most 16 KiB, or a JSON reply.
pub(crate) struct Json<T>(pub(crate) T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Json<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Reply<Self> {
        Ok(Self(api::from_json(&read_body(request.into_body(), MAX_MESSAGE_BYTES).await?)?))
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        match serde_json::to_vec(&self.0) {
            Ok(body) => uncached("application/json", body),
            Err(fault) => Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", "the server failed")
                .caused_by(fault)
                .into_response(),
        }
    }
}

/// The route's one path parameter.
pub(crate) struct Segment<T>(pub(crate) T);

impl<T: FromStr<Err = ParseError>, S: Send + Sync> FromRequestParts<S> for Segment<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Reply<Self> {
        let Path(text) = Path::<String>::from_request_parts(parts, state)
            .await
            .map_err(|_| Error::malformed("the path is not UTF-8"))?;
        Ok(Self(text.parse()?))
    }
}

/// A request's query. Of a repeated name, the first counts unless [`Query::all`] is used.
#[derive(Clone, Copy)]
pub(crate) struct Query<'a>(&'a str);

impl<'a> Query<'a> {
    pub(crate) fn of(uri: &'a Uri) -> Self {
        Self(uri.query().unwrap_or_default())
    }

    pub(crate) fn all(self, name: &'a str) -> impl Iterator<Item = Cow<'a, str>> {
        form_urlencoded::parse(self.0.as_bytes()).filter(move |(key, _)| key == name).map(|(_, value)| value)
    }

    /// The value, unless it is absent or empty.
    pub(crate) fn text(self, name: &'a str) -> Option<Cow<'a, str>> {
        self.all(name).next().filter(|value| !value.is_empty())
    }

    pub(crate) fn parsed<T: FromStr<Err: std::fmt::Display>>(self, name: &'a str) -> Result<Option<T>> {
        self.text(name)
            .map(|value| value.parse())
            .transpose()
            .map_err(|fault| Error::malformed(format!("{name}: {fault}")))
    }

    pub(crate) fn flag(self, name: &'a str) -> Result<bool> {
        match self.all(name).next().map(|value| value.to_ascii_lowercase()).as_deref() {
            Some("" | "true" | "yes" | "1") => Ok(true),
            None | Some("false" | "no" | "0") => Ok(false),
            Some(_) => Err(Error::malformed(format!("{name}: expected true or false"))),
        }
    }

    /// The page size on a native route.
    pub(crate) fn limit(self) -> Result<usize> {
        Ok(self
            .parsed::<std::num::NonZeroUsize>("limit")?
            .map_or(DEFAULT_PAGE, |limit| limit.get().min(MAX_PAGE)))
    }

    /// The page size where Pubky's rule holds: 0 lists nothing, and nonsense means the default.
    pub(crate) fn lenient_limit(self) -> usize {
        self.parsed::<u16>("limit").ok().flatten().map_or(DEFAULT_PAGE, |limit| MAX_PAGE.min(limit.into()))
    }
}

/// The page that a request's `cursor` and `limit` ask for.
pub(crate) struct Paged(pub(crate) Paging);

impl<S: Send + Sync> FromRequestParts<S> for Paged {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Reply<Self> {
        let query = Query::of(&parts.uri);
        Ok(Self(Paging { cursor: query.text("cursor").map(Cow::into_owned), limit: query.limit()? }))
    }
}

/// A body's `lifetime` member.
pub(crate) fn lifetime(seconds: Option<u64>) -> Result<Option<Duration>> {
    match seconds {
        Some(0) => Err(Error::malformed("lifetime must be at least 1 second")),
        seconds => Ok(seconds.map(Duration::from_secs)),
    }
}
