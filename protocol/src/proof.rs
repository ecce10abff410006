//! Proof that the sender holds the client key, which makes a stolen token useless.

use serde::{Deserialize, Serialize};

use crate::{
    Digest, PublicKey, Signed, Timestamp, VerifyError,
    error::{expect_audience, expect_match},
    random,
    signed::message,
};

/// What a proof may be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Operation {
    /// Turning an AuthToken into a grant and its first session.
    Exchange,
    /// Getting another session for a grant.
    Renew,
    /// Getting a member's session with a voucher.
    Visit,
}

/// One use of the client key, at one homeserver, for one credential.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Proof {
    /// The homeserver's key.
    pub audience: PublicKey,
    /// What it is for.
    pub operation: Operation,
    /// The AuthToken's digest, or for a visit the voucher's `subject`.
    pub subject: Digest,
    /// When it was signed.
    pub issued_at: Timestamp,
    /// Random bytes that make it unique.
    pub nonce: [u8; 16],
}

message!(Proof, "proof", "keystead/possession-proof");

impl Proof {
    /// A proof with a fresh nonce.
    pub fn new(audience: PublicKey, operation: Operation, subject: Digest, now: Timestamp) -> Self {
        Self { audience, operation, subject, issued_at: now, nonce: random() }
    }
}

impl Signed<Proof> {
    /// Checks that `client_key` made this proof just now, for this `operation` on `subject` at `audience`.
    pub fn verify(
        &self,
        client_key: &PublicKey,
        audience: &PublicKey,
        operation: Operation,
        subject: &Digest,
        now: Timestamp,
    ) -> Result<Nonce, VerifyError> {
        let proof = self.signed_by(client_key)?;
        expect_audience(proof.audience == *audience, "proof")?;
        expect_match(proof.operation == operation, "proof", "operation")?;
        expect_match(proof.subject == *subject, "proof", "credential")?;
        proof.issued_at.check_fresh("proof", now)?;
        Ok(Nonce::new(client_key, &proof.nonce, proof.issued_at))
    }
}

/// The mark of a verified one-time message. The server records it and refuses to see it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "a nonce that is not spent can be replayed"]
pub struct Nonce {
    id: Digest,
    signed_at: Timestamp,
}

impl Nonce {
    /// The signer is part of the id, so nobody can use up another's nonces.
    pub(crate) fn new(signer: &PublicKey, value: &[u8], signed_at: Timestamp) -> Self {
        Self { id: Digest::of(&[signer.as_bytes(), value].concat()), signed_at }
    }

    /// What to record.
    pub fn id(&self) -> &Digest {
        &self.id
    }

    /// The message's own time. The record may go once that is outside [`CLOCK_WINDOW`](crate::CLOCK_WINDOW).
    pub fn signed_at(&self) -> Timestamp {
        self.signed_at
    }
}
