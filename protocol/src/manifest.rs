//! An app's manifest, which ties signed requests to the app's domain.

use serde::{Deserialize, Serialize};

use crate::{
    Capabilities, Domain, ParseError, PublicKey, Request, ServerUrl, VerifyError, error::expect_within, text,
};

/// Where an app's domain serves its [`Manifest`].
pub const MANIFEST_PATH: &str = "/.well-known/keystead.json";

/// What an app publishes about itself. Its texts are the app's own words.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Manifest {
    /// The app's name.
    pub name: String,
    /// The keys that sign, or once signed, its requests.
    pub keys: Vec<ManifestKey>,
    /// The most that it will ever ask for in the user's storage.
    pub capabilities: Capabilities,
    /// The inbox URLs that its requests use.
    pub relays: Vec<ServerUrl>,
    /// Plain descriptions of parts of what it asks for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub permission_sets: Vec<PermissionSet>,
    /// The services that it may ask to call as the user.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub services: Vec<Domain>,
    /// The most that it will ever ask for in other people's shared folders.
    #[serde(default, skip_serializing_if = "Capabilities::is_empty")]
    pub shared: Capabilities,
}

/// One of an app's signing keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ManifestKey {
    /// The key.
    pub key: PublicKey,
    /// Whether the app has stopped using it.
    #[serde(default)]
    pub retired: bool,
}

impl ManifestKey {
    /// A current key.
    pub fn new(key: PublicKey) -> Self {
        Self { key, retired: false }
    }
}

/// Capabilities with a name and a plain description.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PermissionSet {
    /// A short name.
    pub name: String,
    /// What the app does with them.
    pub description: String,
    /// The capabilities.
    pub capabilities: Capabilities,
}

impl PermissionSet {
    /// A described set of capabilities.
    pub fn new(name: impl Into<String>, description: impl Into<String>, capabilities: Capabilities) -> Self {
        Self { name: name.into(), description: description.into(), capabilities }
    }
}

/// What a manifest says of a request's signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// A current key signed it.
    Current,
    /// A retired key signed it.
    Retired,
    /// It is not signed.
    Unsigned,
}

impl Manifest {
    /// Reads a manifest. Unknown members and a byte-order mark are ignored.
    pub fn from_json(json: &[u8]) -> Result<Self, ParseError> {
        let json = std::str::from_utf8(json).map_err(|_| ParseError::new("manifest", "it is not UTF-8"))?;
        // The blank lines before it stay, so that a fault's line number is that in the file.
        let content = text::trim(json);
        let json = "\n".repeat(json[..json.find(content).unwrap_or(0)].matches('\n').count()) + content;
        let explain = |fault: serde_json::Error| {
            let line = json.lines().nth(fault.line().saturating_sub(1)).unwrap_or_default();
            let reason = match line.as_bytes().get(fault.column().saturating_sub(1)) {
                Some(b'/' | b'#') if fault.is_syntax() => {
                    format!("line {} has a comment, which JSON does not allow", fault.line())
                }
                _ => text::printable(&fault.to_string().chars().take(300).collect::<String>()),
            };
            ParseError::new("manifest", reason)
        };
        serde_json::from_str::<serde::de::IgnoredAny>(&json).map_err(explain)?;
        if !content.starts_with('{') {
            return Err(ParseError::new("manifest", "it is not a JSON object"));
        }
        serde_json::from_str(&json).map_err(explain)
    }

    /// Checks `request` against the manifest that `request.app` serves.
    pub fn verify(&self, request: &Request) -> Result<Standing, VerifyError> {
        let standing = match request.signer()? {
            None => Standing::Unsigned,
            Some(signer) => {
                match self.keys.iter().filter(|key| key.key == signer).map(|key| key.retired).max() {
                    None => return Err(VerifyError::UnlistedKey),
                    Some(true) => Standing::Retired,
                    Some(false) => Standing::Current,
                }
            }
        };
        const LIMIT: &str = "app's manifest";
        request.capabilities.check_within(&self.capabilities, "request", LIMIT)?;
        for access in &request.shared {
            access.capabilities.check_within(&self.shared, "request", LIMIT)?;
        }
        expect_within(
            request.services.iter().all(|name| self.services.contains(name)),
            "request",
            LIMIT,
            "a service",
        )?;
        expect_within(self.relays.contains(&request.relay), "request", LIMIT, "a relay")?;
        Ok(standing)
    }
}
