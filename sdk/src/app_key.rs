//! The key with which an app's back end signs its requests.

use std::fmt::Display;

use keystead_protocol::{
    Manifest, ManifestKey, PublicKey, Request, RequestKind, SecretKey, SecretText, SignError, Signature,
    Signer,
};
use serde::{Deserialize, Serialize};

use crate::{
    Error, Result,
    saved::{self, Seed},
};

/// An app's signing key. It belongs on the app's server, never in a page or a program that users hold.
/// Give each domain a key of its own: a key vouches for every domain whose manifest lists it.
///
/// Prompts say "issued by" the app's domain once that serves the [manifest](Self::manifest) as JSON at
/// `/.well-known/keystead.json`, and sign-ins are [signed](crate::SignInBuilder::start_signed).
#[derive(Clone, Debug)]
pub struct AppKey(SecretKey);

#[derive(Serialize, Deserialize)]
struct Record {
    key: Seed,
}

impl AppKey {
    /// A fresh key.
    pub fn generate() -> Self {
        Self(SecretKey::generate())
    }

    /// The key as one line of text, unencrypted.
    pub fn save(&self) -> SecretText {
        saved::encode("app-key", &Record { key: Seed(self.0.seed()) })
    }

    /// Reads what [`Self::save`] wrote.
    pub fn restore(saved: &str) -> Result<Self> {
        saved::decode("app-key", saved).map(|Record { key }| Self(key.key()))
    }

    /// The public half, which the manifest lists.
    pub fn public_key(&self) -> PublicKey {
        self.0.public_key()
    }

    /// A manifest that lists this key, for an app that asks for at most `capabilities` through `relay`.
    pub fn manifest(&self, name: &str, capabilities: impl Display, relay: impl Display) -> Result<Manifest> {
        let mut manifest = Manifest::default();
        manifest.name = name.to_owned();
        manifest.keys = vec![ManifestKey::new(self.public_key())];
        manifest.capabilities = capabilities.to_string().parse()?;
        manifest.relays = vec![relay.to_string().parse()?];
        Ok(manifest)
    }

    /// Signs a link that the app's front end [sent](crate::SignInBuilder::start_signed_remotely), unless it
    /// goes beyond `manifest`.
    pub fn sign_link(&self, link: &str, manifest: &Manifest) -> Result<String> {
        let mut request: Request = link.parse()?;
        // A manifest says nothing of devices, and the prompt must never lend one the app's name.
        if request.kind == RequestKind::Device {
            return Err(Error::invalid_input("an app does not sign a device's link"));
        }
        request.sign(self)?;
        manifest.verify(&request).map_err(Error::invalid_input)?;
        Ok(request.to_link()?)
    }
}

impl Signer for AppKey {
    fn public_key(&self) -> PublicKey {
        self.public_key()
    }

    fn sign(&self, message: &[u8]) -> Result<Signature, SignError> {
        self.0.sign(message)
    }
}
