//! The relay, driven through real sockets and its real binary.

mod headers;
mod inboxes;
mod limits;
mod links;
#[cfg(unix)]
mod process;
mod support;
