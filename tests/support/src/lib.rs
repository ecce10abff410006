//! A homeserver's clients, with no SDK in between, so that no retry can hide a failure.
//!
//! Everything here panics on a failure that the test did not ask about.

#![allow(missing_docs, reason = "only tests use it")]

pub mod database;
pub mod guest;
pub mod harness;
pub mod load;
pub mod person;
pub mod tls;
pub mod wire;
