//! The keys that sign tokens, and their rotation.

use std::time::{Duration, SystemTime};

use anyhow::Context;
use aws_lc_rs::{
    encoding::AsDer,
    rsa::{KeyPair, KeySize},
};
use jsonwebtoken::{
    Algorithm, DecodingKey, EncodingKey, Header, Validation,
    jwk::{Jwk, JwkSet, PublicKeyUse, ThumbprintHash},
};
use keystead_edge::Problem;
use keystead_sdk::{SecretText, protocol::text};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    state::unavailable,
    store::{Store, Table},
};

/// The `typ` of each kind of token, so that neither passes for the other.
pub(super) const ID_TOKEN: &str = "JWT";
pub(super) const ACCESS_TOKEN: &str = "at+jwt";

pub(super) struct Keys {
    ring: Table<Ring>,
    issuer: String,
    life: Duration,
}

/// A key is published for one life before it signs and one after, so apps that cache the set notice nothing.
#[derive(Clone, Serialize, Deserialize)]
struct Ring {
    previous: Option<Jwk>,
    current: Key,
    next: Key,
    turned: SystemTime,
}

#[derive(Clone, Serialize, Deserialize)]
struct Key {
    /// PKCS #1, as base64url.
    private: SecretText,
    public: Jwk,
}

impl Keys {
    pub(super) fn new(store: &Store, issuer: &str, life: Duration) -> anyhow::Result<Self> {
        Ok(Self { ring: store.table("signing-keys")?, issuer: issuer.to_owned(), life })
    }

    pub(super) async fn published(&self, now: SystemTime) -> Result<JwkSet, Problem> {
        let Ring { previous, current, next, .. } = self.ring(now).await?;
        Ok(JwkSet { keys: [current.public, next.public].into_iter().chain(previous).collect() })
    }

    pub(super) async fn sign(
        &self,
        kind: &str,
        claims: &impl Serialize,
        now: SystemTime,
    ) -> Result<String, Problem> {
        let Key { private, public } = self.ring(now).await?.current;
        let header =
            Header { typ: Some(kind.to_owned()), kid: public.common.key_id, ..Header::new(Algorithm::RS256) };
        let key = EncodingKey::from_rsa_der(&text::from_base64url(private.expose()).unwrap_or_default());
        jsonwebtoken::encode(&header, claims, &key)
            .map_err(|fault| unavailable("No token can be signed.", fault))
    }

    /// The claims of a token of ours, even an expired one.
    pub(super) async fn read<T: DeserializeOwned>(
        &self,
        kind: &str,
        token: &str,
        now: SystemTime,
    ) -> Result<Option<T>, Problem> {
        let published = self.published(now).await?;
        let mut rules = Validation::new(Algorithm::RS256);
        (rules.validate_exp, rules.validate_aud) = (false, false);
        rules.set_issuer(&[&self.issuer]);
        let header =
            jsonwebtoken::decode_header(token).ok().filter(|header| header.typ.as_deref() == Some(kind));
        let key = header.and_then(|header| DecodingKey::from_jwk(published.find(&header.kid?)?).ok());
        Ok(key.and_then(|key| jsonwebtoken::decode(token, &key, &rules).ok()).map(|token| token.claims))
    }

    async fn ring(&self, now: SystemTime) -> Result<Ring, Problem> {
        let is_current = |ring: &Ring| now.duration_since(ring.turned).unwrap_or_default() < self.life;
        let turn = |old: Option<Ring>| {
            let (previous, current) = old.map(|old| (old.current.public, old.next)).unzip();
            let current = current.map_or_else(Key::generate, Ok)?;
            tracing::info!(kid = current.public.common.key_id, "a new key signs tokens");
            Ok(Ring { previous, current, next: Key::generate()?, turned: now })
        };
        self.ring.sole(is_current, turn).await.map_err(|fault| unavailable("There is no signing key.", fault))
    }
}

impl Key {
    fn generate() -> anyhow::Result<Self> {
        let wrapped = KeyPair::generate(KeySize::Rsa2048)?.as_der()?;
        let private = pkcs8::PrivateKeyInfo::try_from(wrapped.as_ref())
            .ok()
            .context("a new key is not PKCS #8")?
            .private_key;
        let mut public = Jwk::from_encoding_key(&EncodingKey::from_rsa_der(private), Algorithm::RS256)?;
        public.common.key_id = Some(public.thumbprint(ThumbprintHash::SHA256)?);
        public.common.public_key_use = Some(PublicKeyUse::Signature);
        Ok(Self { private: SecretText::new(text::to_base64url(private)), public })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_signing_key_is_published_a_life_before_it_signs_and_a_life_after() {
        let keys =
            Keys::new(&Store::open(None).unwrap(), "https://id.example", Duration::from_secs(10)).unwrap();
        let at = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        let claims = json!({ "iss": "https://id.example", "exp": 1 });
        let kid = |token: &str| jsonwebtoken::decode_header(token).unwrap().kid.unwrap();
        let read = async |kind, token: &str, now| keys.read::<Value>(kind, token, at(now)).await.unwrap();

        let (cached, first) =
            (keys.published(at(0)).await.unwrap(), keys.sign(ID_TOKEN, &claims, at(9)).await.unwrap());
        let second = keys.sign(ID_TOKEN, &claims, at(10)).await.unwrap();
        assert!(kid(&first) != kid(&second) && cached.find(&kid(&second)).is_some());
        assert_eq!(read(ID_TOKEN, &first, 19).await, Some(claims.clone()));
        assert_eq!(read(ACCESS_TOKEN, &first, 19).await, None);
        assert_eq!(
            [read(ID_TOKEN, &first, 20).await, read(ID_TOKEN, &second, 20).await],
            [None, Some(claims)]
        );
    }
}
