//! The file that holds the secret behind the signed headers.

use std::{
    io::{ErrorKind, Write},
    path::Path,
};

use anyhow::{Result, ensure};
use keystead_edge::files;
use keystead_sdk::{SecretText, protocol::Secret};

const MAX_BYTES: usize = 4096;

/// The secret at `path`, or a new one written there for its owner alone.
pub(crate) fn read_or_create(path: &Path) -> Result<SecretText> {
    let bytes = match files::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return create(path),
        bytes => bytes?,
    };
    ensure!(bytes.len() <= MAX_BYTES, "it is larger than {MAX_BYTES} bytes");
    Ok(SecretText::new(String::from_utf8(bytes)?))
}

fn create(path: &Path) -> Result<SecretText> {
    let secret = Secret::generate().to_text();
    let mut file = files::private().create_new(true).open(path)?;
    writeln!(file, "{}", secret.expose())?;
    file.sync_all()?;
    tracing::info!(file = %path.display(), "made a new secret");
    Ok(secret)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_too_large_for_a_secret_is_refused() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "x".repeat(4096)).unwrap();
        assert_eq!(read_or_create(file.path()).unwrap().expose().len(), 4096);
        std::fs::write(&file, "x".repeat(4097)).unwrap();
        assert_eq!(read_or_create(file.path()).unwrap_err().to_string(), "it is larger than 4096 bytes");
    }
}
