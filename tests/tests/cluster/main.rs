//! Several nodes as one homeserver, on services that each test starts. Run it with `.ci/services test`.

mod balanced;
mod blobs;
mod chance;
mod feeds;
mod interleavings;
mod moving;
mod outages;
mod promises;
mod redis;
mod starting;
mod upgrading;
mod world;

use keystead_test_support::{harness, wire};
