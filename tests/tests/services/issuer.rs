//! A homeserver that signs whatever a test tells it to.

use std::sync::{Arc, Mutex, MutexGuard};

use axum::{Router, http::StatusCode, routing::get};
use keystead_protocol::{
    Homeserver, Mandate, MandateSubject, SecretKey, Signed, Signer, Timestamp, text::to_base64url,
};
use serde_json::{Value, json};

use crate::support::{HOUR, Time, serve};

pub(crate) const SERVICE: &str = "search.example";

pub(crate) struct Issuer {
    pub(crate) url: String,
    pub(crate) key: SecretKey,
    time: Time,
    served: Arc<Mutex<Served>>,
    /// Held by a test to keep replies back.
    pub(crate) stall: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
pub(crate) struct Served {
    pub(crate) status: StatusCode,
    pub(crate) body: String,
    pub(crate) fetches: usize,
}

/// The parts of a good token, to spoil before signing.
pub(crate) struct Draft {
    pub(crate) header: Value,
    pub(crate) claims: Value,
    pub(crate) mandate: Mandate,
    pub(crate) user: SecretKey,
    pub(crate) key: SecretKey,
}

impl Issuer {
    pub(crate) async fn start(time: &Time) -> Self {
        let (served, stall) = (Arc::<Mutex<Served>>::default(), Arc::<tokio::sync::Mutex<()>>::default());
        let shared = (served.clone(), stall.clone());
        let jwks = async move || {
            shared.0.lock().unwrap().fetches += 1;
            let _turn = shared.1.lock().await;
            let served = shared.0.lock().unwrap();
            (served.status, served.body.clone())
        };
        let url = serve(Router::new().route("/.well-known/jwks.json", get(jwks))).await;
        let mut issuer = Self { url, key: SecretKey::generate(), time: time.clone(), served, stall };
        issuer.rotate();
        issuer
    }

    pub(crate) fn served(&self) -> MutexGuard<'_, Served> {
        self.served.lock().unwrap()
    }

    /// Lists a new key alone, and returns the old one.
    pub(crate) fn rotate(&mut self) -> SecretKey {
        let old = std::mem::replace(&mut self.key, SecretKey::generate());
        self.served().body = json!({ "keys": [{ "kty": "RSA", "kid": "other" }, self.jwk()] }).to_string();
        old
    }

    pub(crate) fn jwk(&self) -> Value {
        let key = self.key.public_key();
        json!({ "kty": "OKP", "crv": "Ed25519", "kid": key, "x": to_base64url(key.as_bytes()) })
    }

    pub(crate) fn draft(&self) -> Draft {
        let (user, now) = (SecretKey::generate(), self.time.secs());
        Draft {
            header: json!({ "alg": "EdDSA", "typ": "keystead+jwt" }),
            claims: json!({
                "iss": self.url, "sub": user.public_key(), "aud": SERVICE, "client_id": "notes.example",
                "iat": now, "exp": now + 60, "jti": "id",
            }),
            mandate: Mandate {
                user: user.public_key(),
                homeserver: Homeserver { key: self.key.public_key(), url: self.url.parse().unwrap() },
                app: "notes.example".parse().unwrap(),
                client_key: SecretKey::generate().public_key(),
                subject: MandateSubject::Service(SERVICE.parse().unwrap()),
                expires_at: Timestamp::from_secs(now + HOUR),
                device: None,
            },
            user,
            key: self.key.clone(),
        }
    }

    pub(crate) fn token(&self) -> String {
        self.draft().sign()
    }

    pub(crate) fn token_by(&self, key: SecretKey) -> String {
        Draft { key, ..self.draft() }.sign()
    }
}

impl Draft {
    /// Fills in `kid` and `mandate` unless they are set.
    pub(crate) fn sign(mut self) -> String {
        self.header.as_object_mut().unwrap().entry("kid").or_insert(json!(self.key.public_key()));
        self.claims
            .as_object_mut()
            .unwrap()
            .entry("mandate")
            .or_insert(json!(Signed::new(self.mandate, &self.user)));
        compact(&self.header.to_string(), &self.claims.to_string(), &self.key)
    }
}

pub(crate) fn compact(header: &str, claims: &str, key: &SecretKey) -> String {
    let signed = format!("{}.{}", to_base64url(header.as_bytes()), to_base64url(claims.as_bytes()));
    format!("{signed}.{}", to_base64url(key.sign(signed.as_bytes()).unwrap().as_bytes()))
}
