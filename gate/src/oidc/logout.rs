//! Where an app sends a browser to sign out (OpenID Connect RP-Initiated Logout).

use std::time::SystemTime;

use axum::{
    extract::State,
    http::{HeaderMap, Uri},
    response::{IntoResponse, Redirect, Response},
};
use keystead_edge::Problem;
use keystead_sdk::protocol::Digest;
use serde::Deserialize;
use url::Url;

use super::{
    CONFIRM_LOGOUT,
    authorize::{listed_client, unlisted},
    keys::ID_TOKEN,
    query,
};
use crate::{
    pages,
    params::{Params, extended},
    state::{Gate, Shared, malformed},
};

/// What an ID token says when it comes back as an `id_token_hint`.
#[derive(Deserialize)]
pub(super) struct Hint {
    pub(super) sub: String,
    aud: String,
    sid: Digest,
}

/// Any page can send a browser here, so the person is asked unless the app shows a token of this session.
pub(super) async fn ask(State(gate): Shared, uri: Uri, headers: HeaderMap) -> Result<Response, Problem> {
    let params = query(&uri)?;
    let (named, next) = match read(&gate, &params).await {
        Ok(request) => request,
        // The app's slip must not keep the person signed in.
        Err(problem) => {
            return Ok((problem.status(), pages::sign_out(&gate, None, Some(&problem))).into_response());
        }
    };
    match (gate.stored_session(&headers).map(|(cookie, _)| cookie.row()), named) {
        (Some(own), Some(named)) if own == named => return gate.sign_out(&headers, next.as_str()).await,
        (Some(_), _) => {
            return Ok(pages::sign_out(
                &gate,
                Some(&format!("{CONFIRM_LOGOUT}?{}", params.query(&[]))),
                None,
            ));
        }
        // A frame or an app's back end sends no cookie.
        (None, Some(named)) => gate.close_session(&named).await?,
        (None, None) => {}
    }
    Ok(Redirect::to(next.as_str()).into_response())
}

pub(super) async fn confirm(State(gate): Shared, uri: Uri, headers: HeaderMap) -> Result<Response, Problem> {
    let (_, next) = read(&gate, &query(&uri)?).await?;
    gate.sign_out(&headers, next.as_str()).await
}

/// The session that the request's hint is of, and where to go afterwards.
async fn read(gate: &Gate, params: &Params) -> Result<(Option<Digest>, Url), Problem> {
    // A hint whose key has since been retired counts as none.
    let hint = params.get("id_token_hint").unwrap_or_default();
    let hint: Option<Hint> = gate.issuer.keys.read(ID_TOKEN, hint, SystemTime::now()).await?;
    let (audience, session) = hint.map(|hint| (hint.aud, hint.sid)).unzip();
    let id = params.get("client_id").or(audience.as_deref());
    if audience.as_deref().is_some_and(|audience| id != Some(audience)) {
        return Err(malformed("The id_token_hint is of another app than the client_id names."));
    }
    let (Some(wanted), Some(_)) = (params.get("post_logout_redirect_uri"), id) else {
        return Ok((session, gate.settings.site.sign_in_address("/")));
    };
    let client = listed_client(gate, id).await?;
    let next = client.redirect_after_logout(wanted);
    let next = next.ok_or_else(|| unlisted(&client, "post-logout-redirect-uris", wanted))?;
    Ok((session, extended(next, params.get("state").map(|state| ("state", state)).as_slice())))
}
