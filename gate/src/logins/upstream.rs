//! Signing in at another OpenID Connect provider. Of all that it says, only the subject counts.

use std::{io, pin::Pin, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use axum::{
    Extension, Json,
    body::Body,
    extract::{Path, RawQuery, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Redirect, Response},
};
use keystead_edge::{ClientAddress, Problem};
use keystead_sdk::{
    SecretText, Timestamp,
    protocol::{CLOCK_WINDOW, Secret, text},
};
use openidconnect::{
    AsyncHttpClient, AuthType, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet,
    EndpointNotSet, EndpointSet, HttpRequest, HttpResponse, IssuerUrl, Nonce, PkceCodeChallenge,
    PkceCodeVerifier, RedirectUrl, TokenResponse,
    core::{CoreAuthPrompt, CoreAuthenticationFlow, CoreClient, CoreClientAuthMethod, CoreProviderMetadata},
};
use serde::Deserialize;
use serde_json::json;
use url::Url;

use super::{Attempt, json_body, not_started};
use crate::{
    lists::clients::{Provider, is_secure},
    login::Login,
    pages,
    params::{MAX_PARAMS_BYTES, Params},
    proof::Proof,
    state::{Gate, Shared, malformed, not_found, now},
};

const TIMEOUT: Duration = Duration::from_secs(10);

/// Room for a key set with its certificates.
const MAX_REPLY_BYTES: usize = 256 << 10;

type Client = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

/// A browser's trip to a provider.
pub(super) struct Trip {
    provider: Arc<Provider>,
    state: SecretText,
    nonce: Nonce,
    verifier: PkceCodeVerifier,
    /// The page of the gate's to go on to.
    next: Url,
    /// The page to try again from, which still asks for all that the app asked for.
    from: Url,
    /// Set where a session at the provider from before this time will not do.
    since: Option<Timestamp>,
}

#[derive(Deserialize)]
struct Wish {
    next: Url,
    from: Url,
    #[serde(default)]
    fresh: bool,
}

/// Gives the page the address to go to.
pub(super) async fn start(
    State(gate): Shared,
    Extension(visitor): Extension<ClientAddress>,
    Path(id): Path<String>,
    body: Body,
) -> Result<Response, Problem> {
    let Wish { next, from, fresh } = json_body(body, 3 * MAX_PARAMS_BYTES).await?;
    if ![&next, &from].iter().all(|page| page.as_str().starts_with(&gate.settings.site.own(""))) {
        return Err(malformed("That page is not one of the gate's."));
    }
    let provider = gate.lists.clients().await?.provider(&id).ok_or_else(not_found)?;
    gate.charge_start(visitor).await?;
    let client = discover(&gate, &provider).await.map_err(|fault| failed(&provider, &fault))?;

    let random = || Secret::generate().to_text().expose().to_owned();
    let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
    let mut request = client
        .authorize_url(
            CoreAuthenticationFlow::AuthorizationCode,
            move || CsrfToken::new(random()),
            move || Nonce::new(random()),
        )
        .set_pkce_challenge(challenge);
    if fresh {
        request = request.add_prompt(CoreAuthPrompt::Login).set_max_age(Duration::ZERO);
    }
    let (address, state, nonce) = request.url();
    let state = SecretText::new(state.into_secret());
    let trip = Trip { provider, state, nonce, verifier, next, from, since: fresh.then(now) };
    Ok((gate.begin(Attempt::Upstream(trip), visitor), Json(json!({ "address": address }))).into_response())
}

/// Where the provider sends the browser back. Each has an address of its own, so that one provider's code
/// is never taken to another (RFC 9700 section 4.4).
pub(super) async fn finish(
    State(gate): Shared,
    Path(id): Path<String>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let reply = Params::parse(query.unwrap_or_default().as_bytes()).map_err(malformed)?;
    let Some(Attempt::Upstream(trip)) = gate.take_attempt(&headers) else { return Err(not_started()) };
    let is_its_reply = trip.provider.id == id
        && trip.state == SecretText::new(reply.get("state").unwrap_or_default())
        && reply.get("iss").is_none_or(|issuer| issuer == trip.provider.issuer);
    if !is_its_reply {
        return Err(not_started());
    }
    let (provider, next, from) = (trip.provider.clone(), trip.next.clone(), trip.from.clone());
    let Some(code) = reply.get("code").filter(|_| reply.get("error").is_none()) else {
        let cause = text::excerpt(reply.get("error").unwrap_or("no code"));
        let detail = format!("{} did not sign you in: {cause}.", provider.name);
        return Ok(pages::try_again(&gate, StatusCode::FORBIDDEN, &detail, None, &from));
    };
    let proof = match redeem(&gate, trip, code).await {
        Ok(proof) => proof,
        Err(fault) => {
            let problem = failed(&provider, &fault);
            return Ok(pages::try_again(&gate, problem.status(), &problem.to_string(), None, &from));
        }
    };
    let line = proof.login.line();
    Ok(match gate.open_session(proof, &headers).await? {
        Some(cookie) => (cookie, Redirect::to(next.as_str())).into_response(),
        None => {
            let detail = "You are not on this site's list. Send this to whoever runs the site:";
            pages::try_again(&gate, StatusCode::FORBIDDEN, detail, Some(&line), &from)
        }
    })
}

async fn redeem(gate: &Gate, trip: Trip, code: &str) -> anyhow::Result<Proof> {
    let Trip { provider, nonce, verifier, since, .. } = trip;
    let client = discover(gate, &provider).await?;
    let exchange = client.exchange_code(AuthorizationCode::new(code.to_owned()))?.set_pkce_verifier(verifier);
    let tokens = exchange.request_async(&Http(gate, &provider)).await?;
    let token = tokens.id_token().context("it sent no ID token")?;
    let claims =
        token.claims(&client.id_token_verifier().set_other_audience_verifier_fn(|_| true), &nonce)?;
    // A token may name other audiences too, if it says that it was issued to us.
    let is_ours = claims
        .authorized_party()
        .map_or(claims.audiences().len() == 1, |party| **party == provider.client_id);
    ensure!(is_ours, "its ID token was issued to another client");
    let at =
        claims.auth_time().map(|at| Timestamp::from_secs(at.timestamp().try_into().unwrap_or(0)).min(now()));
    let is_fresh = since.is_none_or(|since| at.is_some_and(|at| at.plus(CLOCK_WINDOW) >= since));
    ensure!(is_fresh, "an app asked for a fresh sign-in, and the provider's auth_time does not confirm one");
    let login = Login::other(&provider.id, claims.subject())
        .context("its subject is not up to 255 ASCII characters")?;
    let mut proof = Proof::new(login, at);
    proof.issuer = Some(provider.issuer.clone());
    Ok(proof)
}

/// Asks anew each time, so a provider's new keys and addresses count at once.
async fn discover(gate: &Gate, provider: &Provider) -> anyhow::Result<Client> {
    let issuer = IssuerUrl::new(provider.issuer.clone())?;
    let metadata = CoreProviderMetadata::discover_async(issuer, &Http(gate, provider)).await?;
    ensure!(is_secure(metadata.authorization_endpoint().url()), "its authorization endpoint is not https");
    let methods = metadata.token_endpoint_auth_methods_supported();
    let takes_basic =
        methods.is_none_or(|methods| methods.contains(&CoreClientAuthMethod::ClientSecretBasic));
    let secret = provider.secret.as_ref().map(|secret| ClientSecret::new(secret.expose().to_owned()));
    Ok(CoreClient::from_provider_metadata(metadata, ClientId::new(provider.client_id.clone()), secret)
        .set_auth_type(if takes_basic { AuthType::BasicAuth } else { AuthType::RequestBody })
        .set_redirect_uri(RedirectUrl::new(gate.settings.site.own(&format!("login/{}", provider.id)))?))
}

/// Follows no redirect, and goes only where the SDK lets a URL from the other side lead.
struct Http<'a>(&'a Gate, &'a Provider);

impl<'c> AsyncHttpClient<'c> for Http<'_> {
    type Error = io::Error;
    type Future = Pin<Box<dyn Future<Output = io::Result<HttpResponse>> + Send + 'c>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(async { self.send(request).await.map_err(|fault| io::Error::other(format!("{fault:#}"))) })
    }
}

