//! What an approval gives, and the rule that it can only shrink.

use std::time::Duration;

use keystead_protocol::{Capabilities, DeviceCertificate, Domain, SharedAccess};

use super::{SignerError, error::Result};

const DAY: u64 = 86_400;

/// Exactly what is signed, for an app, a device or the authenticator itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Terms {
    /// What may be done in the user's storage.
    pub capabilities: Capabilities,
    /// The services that the app may call as the user.
    pub services: Vec<Domain>,
    /// What the app may do in folders that others share with the user.
    pub shared: Vec<SharedAccess>,
    /// How long it lasts from the moment of approval.
    pub lifetime: Duration,
    /// Whether it may manage the account. An app never may.
    pub manage: bool,
}

impl Terms {
    pub(super) const GRANT_LIFE: Duration = Duration::from_secs(90 * DAY);
    pub(super) const DEVICE_LIFE: Duration = Duration::from_secs(365 * DAY);

    /// Terms with no services, shared folders or managing.
    pub fn new(capabilities: Capabilities, lifetime: Duration) -> Self {
        Self { capabilities, services: Vec::new(), shared: Vec::new(), lifetime, manage: false }
    }

    /// Keeps only what `limit` allows, in the user's storage and in shared folders alike.
    pub(super) fn narrow(&mut self, limit: &Capabilities) -> Result<()> {
        for wanted in limit {
            let alone = Capabilities::from(wanted.clone());
            if self.lists().all(|asked| alone.first_beyond(asked).is_some()) {
                return Err(SignerError::BeyondRequest(wanted.clone()));
            }
        }
        let mut shared = Vec::new();
        for SharedAccess { owner, capabilities } in &self.shared {
            let capabilities = limit.intersection(capabilities)?;
            shared.extend((!capabilities.is_empty()).then_some(SharedAccess { owner: *owner, capabilities }));
        }
        (self.capabilities, self.shared) = (limit.intersection(&self.capabilities)?, shared);
        Ok(())
    }

    /// Checks that a device with `certificate` can give all of this.
    pub(super) fn check_within(&self, certificate: &DeviceCertificate) -> Result<()> {
        match self.lists().find_map(|list| list.first_beyond(&certificate.capabilities)) {
            Some(wanted) => Err(SignerError::BeyondCertificate {
                wanted: wanted.clone(),
                held: certificate.capabilities.clone(),
            }),
            None => Ok(()),
        }
    }

    fn lists(&self) -> impl Iterator<Item = &Capabilities> {
        self.shared.iter().map(|access| &access.capabilities).chain([&self.capabilities])
    }
}

#[cfg(test)]
mod tests {
    use keystead_protocol::PublicKey;

    use super::*;

    #[test]
    fn narrowing_reaches_shared_folders_and_never_widens() {
        let mut terms = Terms::new("/pub/a/:rw".parse().unwrap(), Terms::GRANT_LIFE);
        let owner = PublicKey::from_bytes([1; 32]);
        terms.shared.push(SharedAccess { owner, capabilities: "/priv/team/:rw".parse().unwrap() });
        let asked = terms.clone();
        for wider in ["/pub/:r", "/pub/ab/:r", "/pub/a/:rwe", "/pub/a/:r,/priv/:r"] {
            assert!(terms.narrow(&wider.parse().unwrap()).is_err(), "{wider}");
            assert_eq!(terms, asked);
        }
        terms.narrow(&"/pub/a/b/:w,/priv/team/:r".parse().unwrap()).unwrap();
        assert_eq!(terms.capabilities.to_string(), "/pub/a/b/:w");
        assert_eq!(terms.shared[0].capabilities.to_string(), "/priv/team/:r");
        terms.narrow(&"/pub/a/b/:w".parse().unwrap()).unwrap();
        assert_eq!(terms.shared, []);
    }
}
