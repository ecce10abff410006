//! What Keystead's servers do before a request reaches a route.
//!
//! An [`Edge`] accepts connections, bounds what each client can hold, limits request rates, answers
//! CORS, and logs. Routes get a [`ClientAddress`] and refuse with a [`Problem`].
//!
//! ```no_run
//! # async fn run() -> std::io::Result<()> {
//! use keystead_edge::{Clock, Edge, EdgeSettings};
//!
//! let shutdown = keystead_edge::shutdown_on_signal()?;
//! let listener = keystead_edge::bind(([127, 0, 0, 1], 0).into())?;
//! let router = axum::Router::new().route("/", axum::routing::get("hello"));
//! Edge::new(EdgeSettings::default(), Clock::system()).serve(listener, router, shutdown).await;
//! # Ok(())
//! # }
//! ```

mod address;
mod body;
mod clock;
// How our own binaries read their settings. It is not a stable API.
#[doc(hidden)]
pub mod config;
mod connection;
mod corked;
mod cors;
#[doc(hidden)]
pub mod files;
#[cfg(fuzzing)]
pub mod fuzzing;
mod headers;
mod http2;
mod listener;
mod logs;
mod metrics;
mod problem;
mod process;
mod rate;
mod request;
mod secret_url;
mod server;
mod settings;
mod shared;
mod state;
mod tls;
mod turns;
mod units;

pub use address::ClientAddress;
pub use body::{body_problem, read_body};
pub use clock::Clock;
#[doc(hidden)]
pub use headers::{CONDITIONS, plain_changes, refuse_unsupported_headers};
#[doc(hidden)]
pub use listener::Listener;
pub use logs::init_logs;
pub use problem::Problem;
pub use process::{bind, shutdown_on_signal};
pub use rate::{Allowance, Rate, RateLimiter};
pub use secret_url::SecretUrl;
pub use server::Edge;
pub use settings::{EdgeSettings, LogFormat, Switch};
pub use shared::{Redis, RedisError};
pub use tls::TlsSettings;
#[doc(hidden)]
pub use tls::{Site, Tls};
pub use tokio_util::sync::CancellationToken;
#[doc(hidden)]
pub use units::show_size;
pub use units::{parse_duration, parse_size};
