//! The homeserver through real sockets, with a clock that the tests move.

mod accounts;
mod credentials;
mod dav;
mod devices;
mod empty_folders;
mod endings;
mod events;
mod fields;
mod files;
mod folders;
mod guests;
mod limits;
mod model;
mod moved;
mod openapi;
mod pages;
mod process;
mod sessions;
mod sharing;
mod times;

use keystead_test_support::{guest, harness, wire};
