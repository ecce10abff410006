//! Sign users in to Keystead with a QR code, then read and write their files.
