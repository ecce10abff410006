//! The file that holds the secret behind the signed headers.

use std::{
    io::{ErrorKind, Write},
    path::Path,
};

use anyhow::Result;
use keystead_edge::files;
use keystead_sdk::{SecretText, protocol::Secret};

/// The secret at `path`, or a new one written there for its owner alone.
pub(crate) fn read_or_create(path: &Path) -> Result<SecretText> {
    match files::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => create(path),
        bytes => Ok(SecretText::new(String::from_utf8(bytes?)?)),
    }
}

fn create(path: &Path) -> Result<SecretText> {
    let secret = Secret::generate().to_text();
    let mut file = files::private().create_new(true).open(path)?;
    writeln!(file, "{}", secret.expose())?;
    file.sync_all()?;
    tracing::info!(file = %path.display(), "made a new secret");
    Ok(secret)
}
