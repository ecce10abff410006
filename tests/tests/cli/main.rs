//! The `keystead` command against real servers, as a script and as a person at a terminal.

#![cfg(unix)]

mod approving;
mod consent;
mod devices;
mod files;
mod identities;
mod manifests;
mod portability;
mod pubky_links;
mod sharing;
mod ssh_agent;
mod support;
