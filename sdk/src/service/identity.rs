//! A user who has proved who they are, and the device that they did it with.

use std::time::Duration;

use keystead_protocol::{
    Assertion, DeviceCertificate, Digest, PublicKey, SecretText, Signed,
    api::{DeviceStatusReply, DeviceStatusRequest},
    random,
};
use serde::{Deserialize, Serialize};

use crate::{Client, Error, ErrorKind, Result, guard::Reach, http::Method, retry::retry, saved};

// Anyone can make a certificate that names any server, so that server gets little time and room.
const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
const STATUS_TRIES: u32 = 2;
const MAX_STATUS_BYTES: usize = 4 << 10;

/// The result of an [`Identification`](super::Identification). It grants no access to anything.
#[derive(Clone, Debug)]
pub struct Identity {
    user: PublicKey,
    challenge: String,
    certificate: Option<Box<Signed<DeviceCertificate>>>,
    client: Client,
    reach: Reach,
}

#[derive(Serialize, Deserialize)]
struct Record {
    user: PublicKey,
    challenge: String,
    certificate: Option<Box<Signed<DeviceCertificate>>>,
    reach: Reach,
}

impl Client {
    /// Reads what [`Identity::save`] wrote. It proves nothing anew, so take it only from your own storage.
    pub fn restore_identity(&self, saved: &str) -> Result<Identity> {
        let Record { user, challenge, certificate, reach } = saved::decode("identity", saved)?;
        Ok(Identity { user, challenge, certificate, client: self.clone(), reach })
    }
}

impl Identity {
    /// The user of a verified `assertion`, once any device in it is known to be active.
    pub(super) async fn confirmed(client: &Client, reach: Reach, assertion: &Assertion) -> Result<Self> {
        let Assertion { user, challenge, device, .. } = assertion.clone();
        let identity =
            Self { user, challenge, certificate: device.map(Box::new), client: client.clone(), reach };
        identity.check_device().await.map(|()| identity)
    }

    /// The user's key, whichever device they used.
    pub fn user(&self) -> PublicKey {
        self.user
    }

    /// The challenge that the user signed.
    pub fn challenge(&self) -> &str {
        &self.challenge
    }

    /// The device that signed, unless the root key did.
    pub fn device(&self) -> Option<&DeviceCertificate> {
        self.certificate.as_deref().map(Signed::unverified)
    }

    /// One line of text, with which a service can go on [checking the device](Self::check_device) after a restart.
    pub fn save(&self) -> SecretText {
        let Self { user, challenge, certificate, reach, .. } = self.clone();
        saved::encode("identity", &Record { user, challenge, certificate, reach })
    }

    /// Asks the device's homeserver whether it may still sign. With no device, this succeeds at once.
    ///
    /// It was done at sign-in; repeat it during a long session. [`ErrorKind::SignedOut`] means no for good,
    /// and any other error that there was no trustworthy answer.
    pub async fn check_device(&self) -> Result<()> {
        let Some(certificate) = self.certificate.as_deref() else { return Ok(()) };
        let DeviceCertificate { name, expires_at, .. } = certificate.unverified();
        if self.client.now() >= *expires_at {
            return Err(Error::new(ErrorKind::SignedOut, format!("the device {name} has expired")));
        }
        match retry(STATUS_TRIES, || self.is_active(certificate)).await {
            Ok(true) => Ok(()),
            Ok(false) => Err(Error::new(
                ErrorKind::SignedOut,
                format!("the device {name} is revoked, or its account is closed"),
            )),
            Err(error) => {
                // An unsigned refusal must not pass for the signed "no" above.
                let kind = Some(error.kind()).filter(|kind| *kind != ErrorKind::SignedOut);
                let context = format!("could not learn whether the device {name} is revoked");
                Err(error.explained(kind.unwrap_or(ErrorKind::Refused), context))
            }
        }
    }

    async fn is_active(&self, certificate: &Signed<DeviceCertificate>) -> Result<bool> {
        let challenge = Digest::from_bytes(random());
        let home = self.client.server(&certificate.unverified().homeserver.url, self.reach);
        let call = home.call(Method::POST, "/v1/device-status").timeout(Some(STATUS_TIMEOUT));
        let reply = call.json(&DeviceStatusRequest::new(certificate.clone(), challenge)).send().await?;
        let (reply, _): (DeviceStatusReply, _) = reply.json_within(MAX_STATUS_BYTES).await?;
        Ok(reply.status.verify(certificate, &challenge)?)
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use keystead_protocol::{Homeserver, SecretKey, Timestamp};

    use super::*;

    #[tokio::test]
    async fn a_certificate_cannot_lead_a_public_service_to_its_own_loopback() {
        let (listener, root) = (TcpListener::bind("127.0.0.1:0").unwrap(), SecretKey::generate());
        let url = format!("https://{}", listener.local_addr().unwrap()).parse().unwrap();
        let (user, other) = (root.public_key(), SecretKey::generate().public_key());
        let certificate = DeviceCertificate {
            user,
            device: other,
            name: "laptop".parse().unwrap(),
            homeserver: Homeserver { key: other, url },
            capabilities: Default::default(),
            manage: false,
            issued_at: Timestamp::default(),
            expires_at: Timestamp::MAX,
        };
        let certificate = Some(Box::new(Signed::new(certificate, &root)));
        let identity = Identity {
            user,
            challenge: String::new(),
            certificate,
            client: Client::new(),
            reach: Reach::Public,
        };

        assert_eq!(identity.check_device().await.unwrap_err().kind(), ErrorKind::UnsafeUrl);
        listener.set_nonblocking(true).unwrap();
        assert!(listener.accept().is_err());
    }
}
