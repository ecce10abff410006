//! What the end-to-end tests share: the real binaries as child processes, and a proxy that breaks things.
//!
//! Everything here panics on failure, and every process is killed when its handle is dropped.

mod authenticator;
mod binaries;
mod caddy;
#[cfg(feature = "cluster")]
mod cluster;
mod folders;
mod nginx;
mod process;
mod proxy;
mod servers;

pub use authenticator::{Authenticator, PASSPHRASE};
pub use binaries::{binary, build_only_servers, command};
pub use caddy::Caddy;
#[cfg(feature = "cluster")]
pub use cluster::{SERVICE_PASSWORD, Service};
pub use folders::{copy_files, facts, files, fixture};
pub use keystead_test_support::{database::config as homeserver_config, wire::PATIENCE};
pub use nginx::{Nginx, adapted, system_tool};
pub use process::{Finished, Process};
pub use proxy::{Fault, Proxy};
pub use servers::{Server, database_dump, homeserver_command, on_postgres, sql};

/// Compiles the examples in the SDK's guide.
#[cfg(doctest)]
#[doc = include_str!("../../docs/sdk.md")]
struct SdkGuide;

/// Compiles the examples on the pages about services, tokens and sharing.
#[cfg(doctest)]
#[doc = include_str!("../../docs/services.md")]
#[doc = include_str!("../../docs/forward-auth.md")]
#[doc = include_str!("../../docs/tokens.md")]
#[doc = include_str!("../../docs/sharing.md")]
struct ServiceGuides;
