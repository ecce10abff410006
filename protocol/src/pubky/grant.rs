//! Pubky's grants, and the proofs of possession that go with them.

use std::{str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{
    jws::{Claims, Jws},
    session::as_array,
};
use crate::{
    Capabilities, Grant, GrantId, GrantKind, GrantTerms, Nonce, ParseError, PublicKey, SecretKey, SecretText,
    SignError, Signer, Timestamp, VerifyError,
    error::{expect_audience, expect_match, expect_within},
    random, text,
};

const GRANT: &str = "Pubky grant";
const PROOF: &str = "Pubky proof";
const MAX_CLIENT_ID_BYTES: usize = 253;

/// The client id that marks a grant as a request to open an account, and its longest life.
const SIGNUP_CLIENT: &str = "pubky.signup";
const SIGNUP_LIFE: Duration = Duration::from_secs(300);

/// What a Pubky grant says. It names no homeserver: the proof does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GrantClaims {
    /// The account, whose root key signs it.
    #[serde(rename = "iss")]
    pub user: PublicKey,
    /// The app's id: 1 to 253 bytes of other people's text.
    pub client_id: String,
    /// What it allows.
    #[serde(rename = "caps", with = "as_array")]
    pub capabilities: Capabilities,
    /// The key that proves possession.
    #[serde(rename = "cnf")]
    pub client_key: PublicKey,
    /// Its id among the user's grants.
    #[serde(rename = "jti")]
    pub id: GrantId,
    /// When it was signed.
    #[serde(rename = "iat")]
    pub issued_at: Timestamp,
    /// When it ends.
    #[serde(rename = "exp", deserialize_with = "capped")]
    pub expires_at: Timestamp,
}

impl Claims for GrantClaims {
    const TYP: &'static str = "pubky-grant";
    const WHAT: &'static str = GRANT;
}

/// Pubky sets no longest life, so a signer may write the largest number for "never".
fn capped<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Timestamp, D::Error> {
    u64::deserialize(deserializer).map(Timestamp::from_secs)
}

/// A Pubky grant as a JWS, not yet verified. It is useless without its client key.
#[derive(Clone, Debug)]
pub struct SignedGrant(Jws<GrantClaims>);

impl SignedGrant {
    /// Signs a grant with a fresh id.
    pub fn sign(
        user: &dyn Signer,
        client_id: &str,
        client_key: PublicKey,
        capabilities: &Capabilities,
        now: Timestamp,
        life: Duration,
    ) -> Result<Self, SignError> {
        check_client_id(client_id).map_err(|fault| SignError::new(fault.to_string()))?;
        let claims = GrantClaims {
            user: user.public_key(),
            client_id: client_id.to_owned(),
            capabilities: capabilities.clone(),
            client_key,
            id: random_id(),
            issued_at: now,
            expires_at: now.plus(life),
        };
        Jws::sign(claims, user).map(Self)
    }

    /// What it says, whoever signed it.
    pub fn unverified(&self) -> &GrantClaims {
        &self.0.claims
    }

    /// The compact JWS.
    pub fn as_str(&self) -> &str {
        self.0.text.expose()
    }

    /// A fresh proof for one request to `homeserver`.
    pub fn prove(
        &self,
        client: &dyn Signer,
        homeserver: PublicKey,
        now: Timestamp,
    ) -> Result<GrantProof, SignError> {
        let claims =
            PopClaims { aud: homeserver, gid: self.0.claims.id.clone(), nonce: random_id(), iat: now };
        Ok(GrantProof { grant: self.0.text.clone(), pop: Jws::sign(claims, client)?.text })
    }

    pub(super) fn signed_by_user(&self) -> Result<&GrantClaims, VerifyError> {
        self.0.signed_by(&self.0.claims.user)
    }
}

impl FromStr for SignedGrant {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let jws = Jws::<GrantClaims>::parse(text::trim(text))?;
        check_client_id(&jws.claims.client_id).map(|()| Self(jws))
    }
}

