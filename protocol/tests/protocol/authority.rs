//! Whatever a device signs, it passes exactly when it stays within what the root signed.

use std::time::Duration;

use keystead_protocol::*;
use proptest::prelude::*;

use crate::{
    capabilities::{lists, model},
    support::{key, seeded, usual},
};

const NOW: Timestamp = Timestamp::from_secs(1_800_000_000);

#[derive(Clone, Debug)]
struct Terms {
    capabilities: Capabilities,
    manage: bool,
    end: Timestamp,
    homeserver: &'static str,
}

fn terms() -> impl Strategy<Value = Terms> {
    let homeserver = prop_oneof![9 => Just("homeserver"), 1 => Just("stranger")];
    (lists(), any::<bool>(), 0..8u64, homeserver).prop_map(|(capabilities, manage, life, homeserver)| Terms {
        capabilities,
        manage,
        end: NOW.plus(Duration::from_secs(life)),
        homeserver,
    })
}

/// What the root signs and what the device claims. Half of the claims are cut down to fit.
fn root_and_claim() -> impl Strategy<Value = (Terms, Terms)> {
    (terms(), terms(), any::<bool>()).prop_map(|(root, mut claim, fit)| {
        if fit {
            claim.capabilities = claim.capabilities.intersection(&root.capabilities).unwrap();
        }
        (root, claim)
    })
}

impl Terms {
    fn home(&self) -> Homeserver {
        Homeserver { key: key(self.homeserver).public_key(), url: "https://example.com".parse().unwrap() }
    }

    fn certificate(&self, signer: &str) -> Signed<DeviceCertificate> {
        let certificate = DeviceCertificate {
            homeserver: self.home(),
            capabilities: self.capabilities.clone(),
            manage: self.manage,
            expires_at: self.end,
            ..usual("certificate")
        };
        Signed::new(certificate, &key(signer))
    }

    fn mandate(&self, certificate: Signed<DeviceCertificate>) -> Signed<Mandate> {
        let shared =
            SharedAccess { owner: key("owner").public_key(), capabilities: self.capabilities.clone() };
        let mandate = Mandate {
            homeserver: self.home(),
            subject: MandateSubject::Folders(shared),
            expires_at: self.end,
            device: Some(certificate),
            ..usual("mandate")
        };
        Signed::new(mandate, &key("device"))
    }

    fn exchange(
        &self,
        certificate: Signed<DeviceCertificate>,
        mandates: Vec<Signed<Mandate>>,
    ) -> Option<Grant> {
        let audience = self.home().key;
        let token = AuthToken {
            capabilities: self.capabilities.clone(),
            manage: self.manage,
            grant_expires_at: self.end,
            audience,
            device: Some(certificate),
            mandates,
            ..usual("exchange")
        };
        let token = Signed::new(token, &key("device"));
        token.verify(&proof(audience, Operation::Exchange, token.digest()), &audience, NOW).ok()
    }

    fn is_live_and_within(&self, root: &Self) -> bool {
        model(&self.capabilities).is_subset(&model(&root.capabilities))
            && self.homeserver == root.homeserver
            && NOW < self.end
            && self.end <= root.end
    }
}

fn proof(audience: PublicKey, operation: Operation, subject: Digest) -> Signed<Proof> {
    Signed::new(Proof::new(audience, operation, subject, NOW), &key("client"))
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_token_gives_no_more_than_the_root_signed((root, claim) in root_and_claim()) {
        let grant = claim.exchange(root.certificate("user"), Vec::new());
        prop_assert_eq!(grant.is_some(), claim.is_live_and_within(&root) && (root.manage || !claim.manage));
        if let Some(grant) = grant {
            prop_assert_eq!(&grant.capabilities, &claim.capabilities);
            prop_assert_eq!((grant.manage, grant.expires_at), (claim.manage, claim.end));
            prop_assert_eq!(grant.device.as_ref().map(|device| device.device), Some(key("device").public_key()));
        }
    }

    #[test]
    fn a_mandate_gives_no_more_than_the_root_signed((root, claim) in root_and_claim()) {
        let certificate = root.certificate("user");
        let mandate = claim.mandate(certificate.clone());
        let carrier = Terms { capabilities: Capabilities::default(), manage: false, ..claim.clone() };
        let carried = carrier.exchange(certificate, vec![mandate.clone()]);
        prop_assert_eq!(carried.is_some(), claim.is_live_and_within(&root));

        let voucher = Signed::new(Voucher { mandate, ..usual("voucher") }, &key(claim.homeserver));
        let url = "https://owner.example.com".parse().unwrap();
        let audience = keystead_protocol::Homeserver { key: key("owner").public_key(), url };
        let proof = proof(audience.key, Operation::Visit, voucher.subject(&audience.url));
        let grant = voucher.verify(&proof, &audience, NOW);
        prop_assert_eq!(grant.is_ok(), claim.is_live_and_within(&root));
        if let Ok(grant) = grant {
            prop_assert_eq!(&grant.capabilities, &claim.capabilities);
            prop_assert_eq!((grant.manage, grant.expires_at), (false, claim.end));
        }
    }

    #[test]
    fn a_device_cannot_certify_itself(claim in terms()) {
        prop_assert!(claim.exchange(claim.certificate("device"), Vec::new()).is_none());
        prop_assert!(claim.mandate(claim.certificate("device")).verify(NOW).is_err());
    }
}
