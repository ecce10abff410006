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
use keystead_rules::{Error, Result, accounts, invites::InviteCode, pubky};
use keystead_store::Claim;
use serde_json::{Value, json};

use super::cookies;
use crate::http::{
    App, Reply, State,
    extract::{Json, Query},
    problem::{Refusal, problem},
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
    let reply = opened.await.map_err(|fault| refuse(fault, cookies::refuse))?;
    app.sign_ups.send(user).ok();
    Ok(reply)
}

pub(super) async fn with_grant(
    app: State,
    Extension(client): Extension<ClientAddress>,
    uri: Uri,
    Json(proof): Json<GrantProof>,
) -> Reply<StatusCode> {
    app.throttle.signup(client).await?;
    let (user, nonce) = proof.verify_signup(&app.public_key, app.store.now())?;
    let (policy, code) = (app.config.signup, code(&app, &uri)?);
    let opened = app
        .store
        .write(Claim::on(user), move |tx| accounts::sign_up(tx, &user, &nonce, policy, code.as_ref()));
    opened.await.map_err(|fault| refuse(fault, Refusal::from))?;
    app.sign_ups.send(user).ok();
    Ok(StatusCode::NO_CONTENT)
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
    let (is_usable, created_at) = app.store.read(|tx| pubky::invite_status(tx, &code))?;
    Ok(Json(
        json!({ "status": if is_usable { "valid" } else { "used" }, "created_at": created_at.to_string() }),
    ))
}

fn code(app: &App, uri: &Uri) -> Reply<Option<InviteCode>> {
    let code = Query::of(uri).text("signup_token").filter(|_| app.config.signup == SignupPolicy::Invite);
    let code: Result<Option<InviteCode>> = code.map(|code| InviteCode::parse(&code)).transpose();
    code.map_err(|fault| explain(StatusCode::BAD_REQUEST, "Invalid token", fault))
}

fn refuse(fault: Error, otherwise: fn(Error) -> Refusal) -> Refusal {
    match fault {
        Error::InviteRequired => explain(StatusCode::BAD_REQUEST, "Token required", fault),
        Error::InviteInvalid => explain(StatusCode::UNAUTHORIZED, "Invalid token", fault),
        Error::InviteUsed => explain(StatusCode::UNAUTHORIZED, "Token already used", fault),
        _ => otherwise(fault),
    }
}

/// Pubky Ring tells its user why a sign-up failed by finding these `words` in the body.
fn explain(status: StatusCode, words: &str, fault: Error) -> Refusal {
    let problem = problem(fault);
    Problem::new(status, problem.code(), format!("{words}: {problem}")).into()
}
