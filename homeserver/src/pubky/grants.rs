//! `/auth/grant/…`: bearers for Pubky's grants, and listing and ending grants.

use axum::{body::Body, http::request::Parts};
use futures_util::{StreamExt, stream};
use keystead_edge::read_body;
use keystead_protocol::{
    GrantId, GrantKind, MAX_MESSAGE_BYTES, Timestamp,
    pubky::{GrantProof, GrantRow, GrantSession, GrantSessionReply},
};
use keystead_rules::{
    Error, Paging, Result, Tx,
    access::{Credential, GrantKeeper, authenticate},
    grants, pubky,
    records::GrantRecord,
    sessions,
};
use keystead_store::{Claim, StoreError};

use super::{cookies::end_session, host};
use crate::http::{
    App, Reply, State,
    bearer::new_bearer,
    credential::{Bearer, bearer, with_cookie},
    extract::{Json, MAX_PAGE, Segment, uncached},
    meter::Meter,
};

pub(super) async fn exchange(app: State, Json(proof): Json<GrantProof>) -> Reply<Json<GrantSessionReply>> {
    let grant = proof.verify(&app.public_key, app.store.now())?;
    let (token, session) = new_bearer(app.config.clock.now());
    let opened =
        app.store.write(sessions::claim(&grant), move |tx| sessions::redeem(tx, &grant, &session)).await?;
    // Clients count the bearer's life from `created_at`.
    let session =
        GrantSession { created_at: opened.at.as_secs(), ..describe(&app, opened.grant, opened.expires_at) };
    Ok(Json(GrantSessionReply { token, session }))
}

pub(super) async fn inspect(app: State, Bearer(credential): Bearer) -> Reply<Json<GrantSession>> {
    let caller = app.store.read(|tx| authenticate(tx, &credential))?;
    Ok(Json(describe(&app, caller.grant, caller.expires_at)))
}

/// Ends the grant of the proof in the body or, without a body, of the bearer.
pub(super) async fn log_out(app: State, parts: Parts, body: Body) -> Reply<()> {
    let body = read_body(body, MAX_MESSAGE_BYTES).await?;
    if body.is_empty() {
        return Ok(end_session(&app, bearer(&parts.headers)).await?);
    }
    let proof: GrantProof =
        serde_json::from_slice(&body).map_err(|_| Error::malformed("expected a grant and its pop"))?;
    let logout = proof.verify_logout(&app.public_key, app.store.now())?;
    let claim = Claim::on(logout.owner).by(logout.client_key).urgent();
    Ok(app.store.write(claim, move |tx| pubky::log_out(tx, &logout)).await?)
}

/// Pubky's list has no pages, so it is read and sent one of ours at a time. Its cookies are not grants.
pub(super) async fn list(app: State, parts: Parts) -> Reply {
    let (credential, meter, _) = keeper(&app, &parts).await?;
    let first = (app, credential, meter, Some(Paging { cursor: None, limit: MAX_PAGE }), "");
    let pages = stream::try_unfold(first, async |(app, credential, meter, paging, mut comma)| {
        let Some(paging) = paging else { return Ok(None) };
        let read = |tx: &Tx<'_>| grants::list(tx, &GrantKeeper::by_pubky_rules(tx, &credential)?, &paging);
        let (page, mut json) = (app.store.read_list(&meter.caller, read).await?, String::new());
        for grant in page.items.into_iter().filter(|grant| grant.kind != GrantKind::PubkyCookie) {
            let row = GrantRow {
                grant_id: grant.id,
                client_id: grant.app,
                capabilities: grant.capabilities,
                issued_at: grant.created_at.as_secs(),
                expires_at: grant.expires_at.as_secs(),
            };
            json += std::mem::replace(&mut comma, ",");
            json += &serde_json::to_string(&row).map_err(StoreError::new)?;
        }
        let next = page.next.map(|cursor| Paging { cursor: Some(cursor), limit: MAX_PAGE });
        Result::<_>::Ok(Some((json, (app, credential, meter, next, comma))))
    });
    let bracket = |text: &str| stream::iter([Ok(text.to_owned())]);
    Ok(uncached("application/json", Body::from_stream(bracket("[").chain(pages).chain(bracket("]")))))
}

pub(super) async fn revoke(app: State, Segment(id): Segment<GrantId>, parts: Parts) -> Reply<()> {
    let (credential, _, claim) = keeper(&app, &parts).await?;
    let revoked = app.store.write(claim.urgent(), move |tx| {
        let keeper = GrantKeeper::by_pubky_rules(tx, &credential)?;
        grants::revoke(tx, &keeper, &id)
    });
    Ok(revoked.await?)
}

/// Refuses a caller who may not list and revoke grants.
async fn keeper(app: &App, parts: &Parts) -> Reply<(Credential, Meter, Claim)> {
    let mut credential = bearer(&parts.headers);
    if let Ok(user) = host::user(parts) {
        credential = with_cookie(credential, &parts.headers, &user);
    }
    let meter = Meter::admit(app, parts, &credential, None).await?;
    let keeper = app.store.read(|tx| GrantKeeper::by_pubky_rules(tx, &credential))?;
    Ok((keeper.credential(), meter, keeper.grant().claim()))
}

fn describe(app: &App, grant: GrantRecord, session_expires_at: Timestamp) -> GrantSession {
    GrantSession {
        homeserver: app.public_key,
        user: grant.owner,
        client_id: grant.app,
        capabilities: grant.capabilities,
        grant_id: grant.id,
        token_expires_at: session_expires_at.as_secs(),
        grant_expires_at: grant.expires_at.as_secs(),
        created_at: grant.created_at.as_secs(),
    }
}
