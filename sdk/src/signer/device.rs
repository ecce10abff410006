//! Becoming a device, and a device's standing at its homeserver.

use std::fmt;

use keystead_protocol::{
    Capabilities, DeviceCertificate, Digest, Domain, PublicKey, RequestKind, SecretKey, ServerUrl, Signed,
    Verdict,
    api::{DeviceRequest, DeviceStatusReply, DeviceStatusRequest},
    random,
};

use super::{Authenticator, error::Result, signup::check_claim};
use crate::{
    Client, Error, ErrorKind,
    ask::Ask,
    guard::Reach,
    http::{Method, Server},
};

/// A machine's request to become one of a user's devices.
#[derive(Debug)]
#[must_use = "nothing happens until its link is shown and it is waited for"]
pub struct DeviceJoin(Ask);

/// A device's key with the certificate that it was given.
#[derive(Debug)]
#[non_exhaustive]
pub struct JoinedDevice {
    /// The key, for [`Authenticator::for_device`].
    pub key: SecretKey,
    /// The certificate, whose signature has been checked.
    pub certificate: Signed<DeviceCertificate>,
}

impl DeviceJoin {
    /// A request, with a fresh key, by the machine called `name` to grant at most `capabilities`.
    pub fn new(client: &Client, relay: ServerUrl, name: Domain, capabilities: Capabilities) -> Self {
        let mut ask = Ask::new(client, relay, name, capabilities);
        ask.request.kind = RequestKind::Device;
        Self(ask)
    }

    /// Takes a certificate only from `user`. Otherwise anyone who sees the link can answer with theirs.
    pub fn only_for(mut self, user: PublicKey) -> Self {
        self.0.request.user = Some(user);
        self
    }

    /// The link, for the machine with the root key.
    pub fn link(&self) -> Result<String> {
        Ok(self.0.request.to_link()?)
    }

    /// The short code that both screens show.
    pub fn code(&self) -> String {
        self.0.request.code()
    }

    /// Waits for the certificate and hands it to `keep`, which checks whose it is and stores it. The
    /// other machine hears of success only if `keep` succeeds.
    pub async fn wait<T, E: From<Error> + fmt::Display>(
        self,
        keep: impl AsyncFnOnce(JoinedDevice) -> Result<T, E>,
    ) -> Result<T, E> {
        let sealed = self.0.receive(|| {}).await?;
        let opened = self.open(&sealed).await;
        if opened.is_err() {
            self.0.finish(&sealed, &opened).await;
        }
        let kept = keep(opened?).await;
        self.0.finish(&sealed, &kept.as_ref().map_err(|fault| Error::new(ErrorKind::Refused, fault))).await;
        kept
    }

    async fn open(&self, sealed: &[u8]) -> Result<JoinedDevice, Error> {
        let Self(ask) = self;
        let Verdict::Certified(certificate) = ask.open(sealed)?.verdict else {
            return Err(Error::invalid_reply("the answer holds no device certificate"));
        };
        let home = &certificate.verify_answers(&ask.request, ask.client.now())?.homeserver;
        // From now on this URL is trusted as the device's own, though whoever answered chose it.
        let reach =
            if home.url.join("/inbox") == *ask.request.relay.as_url() { Reach::Chosen } else { ask.reach() };
        let server = ask.client.server(&home.url, reach);
        let info = server.info().await?;
        if info.public_key.is_none() {
            return Err(Error::invalid_reply(format!("{} is not a Keystead homeserver", home.url)));
        }
        check_claim(info, home, ask.client.now())?;
        Ok(JoinedDevice { key: ask.key.clone(), certificate })
    }
}

impl Authenticator {
    pub(super) async fn register_device(&self, certificate: &Signed<DeviceCertificate>) -> Result<()> {
        let manager = self.manage(Capabilities::default()).await?;
        let added = manager.post("/v1/devices", &DeviceRequest::new(certificate.clone())).await;
        let _ = manager.sign_out().await;
        Ok(added.map(drop)?)
    }

    /// Whether the homeserver still takes this device's word. The root key's it always takes.
    pub(super) async fn is_device_active(&self, server: &Server) -> Result<bool, Error> {
        let Some(certificate) = &self.certificate else { return Ok(true) };
        let request = DeviceStatusRequest::new(certificate.clone(), Digest::from_bytes(random()));
        let reply: DeviceStatusReply =
            server.call(Method::POST, "/v1/device-status").json(&request).send().await?.json().await?;
        Ok(reply.status.verify(certificate, &request.challenge)?)
    }
}
