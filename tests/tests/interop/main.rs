//! Keystead with Pubky's clients, and Pubky's wire by hand. Nothing here leaves loopback.

#![allow(deprecated, reason = "Pubky's cookie flow is deprecated, and still in use")]

mod cookies;
mod discovery;
mod expectations;
mod grants;
mod mixed;
mod network;
mod republishing;
mod storage;
mod their_client;
mod websites;
mod wire;
