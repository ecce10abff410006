//! The headers in which `keystead-gate` names the user (docs/forward-auth.md).

use std::{fmt::Display, time::Duration};

use data_encoding::HEXLOWER;
use hmac::{Hmac, KeyInit, Mac};
use keystead_protocol::{Domain, PublicKey, SecretText, Timestamp, text};
use reqwest::header::HeaderMap;
use sha2::Sha256;

use super::{Refusal, refusal::require};
use crate::{Error, Result};

const USER: &str = "keystead-user";
const EXPIRES: &str = "keystead-expires";
const SIGNATURE: &str = "keystead-signature";

/// Long enough for nginx to take in an upload, which it does between signing and passing on.
const LIFE: Duration = Duration::from_secs(300);

/// How far the gate's clock may be ahead of the app's.
const MAX_LEAD: Duration = Duration::from_secs(60);

const MIN_SECRET_BYTES: usize = 32;

/// The secret that a gate shares with the app behind it.
#[derive(Clone, Debug)]
pub struct GateKey {
    secret: SecretText,
    site: Domain,
}

impl GateKey {
    /// `secret` is the text of the gate's `--secret-file`, and `site` the `host[:port]` of its `--site`.
    pub fn new(secret: &str, site: impl Display) -> Result<Self> {
        let secret = text::trim(secret);
        if secret.len() < MIN_SECRET_BYTES {
            return Err(Error::invalid_input("a gate's secret must have at least 32 characters"));
        }
        Ok(Self { secret: SecretText::new(secret), site: site.to_string().parse()? })
    }

    /// The user whom the gate let through. `now` is usually `SystemTime::now()`.
    pub fn check(&self, headers: &HeaderMap, now: impl Into<Timestamp>) -> Result<PublicKey, Refusal> {
        let [user, expires, signature] = [USER, EXPIRES, SIGNATURE].map(|name| only(headers, name));
        let (user, expires, signature, now) = (user?, expires?, signature?, now.into());
        let signature = signature.strip_prefix("v1=").and_then(|hex| HEXLOWER.decode(hex.as_bytes()).ok());
        let signature = signature.ok_or(Refusal::Malformed("the signature is not v1= and hex digits"))?;
        self.mac(user, expires).verify_slice(&signature).map_err(|_| Refusal::BadSignature)?;
        let expires = expires.parse().map_err(|_| Refusal::Malformed("the expiry is not a number"))?;
        let expires = Timestamp::from_secs(expires);
        require(now < expires, Refusal::Expired(expires))?;
        require(expires.since(now) <= LIFE + MAX_LEAD, Refusal::TooLongLived)?;
        user.parse().map_err(|_| Refusal::Malformed("the user is not a key"))
    }

    /// The names and values of the headers for `user`, good for 5 minutes. For the gate, and for tests.
    pub fn sign(&self, user: PublicKey, now: impl Into<Timestamp>) -> Vec<(&'static str, String)> {
        let (user, expires) = (user.to_string(), now.into().plus(LIFE).as_secs().to_string());
        let signature = HEXLOWER.encode(&self.mac(&user, &expires).finalize().into_bytes());
        vec![(USER, user), (EXPIRES, expires), (SIGNATURE, format!("v1={signature}"))]
    }

    /// No part can hold a line end, so the parts cannot be shifted into each other.
    fn mac(&self, user: &str, expires: &str) -> Hmac<Sha256> {
        let mac =
            Hmac::<Sha256>::new_from_slice(self.secret.expose().as_bytes()).expect("HMAC takes any key");
        mac.chain_update(format!("keystead/gate-headers/v1\n{}\n{user}\n{expires}", self.site))
    }
}

/// With two values, the app might later read the one that was not checked.
fn only<'a>(headers: &'a HeaderMap, name: &str) -> Result<&'a str, Refusal> {
    let mut values = headers.get_all(name).iter();
    let value = values.next().ok_or(Refusal::Missing)?;
    require(values.next().is_none(), Refusal::Malformed("a header is repeated"))?;
    value.to_str().map_err(|_| Refusal::Malformed("a header is not ASCII"))
}
