//! The text form of saved state: `keystead-KIND-v1.` and then JSON as base64url.

use keystead_protocol::{Secret, SecretKey, SecretText, text};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::DeserializeOwned};
use zeroize::Zeroizing;

use crate::{Error, Result};

pub(crate) fn encode(kind: &str, state: &impl Serialize) -> SecretText {
    let json = Zeroizing::new(serde_json::to_vec(state).expect("saved state has only text keys"));
    SecretText::new(format!("keystead-{kind}-v1.{}", *Zeroizing::new(text::to_base64url(&json))))
}

/// Reads what [`encode`] wrote. No error quotes the text, since that is secret.
pub(crate) fn decode<T: DeserializeOwned>(kind: &str, saved: &str) -> Result<T> {
    let (version, body) = (text::trim(saved).strip_prefix(&format!("keystead-{kind}-v")))
        .and_then(|rest| rest.split_once('.'))
        .ok_or_else(|| Error::invalid_input(format!("this is not a saved {kind}")))?;
    if version != "1" {
        return Err(Error::invalid_input(format!("this {kind} was saved by a newer version; upgrade")));
    }
    let body = Zeroizing::new(body.replace(char::is_whitespace, ""));
    let json = Zeroizing::new(text::from_base64url(&body).unwrap_or_default());
    serde_json::from_slice(&json).map_err(|_| damaged(kind))
}

pub(crate) fn damaged(kind: &str) -> Error {
    Error::invalid_input(format!("the saved {kind} is damaged or cut short"))
}

/// A secret key that saved state may hold. Keys are otherwise never serialised.
#[derive(Clone, Debug)]
pub(crate) struct Seed(pub(crate) Secret);

impl Seed {
    pub(crate) fn key(&self) -> SecretKey {
        SecretKey::from_seed(&self.0)
    }
}

impl Serialize for Seed {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.to_text().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Seed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        SecretText::deserialize(deserializer)?.expose().parse().map(Self).map_err(serde::de::Error::custom)
    }
}
