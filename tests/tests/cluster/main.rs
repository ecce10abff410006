//! Several nodes as one homeserver, on services that each test starts. Run it with `.ci/services test`.

// The homeserver's own API tests lend their client, which signs its messages itself.
#[allow(dead_code)]
#[path = "../../../homeserver/tests/api/database.rs"]
mod database;
#[allow(dead_code)]
#[path = "../../../homeserver/tests/api/harness.rs"]
mod harness;
#[allow(dead_code)]
#[path = "../../../homeserver/tests/api/wire.rs"]
mod wire;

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
