//! Keystead's command-line authenticator.
