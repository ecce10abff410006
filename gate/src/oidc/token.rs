//! Where an app's back end gets tokens, and gives them up.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use axum::{
    Json,
    body::Body,
    extract::State,
    http::{HeaderMap, HeaderValue, StatusCode, header},
};
use keystead_edge::Problem;
use keystead_sdk::{
    SecretText, Timestamp,
    protocol::{random, text},
    service::Person,
};
use serde_json::{Value, json};
use sha2::{Digest as _, Sha256};

use super::{
    OAuthError, SCOPES, USERINFO,
    client_auth::authenticate,
    form,
    grants::{Code, Grant, invalid_grant},
    keys::{ACCESS_TOKEN, ID_TOKEN},
    refuse,
    userinfo::{Access, claims},
};
use crate::{
    chain::Link,
    lists::clients::Client,
    params::Params,
    state::{Gate, Shared, malformed},
};

pub(super) async fn token(
    State(gate): Shared,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Value>, OAuthError> {
    let (client, params) = caller(&gate, &headers, body).await?;
    let field = match required(&params, "grant_type")? {
        "authorization_code" => "code",
        "refresh_token" => "refresh_token",
        _ => Err(refuse(
            "unsupported_grant_type",
            "The grant_type must be authorization_code or refresh_token.",
        ))?,
    };
    let link = Link(SecretText::new(required(&params, field)?));
    let grant = gate.grant_of(&link, &client).await?;
    match (field, &grant.code) {
        ("code", Some(code)) => {
            if let Err(mismatch) = check_exchange(code, &client, &params) {
                // A code gets one try.
                gate.end_grant(&link.row()).await?;
                Err(invalid_grant(mismatch))?;
            }
        }
        ("refresh_token", None) => check_scopes(&grant, &params)?,
        _ => Err(invalid_grant("This code or token does not suit the grant_type."))?,
    }
    // The device's homeserver is asked afresh. If it is silent, nothing is spent and the app can try again.
    let person = gate.holder(&link.row(), &grant, &client, Duration::ZERO).await?;
    let mut reply = signed_tokens(&gate, &link, &grant, &person).await?;
    reply["refresh_token"] = gate.spend(&link, &grant).await?.0.expose().into();
    Ok(Json(reply))
}

/// Either kind of token ends its whole grant (RFC 7009). One that is unknown is as good as ended.
pub(super) async fn revoke(State(gate): Shared, headers: HeaderMap, body: Body) -> Result<(), OAuthError> {
    let (client, params) = caller(&gate, &headers, body).await?;
    let (token, now) = (required(&params, "token")?, SystemTime::now());
    let access: Option<Access> = gate.issuer.keys.read(ACCESS_TOKEN, token, now).await?;
    let key = access.map_or_else(|| Link(SecretText::new(token)).row(), |access| access.grant);
    if gate.issuer.grants.get(&key, now).is_some_and(|row| row.value.client != client.id) {
        Err(invalid_grant("This token is another app's."))?;
    }
    Ok(gate.end_grant(&key).await?)
}

async fn caller(gate: &Gate, headers: &HeaderMap, body: Body) -> Result<(Arc<Client>, Params), Problem> {
    let params = form(headers, body).await?;
    let authorization = headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes);
    let client = authenticate(&*gate.lists.clients().await?, authorization, &params).map_err(|detail| {
        let problem = Problem::new(StatusCode::UNAUTHORIZED, "invalid_client", detail);
        match authorization {
            Some(_) => problem
                .with_header(header::WWW_AUTHENTICATE, HeaderValue::from_static(r#"Basic realm="gate""#)),
            None => problem,
        }
    });
    Ok((client?, params))
}

fn required<'a>(params: &'a Params, name: &str) -> Result<&'a str, Problem> {
    params.get(name).ok_or_else(|| malformed(format!("The request has no {name}.")))
}

fn check_exchange(code: &Code, client: &Client, params: &Params) -> Result<(), &'static str> {
    if params.get("redirect_uri") != Some(&code.redirect_uri) {
        return Err("The redirect_uri is not the one that the code was sent to.");
    }
    match (&code.challenge, params.get("code_verifier")) {
        (None, None) if client.secret.is_some() => Ok(()),
        // Someone may have stripped the challenge from the request (RFC 9700 section 4.8).
        (None, _) => Err("The code was asked for without PKCE."),
        (Some(_), None) => Err("The request has no code_verifier."),
        (Some(_), Some(verifier)) if !(43..=128).contains(&verifier.len()) => {
            Err("A code_verifier has 43 to 128 characters.")
        }
        (Some(challenge), Some(verifier)) if *challenge == text::to_base64url(&Sha256::digest(verifier)) => {
            Ok(())
        }
        (Some(_), Some(_)) => Err("The code_verifier does not match the code_challenge."),
    }
}

/// A scope that the gate does not know was ignored at first, and is now.
fn check_scopes(grant: &Grant, params: &Params) -> Result<(), Problem> {
    let is_new =
        |scope: &&str| SCOPES.contains(scope) && !grant.scopes.iter().any(|granted| granted == scope);
    match params.words("scope").into_iter().find(is_new) {
        Some(scope) => Err(refuse("invalid_scope", format!("The scope {scope} was not granted."))),
        None => Ok(()),
    }
}

async fn signed_tokens(gate: &Gate, link: &Link, grant: &Grant, person: &Person) -> Result<Value, Problem> {
    let (issuer, life, now) = (gate.settings.site.origin(), gate.settings.token_life, SystemTime::now());
    let (issued, scope) = (Timestamp::from(now), grant.scopes.join(" "));
    let (iat, exp) = (issued.as_secs(), issued.plus(life).as_secs());
    let access = json!({
        "iss": issuer, "sub": person.id, "aud": format!("{issuer}{USERINFO}"), "iat": iat, "exp": exp,
        "client_id": grant.client, "scope": scope, "jti": text::to_base64url(&random::<16>()), "grant": link.row(),
    });
    let id = claims(
        person,
        json!({
            "iss": issuer, "aud": grant.client, "iat": iat, "exp": exp, "sid": grant.session,
            "auth_time": grant.proof.at.map(Timestamp::as_secs), "nonce": grant.code.as_ref().map(|code| &code.nonce),
        }),
    );
    Ok(json!({
        "token_type": "Bearer",
        "access_token": gate.issuer.keys.sign(ACCESS_TOKEN, &access, now).await?,
        "id_token": gate.issuer.keys.sign(ID_TOKEN, &id, now).await?,
        "expires_in": life.as_secs(),
        "scope": scope,
    }))
}
