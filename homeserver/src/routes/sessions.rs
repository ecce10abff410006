//! Signing up, and opening and closing sessions. Signatures are checked here, off the writer's thread.

use axum::{Extension, http::StatusCode};
use keystead_edge::ClientAddress;
use keystead_protocol::{
    Homeserver, Operation, Proof, Receipt, SecretText, Signed,
    api::{
        ExchangeRequest, RenewRequest, SessionInfo, SessionReply, SignupPolicy, SignupRequest, VisitRequest,
    },
    text,
};

use super::{Reply, State, bearer::new_bearer, credential::Bearer, extract::Json};
use crate::{
    app::App,
    error::{Error, Result},
    rules::{
        access::authenticate,
        accounts,
        invites::InviteCode,
        members,
        sessions::{self, NewSession, Opened},
    },
    store::Tx,
};

pub(super) async fn sign_up(
    app: State,
    Extension(client): Extension<ClientAddress>,
    Json(body): Json<SignupRequest>,
) -> Reply<StatusCode> {
    app.throttle.signup(client).await?;
    let (user, nonce) = body.request.verify(&app.public_key, app.store.now()).map_err(Error::from)?;
    let policy = app.config.signup;
    let invite = body
        .invite
        .filter(|_| policy == SignupPolicy::Invite)
        .map(|code| InviteCode::parse(code.expose()))
        .transpose()?;
    app.store.write(move |tx| accounts::sign_up(tx, &user, &nonce, policy, invite.as_ref())).await?;
    Ok(StatusCode::CREATED)
}

pub(super) async fn exchange(app: State, Json(body): Json<ExchangeRequest>) -> Reply<Json<SessionReply>> {
    let grant = body.token.verify(&body.proof, &app.public_key, app.store.now()).map_err(Error::from)?;
    open(&app, &body.proof, move |tx, session| sessions::redeem(tx, &grant, session)).await
}

pub(super) async fn renew(app: State, Json(body): Json<RenewRequest>) -> Reply<Json<SessionReply>> {
    let (user, token) = (body.user, body.proof.unverified().subject);
    let client_key = app.store.read(|tx| sessions::client_key(tx, &user, &token))?;
    let nonce = body
        .proof
        .verify(&client_key, &app.public_key, Operation::Renew, &token, app.store.now())
        .map_err(Error::from)?;
    open(&app, &body.proof, move |tx, session| sessions::renew(tx, &user, &token, &nonce, session)).await
}

pub(super) async fn visit(app: State, Json(body): Json<VisitRequest>) -> Reply<Json<SessionReply>> {
    let url = body.url;
    // Without a public URL the server is for this machine alone, under whatever loopback name.
    if !app.config.public_url.as_ref().map_or(url.is_loopback(), |own| *own == url) {
        return Err(Error::WrongUrl.into());
    }
    let audience = Homeserver { key: app.public_key, url };
    let grant = body.voucher.verify(&body.proof, &audience, app.store.now()).map_err(Error::from)?;
    let (here, invite) =
        (app.public_key, body.invite.map(|secret| SecretText::new(text::trim(secret.expose())).digest()));
    open(&app, &body.proof, move |tx, session| members::visit(tx, &here, &grant, invite.as_ref(), session))
        .await
}

async fn open(
    app: &App,
    proof: &Signed<Proof>,
    operation: impl FnOnce(&mut Tx<'_>, NewSession) -> Result<Opened> + Send + 'static,
) -> Reply<Json<SessionReply>> {
    let (bearer, session) = new_bearer(app.config.clock.now());
    let Opened { grant, at, expires_at } = app.store.write(move |tx| operation(tx, session)).await?;
    let receipt = Receipt {
        proof: proof.digest(),
        bearer: bearer.digest(),
        owner: grant.owner,
        grant: grant.id,
        capabilities: grant.capabilities,
        issued_at: at,
        session_expires_at: expires_at,
        grant_expires_at: grant.expires_at,
    };
    Ok(Json(SessionReply::new(bearer, Signed::new(receipt, &app.key))))
}

pub(super) async fn inspect(app: State, Bearer(credential): Bearer) -> Reply<Json<SessionInfo>> {
    Ok(Json(app.store.read(|tx| {
        let caller = authenticate(tx, &credential)?;
        Ok(SessionInfo::new(
            caller.grant.owner,
            caller.expires_at,
            caller.grant.describe(tx, &caller.grant.id),
        ))
    })?))
}

pub(super) async fn sign_out(app: State, Bearer(credential): Bearer) -> Reply<StatusCode> {
    app.store.read(|tx| authenticate(tx, &credential))?;
    app.store.write(move |tx| sessions::sign_out(tx, &credential)).await?;
    Ok(StatusCode::NO_CONTENT)
}
