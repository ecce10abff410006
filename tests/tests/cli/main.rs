//! The `keystead` command against real servers, as a script and as a person at a terminal.

#![cfg(unix)]

mod approving;
mod consent;
mod copying;
mod devices;
mod files;
mod identities;
mod keys;
mod manifests;
mod manual;
mod mistakes;
mod moving;
mod portability;
mod pubky_links;
mod sharing;
mod ssh_agent;
mod support;
mod transfers;
mod webdav;
mod window;