impl Http<'_> {
    async fn send(&self, request: HttpRequest) -> anyhow::Result<HttpResponse> {
        let (Self(gate, provider), (head, body)) = (self, request.into_parts());
        let url = Url::parse(&head.uri.to_string())?;
        let connections = gate.client.connections(&url, &Url::parse(&provider.issuer)?)?;
        let request = connections.request(head.method, url).headers(head.headers).body(body);
        let mut reply = request.timeout(TIMEOUT).send().await?;
        let mut response = HttpResponse::default();
        (*response.status_mut(), *response.headers_mut()) = (reply.status(), reply.headers().clone());
        while let Some(chunk) = reply.chunk().await? {
            response.body_mut().extend_from_slice(&chunk);
            ensure!(response.body().len() <= MAX_REPLY_BYTES, "its reply is over 256 KiB");
        }
        Ok(response)
    }
}

/// The cause goes to the log alone, as it may quote the provider.
fn failed(provider: &Provider, fault: &anyhow::Error) -> Problem {
    let cause: String = format!("{fault:#}").chars().take(400).collect();
    tracing::warn!(provider = provider.id, cause = %text::printable(&cause), "a provider's sign-in failed");
    let detail = format!("Signing in with {} failed. The gate's log says why.", provider.name);
    Problem::new(StatusCode::FAILED_DEPENDENCY, "provider_failed", detail)
}
