//! Where an app sends a browser to learn who it is.

use std::{sync::Arc, time::SystemTime};

use axum::{
    extract::State,
    http::{HeaderMap, Uri},
    response::{IntoResponse, Redirect, Response},
};
use keystead_edge::Problem;
use keystead_sdk::protocol::text;

use super::{AUTHORIZE, SCOPES, error_code, grants::Code, keys::ID_TOKEN, logout::Hint, query, refuse};
use crate::{
    chain::Link,
    lists::clients::Client,
    pages::{self, Purpose},
    params::{Params, extended},
    sessions::Session,
    state::{Gate, Shared, malformed, now},
};

/// The operator's listing is the consent, so `consent` asks for no page.
pub(super) const PROMPTS: [&str; 4] = ["none", "login", "select_account", "consent"];

/// It is stored with the code.
const MAX_NONCE_BYTES: usize = 512;

/// A request that the gate can serve.
struct Request {
    scopes: Vec<String>,
    code: Code,
    /// Whether no page may be shown.
    is_silent: bool,
    /// In seconds. A sign-in of that age is too old.
    max_age: Option<u64>,
}

enum Outcome {
    Code(Link),
    SignIn { fresh: bool },
}

/// The sign-in page is served from here, so nothing is kept for a visitor who has not signed in.
pub(super) async fn authorize(
    State(gate): Shared,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    // Until the address is known to be the client's, a refusal is a page and leads nowhere.
    let params = query(&uri)?;
    let client = listed_client(&gate, params.get("client_id")).await?;
    let wanted = params.get("redirect_uri").ok_or_else(|| malformed("The request has no redirect_uri."))?;
    let address = client.redirect(wanted).ok_or_else(|| unlisted(&client, "redirect-uris", wanted))?;

    let outcome = decide(&gate, &client, &params, &headers).await;
    let description = outcome.as_ref().err().map(Problem::to_string).unwrap_or_default();
    let mut fields = match &outcome {
        Ok(Outcome::SignIn { fresh }) => {
            // The new sign-in meets both. An app that cares checks `auth_time`, as a user could drop them too.
            let next = format!(
                "{}{AUTHORIZE}?{}",
                gate.settings.site.origin(),
                params.query(&["prompt", "max_age"])
            );
            let purpose = Purpose { app: Some(&client.name), next: Some(&next), fresh: *fresh, notice: None };
            return Ok(pages::sign_in(&gate, &purpose).await);
        }
        Ok(Outcome::Code(code)) => vec![("code", code.0.expose())],
        // The gate's own trouble is told here, where it is logged and where a reload can overcome it.
        Err(problem) if problem.status().is_server_error() && params.get("prompt") != Some("none") => {
            return Err(problem.clone());
        }
        Err(problem) => vec![("error", error_code(problem)), ("error_description", &description)],
    };
    fields.extend(params.get("state").map(|state| ("state", state)));
    fields.push(("iss", gate.settings.site.origin()));
    Ok(match params.get("response_mode") {
        Some("form_post") => pages::form_post(&gate, &client.name, &address, &fields),
        _ => Redirect::to(extended(address, &fields).as_str()).into_response(),
    })
}

async fn decide(
    gate: &Gate,
    client: &Client,
    params: &Params,
    headers: &HeaderMap,
) -> Result<Outcome, Problem> {
    let Request { scopes, code, is_silent, max_age } = Request::read(client, params)?;
    let is_recent = |session: &Session| {
        max_age.is_none_or(|max_age| session.proof.at.is_some_and(|at| now().since(at).as_secs() < max_age))
    };
    let session = match gate.session(headers).await {
        // A device whose homeserver is gone must not keep its user from signing in another way.
        Err(_) if !is_silent => None,
        session => session?,
    };
    let Some(session) = session.filter(is_recent) else {
        let silent = refuse("login_required", "The person must sign in first.");
        return if is_silent { Err(silent) } else { Ok(Outcome::SignIn { fresh: max_age.is_some() }) };
    };
    if let Some(hint) = params.get("id_token_hint") {
        let hint: Option<Hint> = gate.issuer.keys.read(ID_TOKEN, hint, SystemTime::now()).await?;
        if hint.is_none_or(|hint| hint.sub != session.person.id) {
            return Err(refuse(
                "login_required",
                "The id_token_hint does not name the person who is signed in.",
            ));
        }
    }
    if !client.admits(&session.person) {
        return Err(refuse("access_denied", "This app is for other groups than yours."));
    }
    gate.issue_code(client, session, scopes, code).await.map(Outcome::Code)
}

