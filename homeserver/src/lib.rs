//! Keystead's homeserver: accounts, grants, files and events.
