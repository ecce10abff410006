//! Signing up, and opening and closing sessions. Signatures are checked here, off the writer's thread.

use axum::{Extension, http::StatusCode};
use keystead_edge::{ClientAddress, Problem};
use keystead_protocol::{
    Homeserver, Operation, Proof, Receipt, SecretText, Signed,
    api::{
        ExchangeRequest, RenewRequest, SessionInfo, SessionReply, SignupPolicy, SignupRequest, VisitRequest,
    },
    text,
};
use keystead_rules::{
    Result, Tx,
    access::authenticate,
    accounts,
    grants::{NewSession, Opened},
    invites::InviteCode,
    sessions, visits,
};
use keystead_store::Claim;

use crate::http::{App, Reply, State, bearer::new_bearer, credential::Bearer, extract::Json};

pub(super) async fn sign_up(
    app: State,
    Extension(client): Extension<ClientAddress>,
    Json(body): Json<SignupRequest>,
) -> Reply<StatusCode> {
    app.throttle.signup(client).await?;
    let (user, nonce) = body.request.verify(&app.public_key, app.store.now())?;
    let policy = app.config.signup;
    let invite = body
        .invite
        .filter(|_| policy == SignupPolicy::Invite)
        .map(|code| InviteCode::parse(code.expose()))
        .transpose()?;
    app.store
        .write(Claim::on(user), move |tx| accounts::sign_up(tx, &user, &nonce, policy, invite.as_ref()))
        .await?;
    app.sign_ups.send(user).ok();
    Ok(StatusCode::CREATED)
}

pub(super) async fn exchange(app: State, Json(body): Json<ExchangeRequest>) -> Reply<Json<SessionReply>> {
    let grant = body.token.verify(&body.proof, &app.public_key, app.store.now())?;
    open(&app, &body.proof, sessions::claim(&grant), move |tx, session| sessions::redeem(tx, &grant, session))
        .await
}

pub(super) async fn renew(app: State, Json(body): Json<RenewRequest>) -> Reply<Json<SessionReply>> {
    let (user, token) = (body.user, body.proof.unverified().subject);
    let (client_key, claim) = app.store.read(|tx| sessions::client_key(tx, &user, &token))?;
    let nonce = body.proof.verify(&client_key, &app.public_key, Operation::Renew, &token, app.store.now())?;
    open(&app, &body.proof, claim, move |tx, session| sessions::renew(tx, &user, &token, &nonce, session))
        .await
}

pub(super) async fn visit(app: State, Json(body): Json<VisitRequest>) -> Reply<Json<SessionReply>> {
    let url = body.url;
    if !app.is_at(&url) {
        let detail = "the visit is addressed to a URL that is not this homeserver's --public-url";
        return Err(Problem::new(StatusCode::UNAUTHORIZED, "wrong_audience", detail).into());
    }
    let audience = Homeserver { key: app.public_key, url };
    let grant = body.voucher.verify(&body.proof, &audience, app.store.now())?;
    let (here, invite) =
        (app.public_key, body.invite.map(|secret| SecretText::new(text::trim(secret.expose())).digest()));
    let claim = sessions::claim(&grant);
    let visit = move |tx: &mut Tx<'_>, session: &NewSession| {
        visits::open(tx, &here, &grant, invite.as_ref(), session)
    };
    // Anyone can sign a voucher, and must not get into the owner's queue with it.
    app.store.try_out(|tx| visit(tx, &new_bearer(app.config.clock.now()).1))?;
    open(&app, &body.proof, claim, visit).await
}

async fn open(
    app: &App,
    proof: &Signed<Proof>,
    claim: Claim,
    operation: impl Fn(&mut Tx<'_>, &NewSession) -> Result<Opened> + Send + 'static,
) -> Reply<Json<SessionReply>> {
    let (bearer, session) = new_bearer(app.config.clock.now());
    let Opened { grant, at, expires_at } = app.store.write(claim, move |tx| operation(tx, &session)).await?;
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
    let claim = app.store.read(|tx| authenticate(tx, &credential))?.grant.claim();
    app.store.write(claim.urgent(), move |tx| sessions::sign_out(tx, &credential)).await?;
    Ok(StatusCode::NO_CONTENT)
}
