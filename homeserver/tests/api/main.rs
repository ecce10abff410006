//! The homeserver through real sockets, with a clock that the tests move.

mod accounts;
mod credentials;
mod database;
mod devices;
mod events;
mod files;
mod folders;
mod harness;
mod limits;
mod model;
mod openapi;
mod process;
mod sessions;
mod sharing;
mod wire;
