//! Keystead's keys, paths, capabilities, links and signed messages, and the checks on them.
//!
//! The crate does no I/O and reads no clock: every check takes `now`. A value that exists is well
//! formed, and only a successful check makes a [`Grant`]. Apps normally use `keystead-sdk`, which
//! re-exports this crate; the bytes are specified in the repository's `docs/protocol.md`.
//!
//! ```
//! use keystead_protocol::{Action, Capabilities};
//!
//! let capabilities: Capabilities = "/pub/notes/:rw".parse()?;
//! assert!(capabilities.allows(&"/pub/notes/today.txt".parse()?, Action::Write));
//! assert!(!capabilities.allows(&"/pub/notes-2/today.txt".parse()?, Action::Write));
//! # Ok::<(), keystead_protocol::ParseError>(())
//! ```

#[macro_use]
pub mod text;

mod answer;
pub mod api;
mod assertion;
mod capability;
mod device;
mod error;
mod grant;
mod key;
mod link;
mod location;
mod mandate;
mod manifest;
mod name;
mod path;
mod progress;
mod proof;
pub mod pubky;
mod request;
mod secret;
mod session;
mod signed;
mod timestamp;
mod token;

pub use answer::{Answer, SealingKey, SealingSecret, TypedCode, Verdict};
pub use assertion::Assertion;
pub use capability::{Action, Capabilities, Capability, MAX_CAPABILITIES};
pub use device::{DeviceCertificate, DeviceStatus};
pub use error::{ParseError, SignError, VerifyError};
pub use grant::{Grant, GrantId, GrantKind, GrantTerms};
pub use key::{Digest, PublicKey, SecretKey, Signature, Signer};
pub use link::MAX_LINK_BYTES;
pub use location::Location;
pub use mandate::{MAX_MANDATES, Mandate, MandateSubject, VOUCHER_LIFE, Voucher};
pub use manifest::{MANIFEST_PATH, Manifest, ManifestKey, PermissionSet, Standing};
#[doc(hidden)]
pub use name::is_loopback_host;
pub use name::{Domain, Homeserver, ServerUrl};
pub use path::StoragePath;
pub use progress::{Ending, Outcome};
pub use proof::{Nonce, Operation, Proof};
pub use request::{AppSignature, Inbox, MAX_LINK_LIFE, Request, RequestKind, SharedAccess, SignupOffer};
pub use secret::{Secret, SecretText, random};
pub use session::{Receipt, Signup};
pub use signed::{MAX_MESSAGE_BYTES, Message, Signed};
pub use timestamp::{CLOCK_WINDOW, Timestamp};
pub use token::AuthToken;
