//! Pubky's hierarchical encryption keys, which the action `e` hands to an app.

use hkdf::Hkdf;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::{ParseError, Secret, SecretText, StoragePath};

const CONTEXT: &[u8] = b"pubky/hierarchical-keys/v1/";

/// The key of a file or folder. A folder's key yields the key of all below it, for ever: revoking a
/// grant does not take it back. Serialising it reveals it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "KeyText", into = "KeyText")]
pub struct EncryptionKey {
    scope: StoragePath,
    secret: Secret,
}

impl EncryptionKey {
    /// The key of `/`, from the seed of the user's root key.
    pub fn root(seed: &Secret) -> Self {
        Self {
            scope: StoragePath::root(),
            secret: expand(&Hkdf::new(None, seed.expose()), &[CONTEXT, b"root"]),
        }
    }

    /// The key of `path`, if this key's scope covers it.
    pub fn derive(&self, path: &StoragePath) -> Option<Self> {
        let below = path.as_str().strip_prefix(self.scope.as_str()).filter(|_| self.scope.covers(path))?;
        let secret = below.split_inclusive('/').fold(self.secret.clone(), |parent, step| {
            let (label, name) = match step.strip_suffix('/') {
                Some(folder) => ("directory", folder),
                None => ("file-content", step),
            };
            let parent = Hkdf::from_prk(parent.expose()).expect("a secret is as long as a SHA-256 hash");
            expand(&parent, &[CONTEXT, label.as_bytes(), &[0], name.as_bytes()])
        });
        Some(Self { scope: path.clone(), secret })
    }

    /// The file or folder that it belongs to.
    pub fn scope(&self) -> &StoragePath {
        &self.scope
    }

    /// The key itself.
    pub fn secret(&self) -> &Secret {
        &self.secret
    }
}

fn expand(parent: &Hkdf<Sha256>, info: &[&[u8]]) -> Secret {
    let mut key = Zeroizing::new([0; 32]);
    parent.expand_multi_info(info, &mut *key).expect("one block is within HKDF's limit");
    Secret::from_bytes(*key)
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct KeyText {
    scope: StoragePath,
    secret: SecretText,
}

impl TryFrom<KeyText> for EncryptionKey {
    type Error = ParseError;

    fn try_from(key: KeyText) -> Result<Self, ParseError> {
        Ok(Self { secret: key.secret.expose().parse()?, scope: key.scope })
    }
}

impl From<EncryptionKey> for KeyText {
    fn from(key: EncryptionKey) -> Self {
        Self { secret: key.secret.to_text(), scope: key.scope }
    }
}
