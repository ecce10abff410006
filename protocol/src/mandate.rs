//! Acting away from one's own homeserver: the user's mandate, and the homeserver's voucher for it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    CLOCK_WINDOW, Capabilities, DeviceCertificate, Digest, Domain, Grant, GrantId, GrantKind, GrantTerms,
    Homeserver, Operation, Proof, PublicKey, ServerUrl, SharedAccess, Signed, Timestamp, VerifyError,
    device::{CERTIFICATE, signed_for},
    error::expect_audience,
    signed::message,
};

/// The most services and other owners that one approval can name.
pub const MAX_MANDATES: usize = 8;

/// How long a member's session lasts: the most that a revocation at the member's own homeserver can
/// take to reach another one.
pub const VOUCHER_LIFE: Duration = CLOCK_WINDOW;

/// A user's statement that one homeserver hosts them and may vouch for one app towards one party.
///
/// Without it a homeserver could speak for any key at all.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mandate {
    /// The user.
    pub user: PublicKey,
    /// The user's homeserver.
    pub homeserver: Homeserver,
    /// The app's id.
    pub app: Domain,
    /// The app's key.
    pub client_key: PublicKey,
    /// Where the app may act.
    pub subject: MandateSubject,
    /// When it ends: with the app's grant.
    pub expires_at: Timestamp,
    /// Present if a device signs in place of the root key.
    pub device: Option<Signed<DeviceCertificate>>,
}

message!(Mandate, "mandate", "keystead/hosting-mandate");

/// Where a [`Mandate`] lets an app act.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MandateSubject {
    /// At a service, which gets JWTs with this audience.
    Service(Domain),
    /// In folders that another user shares.
    Folders(SharedAccess),
}

impl Signed<Mandate> {
    /// Checks that it goes back to its user's root key and has not expired.
    pub fn verify(&self, now: Timestamp) -> Result<&Mandate, VerifyError> {
        let mandate = self.unverified();
        if let Some(device) = signed_for(self, &mandate.user, mandate.device.as_ref(), now)? {
            expect_audience(device.homeserver == mandate.homeserver, CERTIFICATE)?;
            let capabilities = match &mandate.subject {
                MandateSubject::Service(_) => &Capabilities::default(),
                MandateSubject::Folders(shared) => &shared.capabilities,
            };
            device.check_grants("mandate", capabilities, mandate.expires_at)?;
        }
        mandate.expires_at.check_unexpired("mandate", now)?;
        Ok(mandate)
    }
}

/// A homeserver's word that the grant behind a mandate is live just now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Voucher {
    /// The mandate, which names the homeserver that signs this.
    pub mandate: Signed<Mandate>,
    /// The app's grant at that homeserver.
    pub grant: GrantId,
    /// When it was signed.
    pub issued_at: Timestamp,
}

message!(Voucher, "voucher", "keystead/member-voucher");

impl Signed<Voucher> {
    /// The subject of a proof that presents this voucher at `url`.
    ///
    /// An invite names only a URL, and any host can claim the true homeserver's key. With the URL in
    /// the proof, such a host gains nothing by passing the visit on.
    pub fn subject(&self, url: &ServerUrl) -> Digest {
        Digest::of(&[self.digest().as_bytes(), url.as_str().as_bytes()].concat())
    }

    /// The check at the owner's homeserver, `audience`. The grant holds what the member approved; the
    /// homeserver must still cut that down to the member's role.
    pub fn verify(
        &self,
        proof: &Signed<Proof>,
        audience: &Homeserver,
        now: Timestamp,
    ) -> Result<Grant, VerifyError> {
        let mandate = self.unverified().mandate.verify(now)?;
        let voucher = self.signed_by(&mandate.homeserver.key)?;
        let MandateSubject::Folders(shared) = &mandate.subject else {
            return Err(VerifyError::WrongAudience { what: "mandate" });
        };
        voucher.issued_at.check_fresh("voucher", now)?;
        let expires_at = voucher.issued_at.min(now).plus(VOUCHER_LIFE).min(mandate.expires_at);
        expires_at.check_unexpired("voucher", now)?;
        let nonce = proof.verify(
            &mandate.client_key,
            &audience.key,
            Operation::Visit,
            &self.subject(&audience.url),
            now,
        )?;
        let credential = voucher.mandate.digest();
        Ok(Grant(GrantTerms {
            owner: shared.owner,
            actor: mandate.user,
            id: GrantId::of(&credential),
            kind: GrantKind::Member,
            app: mandate.app.to_string(),
            capabilities: shared.capabilities.clone(),
            manage: false,
            client_key: Some(mandate.client_key),
            credential,
            issued_at: voucher.issued_at,
            expires_at,
            device: None,
            mandates: Vec::new(),
            vouched_by: Some((mandate.homeserver.key, voucher.grant.clone())),
            is_authenticators_own: false,
            nonce,
        }))
    }
}
