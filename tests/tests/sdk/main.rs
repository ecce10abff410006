//! The SDK as an app uses it, against real servers.

mod clocks;
mod consent;
mod discovery;
mod events;
mod examples;
mod managing;
mod pubky_links;
mod qr;
mod retries;
mod sessions;
mod sharing;
mod sign_in;
mod storage;
mod world;
