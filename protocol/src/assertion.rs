//! Sign-in only: a user tells a service who they are, and grants nothing.

use serde::{Deserialize, Serialize};

use crate::{
    DeviceCertificate, Digest, Domain, PublicKey, Request, RequestKind, Signed, Timestamp, VerifyError,
    device::signed_for,
    error::{expect_audience, expect_match},
    signed::message,
};

const ASSERTION: &str = "assertion";

/// A user's answer to one service's challenge. No homeserver accepts it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Assertion {
    /// When it was signed.
    pub issued_at: Timestamp,
    /// The user.
    pub user: PublicKey,
    /// The service that asked.
    pub service: Domain,
    /// The service's challenge.
    pub challenge: String,
    /// The hash of the request that this answers.
    pub request: Digest,
    /// Present if a device signs in place of the root key.
    pub device: Option<Signed<DeviceCertificate>>,
}

message!(Assertion, "assertion", "keystead/identity-assertion");

impl Signed<Assertion> {
    /// Checks that it is a fresh answer to `request`. If it names a device, the caller must still get
    /// a [`DeviceStatus`](crate::DeviceStatus) from that certificate's homeserver.
    pub fn verify(&self, request: &Request, now: Timestamp) -> Result<&Assertion, VerifyError> {
        let assertion = self.unverified();
        signed_for(self, &assertion.user, assertion.device.as_ref(), now)?;
        expect_audience(assertion.service == request.app, ASSERTION)?;
        request.check_answered(RequestKind::Identity, ASSERTION, &assertion.request, &assertion.user)?;
        expect_match(request.challenge.as_ref() == Some(&assertion.challenge), ASSERTION, "challenge")?;
        assertion.issued_at.check_fresh(ASSERTION, now)?;
        Ok(assertion)
    }
}
