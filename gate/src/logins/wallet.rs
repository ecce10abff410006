//! Signing in with a Solana wallet: the two calls that the page makes.

use axum::{
    Extension, Json,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use keystead_edge::{ClientAddress, Problem};
use serde::Deserialize;

use super::{ATTEMPT_LIFE, Attempt, json_body, not_started, wallet_message::Challenge};
use crate::{
    proof::Proof,
    state::{Shared, not_found, now},
};

const MAX_BODY_BYTES: usize = 512;

#[derive(Deserialize)]
struct Signed {
    address: String,
    signature: Vec<u8>,
}

pub(super) async fn start(
    State(gate): Shared,
    Extension(client): Extension<ClientAddress>,
) -> Result<Response, Problem> {
    if !gate.settings.solana {
        return Err(not_found());
    }
    gate.charge_start(client).await?;
    let challenge = Challenge::new(&gate.settings.site, now(), now().plus(ATTEMPT_LIFE));
    let reply = Json(&challenge).into_response();
    Ok((gate.begin(Attempt::Wallet(challenge), client), reply).into_response())
}

pub(super) async fn finish(State(gate): Shared, headers: HeaderMap, body: Body) -> Result<Response, Problem> {
    let Signed { address, signature } = json_body(body, MAX_BODY_BYTES).await?;
    let Some(Attempt::Wallet(challenge)) = gate.take_attempt(&headers) else { return Err(not_started()) };
    let login = challenge.verify(&address, &signature).ok_or_else(|| {
        Problem::new(StatusCode::FORBIDDEN, "bad_signature", "The wallet did not sign this site's message.")
    })?;
    gate.admit(Proof::new(login, Some(now())), &headers).await
}
