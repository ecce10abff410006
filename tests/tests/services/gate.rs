//! The gate, called as a proxy, its page and apps call it. `tests/gate` puts the real ones in front of it.

mod authorizing;
mod fixtures;
mod forward_auth;
mod logins;
mod people;
mod support;
mod tokens;
