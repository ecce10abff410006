//! Opening and renewing sessions by Keystead's own protocol.

use keystead_protocol::{
    AuthToken, Digest, Operation, Proof, PublicKey, SecretKey, Signed,
    api::{ExchangeRequest, RenewRequest, SessionReply},
};

use super::{Asked, Credential, Lease, Session, Terms};
use crate::{
    Error, Result,
    http::{Call, Method, Server},
    saved::Seed,
};

pub(super) const SESSION_ROUTE: &str = "/v1/session";

impl Session {
    /// Exchanges `token`, whose client key is `key`. Trying again after a failure gives the same grant.
    pub(crate) async fn exchange(
        server: &Server,
        token: &Signed<AuthToken>,
        key: &SecretKey,
        asked: Option<Asked>,
    ) -> Result<Self> {
        let AuthToken { audience, user, .. } = *token.unverified();
        let digest = token.digest();
        let proof = prove(server, key, audience, Operation::Exchange, digest);
        let call = server
            .call(Method::POST, "/v1/sessions")
            .json(&ExchangeRequest::new(token.clone(), proof.clone()));
        let opened = match open(server, call, &proof, user).await {
            // The token has gone stale, but an exchange whose reply was lost may have made its grant.
            Err(stale) if stale.code() == Some("clock_skew") => (renew(server, key, audience, user, digest)
                .await)
                .map_err(|error| if error.is_retryable() { error } else { stale }),
            opened => opened,
        };
        let credential = Credential::Grant { key: Seed(key.seed()), audience, token: digest };
        Ok(Self::opened(server, credential, opened?, asked))
    }
}

pub(super) async fn renew(
    server: &Server,
    key: &SecretKey,
    audience: PublicKey,
    user: PublicKey,
    token: Digest,
) -> Result<(Terms, Lease)> {
    let proof = prove(server, key, audience, Operation::Renew, token);
    let call = server.call(Method::POST, "/v1/sessions/renew").json(&RenewRequest::new(user, proof.clone()));
    open(server, call, &proof, user).await
}

pub(super) fn prove(
    server: &Server,
    key: &SecretKey,
    audience: PublicKey,
    operation: Operation,
    subject: Digest,
) -> Signed<Proof> {
    Signed::new(Proof::new(audience, operation, subject, server.client().now()), key)
}

/// Sends `call`, which holds `proof`, and believes the reply only if the proof's audience signed it.
pub(super) async fn open(
    server: &Server,
    call: Call,
    proof: &Signed<Proof>,
    owner: PublicKey,
) -> Result<(Terms, Lease)> {
    let sent_at = server.client().now();
    let reply: SessionReply = call.send().await?.json().await?;
    let receipt = reply.receipt.verify(proof, &reply.bearer)?;
    if receipt.owner != owner {
        return Err(Error::invalid_reply("the homeserver opened a session for another account"));
    }
    let terms = Terms {
        owner,
        grant: Some(receipt.grant.clone()),
        capabilities: receipt.capabilities.clone(),
        expires_at: Some(receipt.grant_expires_at),
    };
    Ok((terms, Lease::bearer(&reply.bearer, sent_at, receipt.session_expires_at.since(receipt.issued_at))))
}
