//! Keystead's homeserver: accounts, grants, files and events, with the relay built in.
//!
//! The `keystead-homeserver` binary is the usual way to run it. As a library it suits an app's tests:
//!
//! ```
//! use keystead_homeserver::{Config, Homeserver, SignupPolicy};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let folder = tempfile::tempdir()?;
//! let mut config = Config::new(folder.path());
//! config.listen = "127.0.0.1:0".parse()?;
//! config.signup = SignupPolicy::Open;
//! let server = Homeserver::start(config).await?;
//! println!("{} has the key {}", server.url(), server.public_key());
//! server.stop().await;
//! # Ok(()) }
//! ```
//!
//! A request goes one way: a front end parses it, `keystead-rules` decides, and `keystead-store` makes the
//! decision atomic.

mod admin;
mod backup;
mod cli;
mod config;
mod dav;
#[cfg(fuzzing)]
pub mod fuzzing;
mod http;
mod native;
mod pages;
mod pubky;
mod router;
mod server;
#[cfg(test)]
mod tests;
mod upkeep;
mod wiring;

#[doc(hidden)]
pub use cli::main;
pub use config::{ClusterSettings, Config, Discovery, Limits, PubkySettings, TestnetPorts};
pub use keystead_edge::Clock;
pub use keystead_protocol::api::SignupPolicy;
pub use server::{Homeserver, ServerError};
