//! [`Caller`] as an argument of an axum handler.

use axum::{
    extract::{FromRef, FromRequestParts, OriginalUri},
    http::{HeaderValue, StatusCode, header, request::Parts},
    response::{IntoResponse, Response},
};
use serde_json::json;

use super::{Caller, Refusal, Verifier};

/// Verifies the `Authorization: Bearer` token with the router's [`Verifier`].
///
/// The method is the request's own and its whole path, without the query: `GET /api/search`.
impl<S: Sync> FromRequestParts<S> for Caller
where
    Verifier: FromRef<S>,
{
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let value = parts.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        let bearer = value.and_then(|value| value.split_once(' '));
        let (_, token) =
            bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).ok_or(Refusal::Missing)?;
        // A nested router sees only the end of the path, which another route may share.
        let uri = parts.extensions.get::<OriginalUri>().map_or(&parts.uri, |original| &original.0);
        let method = format!("{} {}", parts.method, uri.path());
        Verifier::from_ref(state).verify(token, Some(&method)).await
    }
}

/// An RFC 9457 problem document with the [code](Refusal::code): 503 if keys are unavailable, else 401.
impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let (status, name, value) = match self {
            Self::KeysUnavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, header::RETRY_AFTER, "10"),
            Self::Missing => (StatusCode::UNAUTHORIZED, header::WWW_AUTHENTICATE, "Bearer"),
            _ => (StatusCode::UNAUTHORIZED, header::WWW_AUTHENTICATE, r#"Bearer error="invalid_token""#),
        };
        let problem = json!({
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "code": self.code(),
            "detail": self.to_string(),
        });
        let headers = [(header::CONTENT_TYPE, "application/problem+json"), (name, value)];
        let headers = headers.map(|(name, value)| (name, HeaderValue::from_static(value)));
        (status, headers, problem.to_string()).into_response()
    }
}
