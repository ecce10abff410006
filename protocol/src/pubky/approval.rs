//! The signer's answer to a Pubky link. There is no denial: a signer that says no stays silent.

use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{
    AuthRequest, EncryptionKey, Form, SignedGrant, Token,
    jws::{Claims, Jws},
};
use crate::{
    Action, Capabilities, ParseError, SealingSecret, Secret, SignError, Signer, StoragePath, Timestamp,
    VerifyError, error::expect_match,
};

const WHAT: &str = "Pubky approval";

/// An approval that is signed by its user and stays within its request.
///
/// Anyone who saw the link can make one, with an account of their own.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Approval {
    /// A token to exchange for a cookie.
    Token(Token),
    /// A grant to exchange for bearers.
    Grant {
        /// The grant.
        grant: SignedGrant,
        /// A key for each scope with the action `e`.
        keys: Vec<EncryptionKey>,
    },
}

/// Approval v1: a grant with its keys.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyedGrant {
    version: Version,
    grant: SignedGrant,
    encryption_keys: KeyBundle,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyBundle {
    version: Version,
    keys: Vec<EncryptionKey>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Version {
    V1,
}

impl Claims for KeyedGrant {
    const TYP: &'static str = "pubky-grant-approval";
    const WHAT: &'static str = WHAT;
}

impl AuthRequest {
    /// Signs an approval of `capabilities` and encrypts it, ready to post to [`Self::channel_url`].
    ///
    /// `seed` is that of `user`, and is needed only for the action `e`. `life` is a grant's; how long
    /// a token's cookie lasts is up to the homeserver.
    pub fn approve(
        &self,
        user: &dyn Signer,
        seed: Option<&Secret>,
        capabilities: &Capabilities,
        now: SystemTime,
        life: Duration,
    ) -> Result<Vec<u8>, SignError> {
        (capabilities.check_within(&self.capabilities, WHAT, "request"))
            .map_err(|fault| SignError::new(fault.to_string()))?;
        let plaintext = match &self.form {
            Form::Token { .. } => Token::sign(user, capabilities, now)?.to_bytes(),
            Form::Grant { client_id, client_key, with_keys, .. } => {
                let grant = SignedGrant::sign(user, client_id, *client_key, capabilities, now.into(), life)?;
                Zeroizing::new(if *with_keys {
                    KeyedGrant::sign(grant, user, seed)?.text.expose().into()
                } else {
                    grant.as_str().into()
                })
            }
        };
        self.channel().seal(&plaintext).ok_or_else(|| SignError::new("the link's epk is not a usable key"))
    }

    /// The app's check of a relayed message. A link with `epk` needs its `sealing` secret.
    ///
    /// A token's freshness is left to the homeserver, whose clock is the one that counts.
    pub fn open(
        &self,
        message: &[u8],
        sealing: Option<&SealingSecret>,
        now: Timestamp,
    ) -> Result<Approval, VerifyError> {
        let plaintext =
            self.channel().open(message, sealing).ok_or(VerifyError::Undecryptable { what: WHAT })?;
        let Form::Grant { client_id, client_key, with_keys, .. } = &self.form else {
            let token = Token::from_bytes(&plaintext)?;
            token.check_signature()?;
            token.capabilities().check_within(&self.capabilities, WHAT, "request")?;
            return Ok(Approval::Token(token));
        };
        let text = str::from_utf8(&plaintext).map_err(|_| ParseError::new(WHAT, "it is not a grant"))?;
        let (grant, keys) = if *with_keys { KeyedGrant::open(text)? } else { (text.parse()?, Vec::new()) };
        let claims = grant.signed_by_user()?;
        expect_match(claims.client_key == *client_key, WHAT, "client key")?;
        expect_match(claims.client_id == *client_id, WHAT, "app")?;
        claims.capabilities.check_within(&self.capabilities, WHAT, "request")?;
        claims.expires_at.check_unexpired("grant", now.max(claims.issued_at))?;
        Ok(Approval::Grant { grant, keys })
    }
}

impl KeyedGrant {
    fn sign(grant: SignedGrant, user: &dyn Signer, seed: Option<&Secret>) -> Result<Jws<Self>, SignError> {
        let root = seed.map(EncryptionKey::root);
        let keys: Option<Vec<EncryptionKey>> =
            keyed_scopes(&grant).into_iter().map(|scope| root.as_ref()?.derive(scope)).collect();
        let keys = keys.ok_or_else(|| SignError::new("encryption keys need the root key's seed"))?;
        let encryption_keys = KeyBundle { version: Version::V1, keys };
        Jws::sign(Self { version: Version::V1, grant, encryption_keys }, user)
    }

    fn open(text: &str) -> Result<(SignedGrant, Vec<EncryptionKey>), VerifyError> {
        let jws = Jws::<Self>::parse(text)?;
        let Self { grant, encryption_keys: KeyBundle { keys, .. }, .. } =
            jws.signed_by(&jws.claims.grant.unverified().user)?;
        let scopes: BTreeSet<&StoragePath> = keys.iter().map(EncryptionKey::scope).collect();
        let is_one_each = scopes == keyed_scopes(grant) && keys.len() <= crate::MAX_CAPABILITIES;
        expect_match(is_one_each, WHAT, "set of encryption scopes")?;
        let agree = |outer: &EncryptionKey| {
            keys.iter().all(|inner| outer.derive(inner.scope()).is_none_or(|derived| derived == *inner))
        };
        expect_match(keys.iter().all(agree), WHAT, "key hierarchy")?;
        Ok((grant.clone(), keys.clone()))
    }
}

fn keyed_scopes(grant: &SignedGrant) -> BTreeSet<&StoragePath> {
    let capabilities = grant.unverified().capabilities.iter();
    capabilities.filter(|capability| capability.has(Action::Encrypt)).map(|held| held.scope()).collect()
}
