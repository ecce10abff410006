//! What all front ends share: credentials, conditions, rates, and moving files and events over HTTP.
//!
//! A front end parses its own wire, hands one operation to the store, and writes the reply. None of them
//! imports another.

pub(crate) mod app;
pub(crate) mod bearer;
pub(crate) mod conditions;
pub(crate) mod credential;
pub(crate) mod download;
pub(crate) mod extract;
pub(crate) mod follow;
pub(crate) mod listing;
pub(crate) mod locks;
pub(crate) mod media_type;
pub(crate) mod meter;
pub(crate) mod problem;
mod slots;
pub(crate) mod storage;
pub(crate) mod throttle;
pub(crate) mod ticket;
mod transfer;
pub(crate) mod upload;

pub(crate) use self::{
    app::{App, State},
    problem::Reply,
};
