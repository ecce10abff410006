//! The homeserver through real sockets, with a clock that the tests move.

mod accounts;
mod credentials;
mod database;
mod devices;
mod endings;
mod events;
mod fields;
mod files;
mod folders;
mod guest;
mod guests;
mod harness;
mod limits;
mod model;
mod openapi;
mod process;
mod sessions;
mod sharing;
mod wire;
