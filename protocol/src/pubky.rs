//! Pubky's formats, for the app, the signer and the homeserver.
//!
//! A [`Token`] or a [`GrantProof`] verifies into the same [`Grant`](crate::Grant) as a native token.
//! The checks are stricter than Pubky's own; the repository's `docs/pubky.md` lists where.
//!
//! ```
//! use std::time::{Duration, SystemTime};
//!
//! use keystead_protocol::{Secret, SecretKey, pubky::{Approval, AuthRequest, Form, Link}};
//!
//! let form = Form::Token { secret: Secret::generate() };
//! let request = AuthRequest::new("/pub/notes/:rw".parse()?, "https://example.com/inbox".parse()?, form);
//! let link = Link::Auth(request.clone()).to_link()?;
//!
//! let (user, now) = (SecretKey::generate(), SystemTime::now());
//! let Link::Auth(scanned) = link.parse()? else { unreachable!() };
//! let message = scanned.approve(&user, None, &scanned.capabilities, now, Duration::from_secs(3600))?;
//!
//! let Approval::Token(token) = request.open(&message, None, now.into())? else { unreachable!() };
//! assert_eq!(token.user(), user.public_key());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod address;
mod approval;
mod channel;
mod grant;
mod jws;
mod keys;
mod link;
mod recovery;
mod session;
#[cfg(test)]
mod tests;
mod token;

pub use address::Address;
pub use approval::Approval;
pub use channel::Channel;
pub use grant::{GrantClaims, GrantProof, Logout, SignedGrant};
pub use keys::EncryptionKey;
pub use link::{AuthRequest, Form, Link, SignupTarget};
pub use recovery::{is_recovery_file, open_recovery_file, seal_recovery_file};
// Replies whose shape is Pubky's to change. They serve our own crates, and are not a stable API.
#[doc(hidden)]
pub use session::{GrantRow, GrantSession, GrantSessionReply, SessionRecord};
pub use token::Token;