impl Request {
    fn read(client: &Client, params: &Params) -> Result<Self, Problem> {
        let (scopes, prompts, nonce) = (params.words("scope"), params.words("prompt"), params.get("nonce"));
        let is_silent = prompts.contains(&"none");
        let is_prompt_known =
            prompts.iter().all(|prompt| PROMPTS.contains(prompt)) && (!is_silent || prompts.len() == 1);
        let rules = [
            (params.get("request").is_none(), "request_not_supported", "Send the parameters plainly."),
            (
                params.get("request_uri").is_none(),
                "request_uri_not_supported",
                "Send the parameters plainly.",
            ),
            (params.get("response_type").is_some(), "invalid_request", "The request has no response_type."),
            (
                params.get("response_type") == Some("code"),
                "unsupported_response_type",
                "Only the code flow is served.",
            ),
            (
                matches!(params.get("response_mode"), None | Some("query" | "form_post")),
                "invalid_request",
                "The response_mode must be query or form_post.",
            ),
            (scopes.contains(&"openid"), "invalid_scope", "The scope must include openid."),
            (
                is_prompt_known,
                "invalid_request",
                "The prompt must be none alone, or of login, select_account and consent.",
            ),
            (
                nonce.is_none_or(|nonce| nonce.len() <= MAX_NONCE_BYTES),
                "invalid_request",
                "The nonce is over 512 bytes.",
            ),
        ];
        if let Some((_, code, detail)) = rules.into_iter().find(|(is_met, ..)| !is_met) {
            return Err(refuse(code, detail));
        }
        let max_age = params.get("max_age").map(str::parse).transpose();
        let max_age = max_age.map_err(|_| malformed("The max_age must be a number of seconds."))?;
        let is_forced = prompts.contains(&"login") || prompts.contains(&"select_account");
        Ok(Self {
            scopes: SCOPES.into_iter().filter(|scope| scopes.contains(scope)).map(str::to_owned).collect(),
            code: Code {
                redirect_uri: params.get("redirect_uri").unwrap_or_default().to_owned(),
                challenge: challenge(client, params)?,
                nonce: nonce.map(str::to_owned),
            },
            is_silent,
            max_age: if is_forced { Some(0) } else { max_age },
        })
    }
}

fn challenge(client: &Client, params: &Params) -> Result<Option<String>, Problem> {
    match (params.get("code_challenge"), params.get("code_challenge_method")) {
        (None, None) if client.secret.is_some() => Ok(None),
        (None, None) => Err(malformed("A client with no secret must use PKCE.")),
        (Some(challenge), Some("S256"))
            if text::from_base64url(challenge).is_some_and(|hash| hash.len() == 32) =>
        {
            Ok(Some(challenge.to_owned()))
        }
        _ => Err(malformed(
            "PKCE takes the code_challenge_method S256, and a code_challenge of 43 characters.",
        )),
    }
}

pub(super) async fn listed_client(gate: &Gate, id: Option<&str>) -> Result<Arc<Client>, Problem> {
    let id = id.ok_or_else(|| malformed("The request has no client_id."))?;
    let unknown = || malformed(format!("No app with the id {} is listed here.", text::excerpt(id)));
    gate.lists.clients().await?.client(id).ok_or_else(unknown)
}

pub(super) fn unlisted(client: &Client, field: &str, address: &str) -> Problem {
    malformed(format!("The address {} is not among the {field} of {}.", text::excerpt(address), client.name))
}
