//! The JSON bodies of the homeserver's routes. Readers ignore members that they do not know.

use serde::{Deserialize, Serialize};

use crate::{
    AuthToken, Capabilities, DeviceCertificate, DeviceStatus, Digest, Domain, GrantId, GrantKind, Proof,
    PublicKey, Receipt, SecretText, SharedAccess, Signed, StoragePath, Timestamp, Voucher,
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
