//! The file that holds the secret behind the signed headers.

use std::{
    fs::File,
    io::{ErrorKind, Read, Write},
    path::Path,
};

use anyhow::{Result, ensure};
use keystead_sdk::{SecretText, protocol::Secret};

const MAX_BYTES: u64 = 4096;

/// The secret at `path`, or a new one written there for its owner alone.
pub(crate) fn read_or_create(path: &Path) -> Result<SecretText> {
    let mut text = String::new();
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return create(path),
        file => file?.take(MAX_BYTES + 1).read_to_string(&mut text)?,
    };
    ensure!(text.len() as u64 <= MAX_BYTES, "it is larger than {MAX_BYTES} bytes");
    Ok(SecretText::new(text))
}

fn create(path: &Path) -> Result<SecretText> {
    let secret = Secret::generate().to_text();
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = options.write(true).create_new(true).open(path)?;
    writeln!(file, "{}", secret.expose())?;
    file.sync_all()?;
    tracing::info!(file = %path.display(), "made a new secret");
    Ok(secret)
}
