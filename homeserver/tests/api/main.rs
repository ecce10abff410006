//! The homeserver through real sockets, with a clock that the tests move.

mod accounts;
mod credentials;
mod devices;
mod events;
mod files;
mod folders;
mod limits;
mod model;
mod openapi;
mod process;
mod sessions;
mod sharing;

use keystead_test_support::{harness, wire};
