//! The SDK as an app uses it, against real servers.

mod consent;
mod events;
mod examples;
mod pubky_links;
mod qr;
mod sessions;
mod sharing;
mod sign_in;
mod storage;
mod world;
