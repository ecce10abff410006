//! The homeserver's records and decisions. Each public function is a whole operation, which the store runs
//! atomically: it checks the caller's authority on the same state that it then reads or changes.
//!
//! This crate is a part of `keystead-homeserver`. Its API may change in any release.

#![allow(missing_docs, reason = "only the homeserver uses these, and many say all in their names")]

pub mod access;
pub mod accounts;
pub mod activity;
pub mod bodies;
pub mod check;
pub mod conditions;
pub mod devices;
mod error;
pub mod events;
pub mod files;
pub mod folders;
pub mod grants;
pub mod invites;
mod last_active;
pub mod listing;
pub mod locks;
pub mod members;
mod nonces;
pub mod operator;
mod paging;
pub mod pubky;
pub mod records;
pub mod services;
pub mod sessions;
pub mod shares;
mod store;
pub mod sweep;
mod tally;
pub mod tree;
mod tx;
pub mod visits;

pub use self::{
    error::{Error, Result},
    paging::Paging,
    store::Store,
    tx::{Limits, Tx, leading_key},
};
