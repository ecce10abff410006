//! Device certificates: the root key lets one other key sign for it, within limits.

use serde::{Deserialize, Serialize};

use crate::{
    Capabilities, Digest, Domain, Homeserver, Message, PublicKey, Request, RequestKind, Signed, Timestamp,
    VerifyError,
    error::{expect_match, expect_within},
    signed::message,
};

pub(crate) const CERTIFICATE: &str = DeviceCertificate::NAME;

/// What a device may approve for a user. It holds no certificate itself, so chains cannot form.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceCertificate {
    /// The root key, which signs this.
    pub user: PublicKey,
    /// The device's key.
    pub device: PublicKey,
    /// The device's host name, for lists.
    pub name: Domain,
    /// The one homeserver that accepts the device, and knows whether it is revoked.
    pub homeserver: Homeserver,
    /// The most that it can grant.
    pub capabilities: Capabilities,
    /// Whether it may manage the account.
    pub manage: bool,
    /// When it was signed.
    pub issued_at: Timestamp,
    /// When it ends, along with all that the device granted.
    pub expires_at: Timestamp,
}

message!(DeviceCertificate, "device certificate", "keystead/device-certificate");

impl Signed<DeviceCertificate> {
    /// Checks that `user` signed it for another key, and that it has not expired.
    pub fn verify(&self, user: &PublicKey, now: Timestamp) -> Result<&DeviceCertificate, VerifyError> {
        let certificate = self.signed_by(user)?;
        expect_match(certificate.user == *user, CERTIFICATE, "user")?;
        expect_match(certificate.device != *user, CERTIFICATE, "device")?;
        certificate.expires_at.check_unexpired(CERTIFICATE, now)?;
        Ok(certificate)
    }

    /// The joining device's check: the certificate is valid, and is for the key in its own `request`.
    ///
    /// Unless the request pins an account, an onlooker's certificate passes too, so show whose it is.
    pub fn verify_answers(
        &self,
        request: &Request,
        now: Timestamp,
    ) -> Result<&DeviceCertificate, VerifyError> {
        let certificate = self.verify(&self.unverified().user, now)?;
        expect_match(request.kind == RequestKind::Device, CERTIFICATE, "request")?;
        expect_match(certificate.device == request.client_key, CERTIFICATE, "device")?;
        expect_match(request.user.is_none_or(|pinned| pinned == certificate.user), CERTIFICATE, "account")?;
        Ok(certificate)
    }
}

impl DeviceCertificate {
    pub(crate) fn check_grants(
        &self,
        what: &'static str,
        capabilities: &Capabilities,
        expires_at: Timestamp,
    ) -> Result<(), VerifyError> {
        capabilities.check_within(&self.capabilities, what, CERTIFICATE)?;
        expect_within(expires_at <= self.expires_at, what, CERTIFICATE, "a lifetime")
    }
}

/// Checks that `message` was signed by `user`, or by the device that `user` certified.
pub(crate) fn signed_for<'a, T: Message>(
    message: &Signed<T>,
    user: &PublicKey,
    device: Option<&'a Signed<DeviceCertificate>>,
    now: Timestamp,
) -> Result<Option<&'a DeviceCertificate>, VerifyError> {
    let certificate = device.map(|device| device.verify(user, now)).transpose()?;
    message.signed_by(certificate.map_or(user, |certificate| &certificate.device))?;
    Ok(certificate)
}

/// A homeserver's word on whether a device may still sign for its user.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceStatus {
    /// The digest of the certificate asked about.
    pub certificate: Digest,
    /// The asker's random challenge, so that an old answer cannot be replayed.
    pub challenge: Digest,
    /// False if the device is revoked, or the account is gone or disabled.
    pub active: bool,
}

message!(DeviceStatus, "device status", "keystead/device-status");

impl Signed<DeviceStatus> {
    /// Whether the certificate's own homeserver, answering `challenge`, calls the device active.
    pub fn verify(
        &self,
        certificate: &Signed<DeviceCertificate>,
        challenge: &Digest,
    ) -> Result<bool, VerifyError> {
        let status = self.signed_by(&certificate.unverified().homeserver.key)?;
        expect_match(status.certificate == certificate.digest(), DeviceStatus::NAME, "certificate")?;
        expect_match(status.challenge == *challenge, DeviceStatus::NAME, "challenge")?;
        Ok(status.active)
    }
}
