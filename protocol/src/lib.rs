//! Keystead's keys, capabilities, links and signed messages, and their checks.
