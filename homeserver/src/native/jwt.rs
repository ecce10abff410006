//! Service JWTs, and the keys that sign them.

use std::time::Duration;

use keystead_protocol::{
    Domain, Mandate, Secret, SecretKey, SecretText, SignError, Signed, Signer, Timestamp, random,
    text::to_base64url,
};
use serde_json::{Value, json};

const ROTATION: Duration = Duration::from_secs(24 * 3600);

/// One key a day, derived from the server's, so that every node agrees and nothing needs storing.
/// A day's key reveals neither the server's nor another day's.
pub(super) struct JwtKeys(Secret);

impl JwtKeys {
    pub(super) fn new(server_key: &SecretKey) -> Self {
        Self(server_key.seed().derive("keystead v1 service JWT keys"))
    }

    fn key(&self, day: u64) -> SecretKey {
        SecretKey::from_seed(&Secret::from_bytes(
            blake3::keyed_hash(self.0.expose(), &day.to_be_bytes()).into(),
        ))
    }

    /// Yesterday's key still verifies live JWTs; tomorrow's is there for verifiers that cache the set.
    pub(super) fn jwks(&self, now: Timestamp) -> Value {
        let jwk = |day: u64| {
            let key = self.key(day).public_key();
            json!({ "kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "use": "sig", "kid": key, "x": to_base64url(key.as_bytes()) })
        };
        json!({ "keys": (day(now).saturating_sub(1)..=day(now) + 1).map(jwk).collect::<Vec<Value>>() })
    }

    pub(super) fn sign(
        &self,
        mandate: &Signed<Mandate>,
        audience: &Domain,
        method: Option<&str>,
        now: Timestamp,
        expires_at: Timestamp,
    ) -> Result<SecretText, SignError> {
        let (key, terms) = (self.key(day(now)), mandate.unverified());
        let header = json!({ "alg": "EdDSA", "typ": "keystead+jwt", "kid": key.public_key() });
        let mut claims = json!({
            "iss": terms.homeserver.url,
            "sub": terms.user,
            "aud": audience,
            "client_id": terms.app,
            "iat": now,
            "exp": expires_at,
            "jti": to_base64url(&random::<16>()),
            "mandate": mandate,
        });
        if let Some(method) = method {
            claims["method"] = method.into();
        }
        let signed = [header, claims].map(|part| to_base64url(part.to_string().as_bytes())).join(".");
        Ok(SecretText::new(format!("{signed}.{}", to_base64url(key.sign(signed.as_bytes())?.as_bytes()))))
    }
}

fn day(now: Timestamp) -> u64 {
    now.as_secs() / ROTATION.as_secs()
}
