//! `/auth/grant/…`: bearers for Pubky's grants, and listing and ending grants.

use axum::{body::Body, http::request::Parts};
use keystead_edge::read_body;
use keystead_protocol::{
    GrantId, GrantKind, MAX_MESSAGE_BYTES, Timestamp,
    pubky::{GrantProof, GrantRow, GrantSession, GrantSessionReply},
};

use super::host;
use crate::{
    app::App,
    error::Error,
    routes::{
        Reply, State,
        credential::{Bearer, bearer, with_cookie},
        extract::{Json, Segment},
        sessions::new_bearer,
        throttle::Meter,
    },
    rules::{
        self, Paging,
        access::{Credential, GrantKeeper, authenticate},
        grants, sessions,
    },
    store::records::GrantRecord,
};

pub(super) async fn exchange(app: State, Json(proof): Json<GrantProof>) -> Reply<Json<GrantSessionReply>> {
    let grant = proof.verify(&app.public_key, app.store.now()).map_err(Error::from)?;
    let (token, session) = new_bearer();
    let opened = app.store.write(move |tx| sessions::redeem(tx, &grant, session)).await?;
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
        let credential = bearer(&parts.headers);
        return Ok(app.store.write(move |tx| rules::pubky::sign_out_if_live(tx, &credential)).await?);
    }
    let proof: GrantProof =
        serde_json::from_slice(&body).map_err(|_| Error::malformed("expected a grant and its pop"))?;
    let logout = proof.verify_logout(&app.public_key, app.store.now()).map_err(Error::from)?;
    Ok(app.store.write(move |tx| rules::pubky::log_out(tx, &logout)).await?)
}

/// Pubky's list has no pages; the limit on live grants bounds it. Its cookies are not grants.
pub(super) async fn list(app: State, parts: Parts) -> Reply<Json<Vec<GrantRow>>> {
    let (credential, all) = (caller(&app, &parts).await?, Paging { cursor: None, limit: usize::MAX });
    let page = app.store.read(|tx| grants::list(tx, &GrantKeeper::by_pubky_rules(tx, &credential)?, &all))?;
    let rows =
        page.items.into_iter().filter(|grant| grant.kind != GrantKind::PubkyCookie).map(|grant| GrantRow {
            grant_id: grant.id,
            client_id: grant.app,
            capabilities: grant.capabilities,
            issued_at: grant.created_at.as_secs(),
            expires_at: grant.expires_at.as_secs(),
        });
    Ok(Json(rows.collect()))
}

pub(super) async fn revoke(app: State, Segment(id): Segment<GrantId>, parts: Parts) -> Reply<()> {
    let credential = caller(&app, &parts).await?;
    let revoked = app.store.write(move |tx| {
        let keeper = GrantKeeper::by_pubky_rules(tx, &credential)?;
        grants::revoke(tx, &keeper, &id)
    });
    Ok(revoked.await?)
}

async fn caller(app: &App, parts: &Parts) -> Reply<Credential> {
    let mut credential = bearer(&parts.headers);
    if let Ok(user) = host::user(parts) {
        credential = with_cookie(credential, &parts.headers, &user);
    }
    Meter::admit(app, parts, &credential).await.map(|_| credential)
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
