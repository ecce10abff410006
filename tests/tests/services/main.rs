//! Proving who you are to another service: sign-in only, service JWTs and the gate.

mod gate;
mod identify;
mod issuer;
mod key_cache;
mod refusals;
mod support;
mod tokens;
