#![doc = include_str!("../README.md")]

mod app_key;
mod ask;
mod client;
mod discovery;
mod error;
#[cfg(fuzzing)]
pub mod fuzzing;
mod guard;
mod http;
mod pools;
mod qr;
mod relay;
mod retry;
mod saved;
pub mod service;
mod session;
mod sign_in;
pub mod signer;
mod storage;
mod tls;

pub use app_key::AppKey;
pub use bytes::Bytes;
pub use client::{Client, ClientBuilder};
pub use discovery::Discovery;
pub use error::{Error, ErrorKind, Result};
pub use keystead_protocol as protocol;
pub use keystead_protocol::{
    Capabilities, Homeserver, PublicKey, SecretKey, SecretText, ServerUrl, StoragePath, Timestamp,
    api::{Entry, Event, EventKind},
};
pub use qr::{Qr, Terminal};
pub use session::{ServiceToken, Session};
pub use sign_in::{PubkyLink, SignIn, SignInBuilder, SignInState, SignInStates};
pub use storage::{Download, EventQuery, Events, Listing, Put, ShareLink, Storage};
