//! The headers in which `keystead-gate` names the user (docs/forward-auth.md).

use std::{fmt::Display, time::Duration};

use data_encoding::HEXLOWER;
use hmac::{Hmac, KeyInit, Mac};
use keystead_protocol::{Domain, PublicKey, SecretText, Timestamp, text};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use reqwest::header::HeaderMap;
use sha2::Sha256;

use super::{Refusal, refusal::require};
use crate::{Error, Result};

const EXPIRES: &str = "keystead-expires";

/// Headers that are signed together, along with the site and the expiry.
struct Statement<const N: usize> {
    purpose: &'static str,
    names: [&'static str; N],
    signature: &'static str,
}

const USER: Statement<1> = Statement {
    purpose: "keystead/gate-headers/v1",
    names: ["keystead-user"],
    signature: "keystead-signature",
};

const PERSON: Statement<5> = Statement {
    purpose: "keystead/gate-person/v1",
    names: ["keystead-id", "keystead-username", "keystead-name", "keystead-email", "keystead-groups"],
    signature: "keystead-person-signature",
};

/// What is percent-encoded in a person's headers, besides all that is not ASCII.
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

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

/// Someone whom a gate's operator has listed. All of it is the operator's word.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Person {
    /// Never changes, whichever key or login they use.
    pub id: String,
    /// A short name for an account.
    pub username: String,
    /// Their full name.
    pub name: Option<String>,
    /// Their email address.
    pub email: Option<String>,
    /// No group's name holds a comma.
    pub groups: Vec<String>,
}

impl Person {
    /// A person whose username is their id.
    pub fn new(id: impl Into<String>) -> Self {
        let id = id.into();
        Self { username: id.clone(), id, name: None, email: None, groups: Vec::new() }
    }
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

    /// The key that the user signed in with. `now` is usually `SystemTime::now()`.
    ///
    /// Someone who came by another login has none: see [`Self::check_person`].
    pub fn check(&self, headers: &HeaderMap, now: impl Into<Timestamp>) -> Result<PublicKey, Refusal> {
        let [user] = self.verify(&USER, headers, now.into())?;
        user.parse().map_err(|_| Refusal::Malformed("the user is not a key"))
    }

    /// The person whom the gate let through, however they signed in.
    pub fn check_person(&self, headers: &HeaderMap, now: impl Into<Timestamp>) -> Result<Person, Refusal> {
        let values = self.verify(&PERSON, headers, now.into())?;
        let [id, username, name, email, groups] =
            values.map(|value| percent_decode_str(value).decode_utf8_lossy().into_owned());
        let [name, email] = [name, email].map(|value| Some(value).filter(|value| !value.is_empty()));
        Ok(Person {
            id,
            username,
            name,
            email,
            groups: groups.split_terminator(',').map(Into::into).collect(),
        })
    }

    /// The names and values of the headers for `user`, good for 5 minutes. For the gate, and for tests.
    pub fn sign(&self, user: PublicKey, now: impl Into<Timestamp>) -> Vec<(&'static str, String)> {
        self.state(&USER, [user.to_string()], now.into())
    }

    /// Like [`Self::sign`], for a person. With the same `now`, the two give the same `Keystead-Expires`.
    #[doc(hidden)]
    pub fn sign_person(&self, person: &Person, now: impl Into<Timestamp>) -> Vec<(&'static str, String)> {
        let Person { id, username, name, email, groups } = person.clone();
        let values = [id, username, name.unwrap_or_default(), email.unwrap_or_default(), groups.join(",")];
        self.state(&PERSON, values.map(|value| utf8_percent_encode(&value, ESCAPED).to_string()), now.into())
    }

    fn state<const N: usize>(
        &self,
        statement: &Statement<N>,
        values: [String; N],
        now: Timestamp,
    ) -> Vec<(&'static str, String)> {
        let expires = now.plus(LIFE).as_secs().to_string();
        let mac = self.mac(statement.purpose, &values.join("\n"), &expires);
        let signature = format!("v1={}", HEXLOWER.encode(&mac.finalize().into_bytes()));
        statement
            .names
            .into_iter()
            .zip(values)
            .chain([(EXPIRES, expires), (statement.signature, signature)])
            .collect()
    }

    fn verify<'a, const N: usize>(
        &self,
        statement: &Statement<N>,
        headers: &'a HeaderMap,
        now: Timestamp,
    ) -> Result<[&'a str; N], Refusal> {
        let mut values = [""; N];
        for (value, name) in values.iter_mut().zip(statement.names) {
            *value = only(headers, name)?;
        }
        let (expires, signature) = (only(headers, EXPIRES)?, only(headers, statement.signature)?);
        require(![values[0], expires, signature].contains(&""), Refusal::Missing)?;
        let signature = signature.strip_prefix("v1=").and_then(|hex| HEXLOWER.decode(hex.as_bytes()).ok());
        let signature = signature.ok_or(Refusal::Malformed("the signature is not v1= and hex digits"))?;
        let mac = self.mac(statement.purpose, &values.join("\n"), expires);
        mac.verify_slice(&signature).map_err(|_| Refusal::BadSignature)?;
        let expires = expires.parse().map_err(|_| Refusal::Malformed("the expiry is not a number"))?;
        let expires = Timestamp::from_secs(expires);
        require(now < expires, Refusal::Expired(expires))?;
        require(expires.since(now) <= LIFE + MAX_LEAD, Refusal::TooLongLived)?;
        Ok(values)
    }

    /// No value can hold a line end, so the values cannot be shifted into each other.
    fn mac(&self, purpose: &str, values: &str, expires: &str) -> Hmac<Sha256> {
        let mac =
            Hmac::<Sha256>::new_from_slice(self.secret.expose().as_bytes()).expect("HMAC takes any key");
        mac.chain_update(format!("{purpose}\n{}\n{values}\n{expires}", self.site))
    }
}

/// With two values, the app might later read the one that was not checked. Proxies drop an empty header,
/// so a missing one reads as empty.
fn only<'a>(headers: &'a HeaderMap, name: &str) -> Result<&'a str, Refusal> {
    let mut values = headers.get_all(name).iter();
    let Some(value) = values.next() else { return Ok("") };
    require(values.next().is_none(), Refusal::Malformed("a header is repeated"))?;
    value.to_str().map_err(|_| Refusal::Malformed("a header is not ASCII"))
}
