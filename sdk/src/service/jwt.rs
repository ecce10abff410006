//! The checks on a service JWT (docs/protocol.md, "Service JWTs"). Nothing here does I/O.

use std::time::Duration;

use keystead_protocol::{
    Domain, Mandate, MandateSubject, PublicKey, ServerUrl, Signature, Signed, Timestamp, VerifyError, text,
};
use serde::{
    Deserialize,
    de::{DeserializeOwned, IgnoredAny},
};

use super::{Refusal, refusal::require};

/// Room for the largest mandate, which is base64 inside base64.
const MAX_TOKEN_BYTES: usize = 32 << 10;

const MAX_LIFE: Duration = Duration::from_secs(300);

/// How far the issuer's clock may be ahead of ours.
const MAX_LEAD: Duration = Duration::from_secs(60);

/// The user behind a verified service JWT, and the app that they act through.
#[derive(Clone, Debug)]
pub struct Caller(Claims);

/// A token that parses, and has the one algorithm and type. Nothing that it says is believed yet.
pub(crate) struct Jwt<'a> {
    key_id: String,
    claims: Claims,
    signed: &'a str,
    signature: Signature,
}

/// What a service expects of a token.
pub(super) struct Expected<'a> {
    pub(super) service: &'a Domain,
    pub(super) method: Option<&'a str>,
    pub(super) require_method: bool,
}

/// `jwk`, `jku` and `x5u` are never read: a token does not get to say where its key comes from.
#[derive(Deserialize)]
struct Header {
    alg: Option<String>,
    typ: Option<String>,
    kid: Option<String>,
    crit: Option<IgnoredAny>,
}

#[derive(Clone, Debug, Deserialize)]
struct Claims {
    iss: ServerUrl,
    sub: PublicKey,
    aud: Domain,
    client_id: Domain,
    iat: Timestamp,
    nbf: Option<Timestamp>,
    exp: Timestamp,
    jti: String,
    method: Option<String>,
    mandate: Option<String>,
}

impl<'a> Jwt<'a> {
    pub(crate) fn parse(token: &'a str) -> Result<Self, Refusal> {
        let token = text::trim(token);
        require(!token.is_empty(), Refusal::Missing)?;
        require(token.len() <= MAX_TOKEN_BYTES, Refusal::Malformed("it is too long"))?;
        let [header_part, claims_part, signature] = token.splitn(4, '.').collect::<Vec<&str>>()[..] else {
            return Err(Refusal::Malformed("a JWT has three parts"));
        };
        let header: Header = object(header_part).ok_or(Refusal::Malformed("its header cannot be read"))?;
        require(header.alg.as_deref() == Some("EdDSA"), Refusal::WrongAlgorithm)?;
        require(header.typ.as_deref() == Some("keystead+jwt"), Refusal::WrongType)?;
        // RFC 7515 section 4.1.11: we know no extension.
        require(header.crit.is_none(), Refusal::Malformed("it needs an unknown extension"))?;
        let signature = text::from_base64url(signature).and_then(|bytes| bytes.try_into().ok());
        Ok(Self {
            key_id: header.kid.ok_or(Refusal::Malformed("it names no key"))?,
            claims: object(claims_part).ok_or(Refusal::Malformed("a claim is missing or cannot be read"))?,
            signed: &token[..header_part.len() + 1 + claims_part.len()],
            signature: Signature::from_bytes(signature.ok_or(Refusal::Malformed("it has no signature"))?),
        })
    }

    pub(crate) fn issuer(&self) -> &ServerUrl {
        &self.claims.iss
    }

    pub(super) fn key_id(&self) -> &str {
        &self.key_id
    }

    /// `key` must be the one that [`Self::issuer`] lists under [`Self::key_id`].
    pub(super) fn verify(
        self,
        key: &PublicKey,
        expected: &Expected<'_>,
        now: Timestamp,
    ) -> Result<Caller, Refusal> {
        key.verify("token", self.signed.as_bytes(), &self.signature).map_err(|_| Refusal::BadSignature)?;
        let claims = self.claims;
        require(claims.aud == *expected.service, Refusal::WrongAudience)?;
        let start = claims.iat.max(claims.nbf.unwrap_or_default());
        require(now < claims.exp, Refusal::Expired(claims.exp))?;
        require(start <= now.plus(MAX_LEAD), Refusal::NotYetValid(start))?;
        require(claims.exp.since(claims.iat) <= MAX_LIFE, Refusal::TooLongLived)?;
        match claims.method.as_deref() {
            Some(method) => require(expected.method == Some(method), Refusal::WrongMethod)?,
            None => require(!expected.require_method, Refusal::MethodRequired)?,
        }
        claims.check_mandate(now)?;
        Ok(Caller(claims))
    }
}

impl Claims {
    /// Without this, any trusted homeserver could put any key in `sub`.
    fn check_mandate(&self, now: Timestamp) -> Result<(), Refusal> {
        let mandate = self.mandate.as_deref().ok_or(Refusal::MandateMissing)?;
        let mandate: Signed<Mandate> = mandate.parse().map_err(Refusal::MandateInvalid)?;
        let mandate = mandate.verify(now).map_err(|fault| match fault {
            VerifyError::Expired { at, .. } => Refusal::MandateExpired(at),
            fault => Refusal::MandateInvalid(fault),
        })?;
        require(mandate.user == self.sub, Refusal::MandateOtherUser)?;
        require(mandate.homeserver.url == self.iss, Refusal::NotHosted)?;
        require(mandate.app == self.client_id, Refusal::MandateOtherApp)?;
        let is_ours = matches!(&mandate.subject, MandateSubject::Service(service) if *service == self.aud);
        require(is_ours, Refusal::MandateOtherService)
    }
}

/// Serde would also fill a struct from an array.
fn object<T: DeserializeOwned>(part: &str) -> Option<T> {
    let json = text::from_base64url(part).filter(|json| json.trim_ascii_start().starts_with(b"{"))?;
    serde_json::from_slice(&json).ok()
}

impl Caller {
    /// The user's key.
    pub fn user(&self) -> PublicKey {
        self.0.sub
    }

    /// The name under which the user approved the app. The app chose it, so base no rights on it.
    pub fn app(&self) -> &Domain {
        &self.0.client_id
    }

    /// The user's homeserver, which issued the token.
    pub fn issuer(&self) -> &ServerUrl {
        &self.0.iss
    }

    /// The one method that the token is good for, if it names one.
    pub fn method(&self) -> Option<&str> {
        self.0.method.as_deref()
    }

    /// The token's id at its issuer. To accept a token once only, remember this until it expires.
    pub fn token_id(&self) -> &str {
        &self.0.jti
    }

    /// When the token expires.
    pub fn expires_at(&self) -> Timestamp {
        self.0.exp
    }
}
