//! The edge, driven through real sockets.

mod config;
mod limits;
mod rates;
mod replies;
mod support;
