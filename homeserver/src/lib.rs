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
//! A request goes one way: `routes` parse it, `rules` decide, and `store` makes the decision atomic.

// The store's tests share a file with the API tests, which know the crate by its name.
#[cfg(test)]
extern crate self as keystead_homeserver;

mod admin;
mod app;
mod backup;
mod cli;
mod cluster;
mod config;
mod error;
#[cfg(fuzzing)]
pub mod fuzzing;
mod jwt;
mod pubky;
mod routes;
mod rules;
mod server;
mod store;
mod upkeep;

#[doc(hidden)]
pub use cli::main;
pub use cluster::ClusterSettings;
pub use config::{Config, Limits};
pub use keystead_edge::Clock;
pub use keystead_protocol::api::SignupPolicy;
pub use pubky::{Discovery, PubkySettings, TestnetPorts};
pub use server::{Homeserver, ServerError};
