//! The homeserver's state: ordered tables of bytes, and large bodies. It runs each operation atomically
//! and durably, and knows no rule.
//!
//! This crate is a part of `keystead-homeserver`. Its API may change in any release.

// Without a back end there are only the types that the rules are written against.
#![cfg_attr(not(feature = "embedded"), allow(dead_code))]

mod backend;
mod batch;
mod blobs;
mod changes;
mod claim;
#[cfg(feature = "embedded")]
mod data_folder;
#[cfg(feature = "embedded")]
mod embedded;
pub mod files;
mod health;
mod job;
#[cfg(feature = "cluster")]
pub mod postgres;
mod queue;
mod shared;
mod store;
mod tables;
#[cfg(all(test, feature = "simulation"))]
mod tests;
mod turns;
mod tx;
mod watch;
mod writers;

#[cfg(feature = "cluster")]
pub use blobs::SharedPlace;
#[cfg(feature = "embedded")]
pub use data_folder::DataFolder;
#[cfg(feature = "simulation")]
pub use embedded::simulation;

pub use self::{
    backend::Parts,
    blobs::{BlobId, BlobWriter, Blobs, Chunks, StagedBlob},
    claim::Claim,
    shared::KeepsBlobs,
    store::Store,
    tables::{CURSOR_ROW, Head, Span, StoreError, Table},
    tx::Tx,
    watch::{Topic, Watch},
};
