//! The messages that open an account and a session.

use serde::{Deserialize, Serialize};

use crate::{
    Capabilities, Digest, GrantId, Nonce, Proof, PublicKey, SecretText, Signed, Timestamp, VerifyError,
    error::{expect_audience, expect_match},
    signed::message,
};

/// A root key's request for an account.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signup {
    /// The root key, which signs this.
    pub user: PublicKey,
    /// The homeserver's key.
    pub audience: PublicKey,
    /// When it was signed.
    pub issued_at: Timestamp,
    /// Random bytes that make it unique.
    pub nonce: [u8; 16],
}

message!(Signup, "sign-up request", "keystead/account-signup");

impl Signed<Signup> {
    /// Checks that it is fresh and meant for `audience`. Returns the user and the nonce to spend.
    pub fn verify(&self, audience: &PublicKey, now: Timestamp) -> Result<(PublicKey, Nonce), VerifyError> {
        let signup = self.signed_by(&self.unverified().user)?;
        expect_audience(signup.audience == *audience, "sign-up request")?;
        signup.issued_at.check_fresh("sign-up request", now)?;
        Ok((signup.user, Nonce::new(&signup.user, &signup.nonce, signup.issued_at)))
    }
}

/// The homeserver's signed reply to a proof. It shows the app that it reached the token's audience.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    /// The digest of the proof that this answers.
    pub proof: Digest,
    /// The hash of the bearer's text.
    pub bearer: Digest,
    /// The account that the session opens.
    pub owner: PublicKey,
    /// The grant.
    pub grant: GrantId,
    /// What the session allows.
    pub capabilities: Capabilities,
    /// The homeserver's time.
    pub issued_at: Timestamp,
    /// When the bearer ends.
    pub session_expires_at: Timestamp,
    /// When the grant ends.
    pub grant_expires_at: Timestamp,
}

message!(Receipt, "session receipt", "keystead/session-receipt");

impl Signed<Receipt> {
    /// Checks that the audience of our own `proof` signed this, in reply to it, for `bearer`.
    pub fn verify(&self, proof: &Signed<Proof>, bearer: &SecretText) -> Result<&Receipt, VerifyError> {
        let receipt = self.signed_by(&proof.unverified().audience)?;
        expect_match(receipt.proof == proof.digest(), "session receipt", "proof")?;
        expect_match(receipt.bearer == bearer.digest(), "session receipt", "bearer")?;
        Ok(receipt)
    }
}
