//! Keystead's relay: short-lived inboxes with long polling.
