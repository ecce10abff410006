//! What apps are told of a person.

use std::time::SystemTime;

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, HeaderValue, StatusCode, header},
};
use keystead_edge::Problem;
use keystead_sdk::{protocol::Digest, service::Person};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{OAuthError, client_auth::credential, form, keys::ACCESS_TOKEN};
use crate::state::{Shared, malformed, now};

/// What the gate reads back from an access token.
#[derive(Deserialize)]
pub(super) struct Access {
    pub(super) grant: Digest,
    exp: u64,
}

/// The claims in `more`, with the person's. One that has no value is left out.
pub(super) fn claims(person: &Person, mut more: Value) -> Value {
    more["sub"] = json!(person.id);
    more["preferred_username"] = json!(person.username);
    more["name"] = json!(person.name);
    more["email"] = json!(person.email);
    // The operator wrote it, and the person cannot change it.
    more["email_verified"] = json!(person.email.as_ref().map(|_| true));
    more["groups"] = json!(person.groups);
    more.as_object_mut().into_iter().for_each(|claims| claims.retain(|_, value| !value.is_null()));
    more
}

/// Takes the token in the header or the body, never in the query, which would put it in logs.
pub(super) async fn userinfo(
    State(gate): Shared,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>, OAuthError> {
    let params = form(&headers, body).await?;
    let bearer = headers.get(header::AUTHORIZATION).and_then(|value| credential(value.as_bytes(), "bearer"));
    let token = match (bearer, params.get("access_token")) {
        (Some(token), None) | (None, Some(token)) => token,
        (Some(_), Some(_)) => Err(malformed("Send the token in the header or in the body, not both."))?,
        (None, None) => Err(unauthorized("Bearer", "The request has no access token.".into()))?,
    };
    let invalid = |detail: String| unauthorized(r#"Bearer error="invalid_token""#, detail);
    let ended = || invalid("The access token is not valid, or has ended.".into());
    let access: Option<Access> = gate.issuer.keys.read(ACCESS_TOKEN, token, SystemTime::now()).await?;
    let Access { grant: key, .. } = access.filter(|access| now().as_secs() < access.exp).ok_or_else(ended)?;
    let row = gate.issuer.grants.get(&key, SystemTime::now()).ok_or_else(ended)?;
    let client = gate.lists.clients().await?.client(&row.value.client).ok_or_else(ended)?;
    match gate.holder(&key, &row.value, &client, gate.settings.device_check_interval).await {
        Ok(person) => Ok(Json(claims(&person, json!({})))),
        Err(problem) if problem.status().is_client_error() => Err(invalid(problem.to_string()))?,
        Err(problem) => Err(problem)?,
    }
}

fn unauthorized(challenge: &'static str, detail: String) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, "invalid_token", detail)
        .with_header(header::WWW_AUTHENTICATE, HeaderValue::from_static(challenge))
}
