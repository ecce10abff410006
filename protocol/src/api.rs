//! The JSON bodies of the homeserver's routes. Readers ignore members that they do not know.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::{
    AuthToken, Capabilities, DeviceCertificate, DeviceStatus, Digest, Domain, GrantId, GrantKind, ParseError,
    Proof, PublicKey, Receipt, SecretText, SharedAccess, Signed, StoragePath, Timestamp, VerifyError,
    Voucher, signed::check_version, text,
};

/// Declares a body that can grow: `new` takes the members before the `;`, the rest start as defaults.
macro_rules! bodies {
    ($(
        $(#[$doc:meta])* $name:ident {
            $($(#[$required_doc:meta])* $required:ident: $required_type:ty),* ;
            $($(#[$optional_doc:meta])* $optional:ident: $optional_type:ty),*
        }
    )*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$required_doc])* pub $required: $required_type,)*
            $($(#[$optional_doc])* #[serde(default)] pub $optional: $optional_type,)*
        }

        impl $name {
            /// A body with its required members.
            #[allow(clippy::new_without_default, reason = "all bodies are made alike")]
            pub fn new($($required: $required_type),*) -> Self {
                Self { $($required,)* $($optional: Default::default(),)* }
            }
        }
    )*};
}

mod account;
mod sharing;
mod storage;

pub use account::*;
pub use sharing::*;
pub use storage::*;

/// How much of the JSON reader's complaint is kept. It may quote the body.
const MAX_REASON_CHARS: usize = 300;

/// Reads a body. It is [`VerifyError::UnknownVersion`] if a member is a signed message of another
/// version, and [`VerifyError::Malformed`] for any other fault. A byte-order mark is ignored.
#[doc(hidden)]
pub fn from_json<T: DeserializeOwned>(json: &[u8]) -> Result<T, VerifyError> {
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
    serde_json::from_slice(json).or_else(|fault| {
        let members: BTreeMap<String, Value> = serde_json::from_slice(json).unwrap_or_default();
        let mut messages =
            members.values().filter_map(|value| text::from_base64url(text::trim(value.as_str()?)));
        messages.try_for_each(|message| check_version(&message))?;
        let reason: String = fault.to_string().chars().take(MAX_REASON_CHARS).collect();
        Err(ParseError::new("body", text::printable(&reason)).into())
    })
}

/// One page of a list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page<T> {
    /// The items.
    pub items: Vec<T>,
    /// The `cursor` of the next page, or none at the end.
    pub next: Option<String>,
}

impl<T> Page<T> {
    /// A page of `items`.
    pub fn new(items: Vec<T>, next: Option<String>) -> Self {
        Self { items, next }
    }
}

bodies! {
    /// An RFC 9457 error, as a client reads it.
    Problem {
        /// The stable name of the error.
        code: String;
        /// What went wrong, for people.
        detail: String,
        /// With `clock_skew`: the server's time.
        server_time: Option<Timestamp>,
        /// With `missing_capability`: the path and action that were lacking, such as `/pub/a.txt:w`.
        needed: Option<String>
    }
}