impl Serialize for SignedGrant {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for SignedGrant {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

fn check_client_id(client_id: &str) -> Result<(), ParseError> {
    if (1..=MAX_CLIENT_ID_BYTES).contains(&client_id.len()) {
        return Ok(());
    }
    Err(ParseError::new("client id", "expected 1 to 253 bytes"))
}

/// An app that named itself `pubky.signup` would be asking for the right to open accounts.
pub(super) fn check_app_client_id(client_id: &str) -> Result<(), ParseError> {
    if client_id == SIGNUP_CLIENT {
        return Err(ParseError::new("client id", "pubky.signup is kept for opening accounts"));
    }
    check_client_id(client_id)
}

/// 16 random bytes, never led by a `-`, which a command line would take for an option.
fn random_id() -> GrantId {
    let mut bytes = random::<16>();
    bytes[0] &= 0x7f;
    text::to_base64url(&bytes).parse().expect("16 bytes are 22 base64url characters")
}

#[derive(Serialize, Deserialize)]
struct PopClaims {
    aud: PublicKey,
    gid: GrantId,
    /// A nonce is written like a grant id.
    nonce: GrantId,
    iat: Timestamp,
}

impl Claims for PopClaims {
    const TYP: &'static str = "pubky-pop";
    const WHAT: &'static str = PROOF;
}

/// A grant with a proof of possession: the JSON body of the `/auth/grant/` routes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GrantProof {
    grant: SecretText,
    pop: SecretText,
}

/// A verified request by an app to end its own grant, which may have expired.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Logout {
    /// The account.
    pub owner: PublicKey,
    /// The grant's id.
    pub id: GrantId,
    /// The key that the stored grant must have.
    pub client_key: PublicKey,
    /// When the grant ends.
    pub expires_at: Timestamp,
    /// What must never be accepted twice.
    pub nonce: Nonce,
}

impl GrantProof {
    /// The body of `POST /auth/grant/signup`.
    pub fn for_signup(user: &dyn Signer, homeserver: PublicKey, now: Timestamp) -> Result<Self, SignError> {
        let (client, root) = (SecretKey::generate(), Capabilities::root());
        SignedGrant::sign(user, SIGNUP_CLIENT, client.public_key(), &root, now, SIGNUP_LIFE)?
            .prove(&client, homeserver, now)
    }

    /// The check before a session is opened at the homeserver with the key `audience`.
    pub fn verify(&self, audience: &PublicKey, now: Timestamp) -> Result<Grant, VerifyError> {
        let (grant, nonce) = self.check_possession(audience, now)?;
        let credential = grant.0.digest();
        let claims = grant.0.claims;
        claims.expires_at.check_unexpired(GRANT, now)?;
        expect_match(claims.client_id != SIGNUP_CLIENT, GRANT, "purpose")?;
        Ok(Grant(GrantTerms {
            owner: claims.user,
            actor: claims.user,
            id: claims.id,
            kind: GrantKind::PubkyGrant,
            app: claims.client_id,
            capabilities: claims.capabilities,
            manage: false,
            client_key: Some(claims.client_key),
            credential,
            issued_at: claims.issued_at,
            expires_at: claims.expires_at,
            device: None,
            mandates: Vec::new(),
            vouched_by: None,
            is_authenticators_own: false,
            nonce,
        }))
    }

    /// The check before an account is opened. Gives the user, and the nonce to spend.
    pub fn verify_signup(
        &self,
        audience: &PublicKey,
        now: Timestamp,
    ) -> Result<(PublicKey, Nonce), VerifyError> {
        let (grant, nonce) = self.check_possession(audience, now)?;
        let claims = grant.unverified();
        claims.expires_at.check_unexpired(GRANT, now)?;
        claims.issued_at.max(now).check_fresh(GRANT, now)?;
        let is_brief = claims.expires_at.since(claims.issued_at) <= SIGNUP_LIFE;
        expect_match(claims.client_id == SIGNUP_CLIENT && is_brief, GRANT, "purpose")?;
        expect_within(claims.capabilities.is_root(), "request", GRANT, "a sign-up")?;
        Ok((claims.user, nonce))
    }

    /// The check before a grant is ended at its app's request.
    pub fn verify_logout(&self, audience: &PublicKey, now: Timestamp) -> Result<Logout, VerifyError> {
        let (grant, nonce) = self.check_possession(audience, now)?;
        let GrantClaims { user, id, client_key, expires_at, .. } = grant.0.claims;
        Ok(Logout { owner: user, id, client_key, expires_at, nonce })
    }

    fn check_possession(
        &self,
        audience: &PublicKey,
        now: Timestamp,
    ) -> Result<(SignedGrant, Nonce), VerifyError> {
        let grant: SignedGrant = self.grant.expose().parse()?;
        let claims = grant.signed_by_user()?;
        let pop = Jws::<PopClaims>::parse(self.pop.expose())?;
        let proof = pop.signed_by(&claims.client_key)?;
        expect_audience(proof.aud == *audience, PROOF)?;
        expect_match(proof.gid == claims.id, PROOF, "grant")?;
        proof.iat.check_fresh(PROOF, now)?;
        let nonce = Nonce::new(&claims.client_key, proof.nonce.as_str().as_bytes(), proof.iat);
        Ok((grant, nonce))
    }
}
