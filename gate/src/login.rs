//! What someone has proved to hold. Only the operator's list says who that makes them.

use std::fmt;

use keystead_sdk::PublicKey;
use serde::{Deserialize, Serialize};

/// The provider of every wallet's login.
pub(crate) const SOLANA: &str = "solana";

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Login {
    Key(PublicKey),
    /// An account at a provider, or a wallet's address.
    Other {
        provider: String,
        subject: String,
    },
}

impl Login {
    /// None unless the subject is as OpenID Connect bounds it, and so is safe in a page and a log.
    pub(crate) fn other(provider: &str, subject: &str) -> Option<Self> {
        let is_plain = subject.bytes().all(|byte| matches!(byte, b' '..=b'~')) && subject == subject.trim();
        let provider = provider_id(provider).filter(|_| is_plain && (1..=255).contains(&subject.len()))?;
        Some(Self::Other { provider, subject: subject.to_owned() })
    }

    /// Reads `PROVIDER:SUBJECT`. Its error says what was expected.
    pub(crate) fn parse_other(text: &str) -> Result<Self, &'static str> {
        let login =
            text.split_once(':').and_then(|(provider, subject)| Self::other(provider.trim(), subject.trim()));
        match login.ok_or("PROVIDER:SUBJECT, as the sign-in page shows it")? {
            Self::Other { provider, subject } if provider == SOLANA && wallet_key(&subject).is_none() => {
                Err("a Solana address after solana:")
            }
            login => Ok(login),
        }
    }

    pub(crate) fn key(&self) -> Option<PublicKey> {
        match self {
            Self::Key(key) => Some(*key),
            Self::Other { .. } => None,
        }
    }

    /// The line that lists it in the people file.
    pub(crate) fn line(&self) -> String {
        let field = if self.key().is_some() { "keys" } else { "logins" };
        // JSON quotes printable ASCII as TOML does.
        format!("{field} = [{}]", serde_json::Value::from(self.to_string()))
    }
}

impl fmt::Display for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => key.fmt(f),
            Self::Other { provider, subject } => write!(f, "{provider}:{subject}"),
        }
    }
}

pub(crate) fn provider_id(text: &str) -> Option<String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    (is_plain && (1..=32).contains(&text.len())).then(|| text.to_ascii_lowercase())
}

/// A Solana address is an Ed25519 key in base 58.
pub(crate) fn wallet_key(address: &str) -> Option<PublicKey> {
    let mut key = [0; 32];
    (bs58::decode(address).onto(&mut key) == Ok(key.len())).then(|| PublicKey::from_bytes(key))
}
