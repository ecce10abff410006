//! The edge, driven through real sockets.

mod config;
mod limits;
mod rates;
mod replies;
mod secure;
mod streams;
mod support;
