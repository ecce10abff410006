//! For a back end that wants to know who is calling.
//!
//! | The caller is | Use |
//! |---|---|
//! | A person, who scans a QR code | [`Client::identify`](crate::Client::identify) |
//! | An app, with a JWT from its user's homeserver | [`Client::verifier`](crate::Client::verifier) |
//! | A browser that has passed `keystead-gate` | [`GateKey::check_person`], or [`GateKey::check`] for their key |
//!
//! ```no_run
//! # async fn run(token: &str) -> Result<(), Box<dyn std::error::Error>> {
//! let client = keystead_sdk::Client::new();
//! let verifier = client.verifier("search.example.com").trust("https://home.example.com").build()?;
//! let caller = verifier.verify(token, Some("GET /search")).await?;
//! println!("{} is calling through {}", caller.user(), caller.app());
//! # Ok(())
//! # }
//! ```

#[cfg(feature = "axum")]
mod extract;
mod gate;
mod identify;
mod identity;
pub(crate) mod jwks;
pub(crate) mod jwt;
mod refusal;
mod verifier;

pub use gate::{GateKey, Person};
pub use identify::{Identification, IdentificationBuilder};
pub use identity::Identity;
pub use jwt::Caller;
pub use refusal::Refusal;
pub use verifier::{Verifier, VerifierBuilder};
