//! Opening an account with a v0 token or a sign-up grant. Pubky's sign-up codes are our invites.

use axum::{
    Extension,
    body::Body,
    extract::Path,
    http::{HeaderMap, StatusCode, Uri},
};
use keystead_edge::{ClientAddress, Problem};
use keystead_protocol::{
    api::SignupPolicy,
    pubky::{GrantProof, Token},
};
use serde_json::{Value, json};

use super::{cookies, restate};
use crate::{
    app::App,
    error::{Error, Result},
    routes::{
        Reply, State,
        extract::{Json, Query},
    },
    rules::{self, accounts, invites::InviteCode},
};

pub(super) async fn with_token(
    app: State,
    Extension(client): Extension<ClientAddress>,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    app.throttle.signup(client).await?;
    let grant = cookies::read_token(&app, &headers, body, Token::verify_signup).await?;
    let (user, policy, code) = (grant.owner, app.config.signup, code(&app, &uri)?);
    let opened =
        cookies::open(&app, &headers, grant, move |tx| accounts::open(tx, &user, policy, code.as_ref()));
    opened.await.map_err(|fault| refuse(fault, cookies::refuse))
}

pub(super) async fn with_grant(
    app: State,
    Extension(client): Extension<ClientAddress>,
    uri: Uri,
    Json(proof): Json<GrantProof>,
) -> Reply<StatusCode> {
    app.throttle.signup(client).await?;
    let (user, nonce) = proof.verify_signup(&app.public_key, app.store.now()).map_err(Error::from)?;
    let (policy, code) = (app.config.signup, code(&app, &uri)?);
    let opened = app.store.write(move |tx| accounts::sign_up(tx, &user, &nonce, policy, code.as_ref()));
    opened.await.map(|()| StatusCode::NO_CONTENT).map_err(|fault| refuse(fault, Problem::from))
}

pub(super) async fn code_status(
    app: State,
    Extension(client): Extension<ClientAddress>,
    Path(code): Path<String>,
) -> Reply<Json<Value>> {
    app.throttle.signup(client).await?;
    if app.config.signup != SignupPolicy::Invite {
        return Err(Error::malformed("this homeserver does not use sign-up codes").into());
    }
    let code = InviteCode::parse(&code)?;
    let (is_usable, created_at) = app.store.read(|tx| rules::pubky::invite_status(tx, &code))?;
    Ok(Json(
        json!({ "status": if is_usable { "valid" } else { "used" }, "created_at": created_at.to_string() }),
    ))
}

fn code(app: &App, uri: &Uri) -> Result<Option<InviteCode>> {
    let code = Query::of(uri).text("signup_token").filter(|_| app.config.signup == SignupPolicy::Invite);
    code.map(|code| InviteCode::parse(&code)).transpose()
}

fn refuse(fault: Error, otherwise: fn(Error) -> Problem) -> Problem {
    match fault {
        Error::InviteRequired => restate(StatusCode::BAD_REQUEST, fault),
        Error::InviteInvalid => restate(StatusCode::UNAUTHORIZED, fault),
        _ => otherwise(fault),
    }
}
