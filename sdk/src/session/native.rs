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
        let claim = Claim { key, audience, operation: Operation::Exchange, subject: digest, owner: user };
        let call = |proof| {
            server.call(Method::POST, "/v1/sessions").json(&ExchangeRequest::new(token.clone(), proof))
        };
        let opened = match claim.open(server, call).await {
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
    let call = |proof| server.call(Method::POST, "/v1/sessions/renew").json(&RenewRequest::new(user, proof));
    Claim { key, audience, operation: Operation::Renew, subject: token, owner: user }.open(server, call).await
}

/// What a proof says, the key that signs it, and the account that the session must open.
pub(super) struct Claim<'a> {
    pub(super) key: &'a SecretKey,
    pub(super) audience: PublicKey,
    pub(super) operation: Operation,
    pub(super) subject: Digest,
    pub(super) owner: PublicKey,
}

impl Claim<'_> {
    /// Sends the `call` that holds a proof. If our clock is wrong, the refusal says what time it is, and
    /// a second proof bears that time.
    pub(super) async fn open(
        &self,
        server: &Server,
        call: impl Fn(Signed<Proof>) -> Call,
    ) -> Result<(Terms, Lease)> {
        let attempt = |time| {
            let proof = Signed::new(Proof::new(self.audience, self.operation, self.subject, time), self.key);
            send(server, call(proof.clone()), proof, self.owner)
        };
        let outcome = attempt(server.client().now()).await;
        match outcome.as_ref().err().and_then(Error::server_time) {
            Some(time) => attempt(time).await,
            None => outcome,
        }
    }
}

/// Sends `call`, which holds `proof`, and believes the reply only if the proof's audience signed it.
async fn send(server: &Server, call: Call, proof: Signed<Proof>, owner: PublicKey) -> Result<(Terms, Lease)> {
    let sent_at = server.client().now();
    let reply: SessionReply = call.send().await?.json().await?;
    let receipt = reply.receipt.verify(&proof, &reply.bearer)?;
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
