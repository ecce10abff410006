//! The user's side: opening an account, answering links, and managing what was granted.
//!
//! ```no_run
//! use keystead_sdk::{Client, SecretKey, signer::Authenticator};
//!
//! # async fn run(link: &str) -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new();
//! let mut user = Authenticator::new(&client, SecretKey::generate());
//! user.sign_up(client.homeserver("https://home.example").await?, None).await?;
//!
//! let review = user.review(link).await?;
//! println!("It asks for {}", review.terms().capabilities);
//! review.approve().await?;
//! # Ok(()) }
//! ```

mod answer;
mod device;
mod error;
mod issuer;
mod link;
mod manager;
pub(crate) mod manifest_cache;
mod review;
mod signup;
mod ssh_agent;
mod terms;

use std::{fmt, path::PathBuf, sync::Arc, time::Duration};

use keystead_protocol::{
    AuthToken, Capabilities, DeviceCertificate, Digest, Domain, Homeserver, Mandate, MandateSubject, Message,
    PublicKey, Secret, SecretKey, Signed, Signer, Timestamp, pubky::SignedGrant,
};

pub use self::{
    answer::{Answered, Delivery, deny},
    device::{DeviceJoin, JoinedDevice},
    error::SignerError,
    issuer::Issuer,
    link::Link,
    manager::Manager,
    review::Review,
    signup::Account,
    ssh_agent::{SshAgentKey, answer_as_ssh_agent},
    terms::Terms,
};
use self::{error::Result, manifest_cache::ManifestCache};
use crate::{Client, Session, guard::Reach, http::Server, retry::Patience};

/// The app id of the grants that an authenticator makes for itself.
const OWN_APP: &str = "keystead.cli";

/// A user's root key, or one of their devices, with the homeserver that it addresses tokens to.
#[derive(Clone)]
pub struct Authenticator {
    client: Client,
    signer: Arc<dyn Signer>,
    /// Pubky's encryption keys come from the seed, which not every signer gives out.
    seed: Option<Secret>,
    certificate: Option<Signed<DeviceCertificate>>,
    home: Option<Homeserver>,
    manifests: Option<ManifestCache>,
}

impl Authenticator {
    /// The longest life of a session of its own: within the day that a homeserver allows, even if the
    /// clocks differ.
    pub const LONGEST_SESSION: Duration = Duration::from_secs(23 * 3600);

    /// An authenticator with the root key in memory.
    pub fn new(client: &Client, root: SecretKey) -> Self {
        Self { seed: Some(root.seed()), ..Self::with_signer(client, root) }
    }

    /// An authenticator whose root key is kept elsewhere, such as in [`ssh-agent`](SshAgentKey).
    pub fn with_signer(client: &Client, root: impl Signer + 'static) -> Self {
        let (client, signer) = (client.clone(), Arc::new(root));
        Self { client, signer, seed: None, certificate: None, home: None, manifests: None }
    }

    /// An authenticator that signs with a device's `key`, within its `certificate`.
    pub fn for_device(
        client: &Client,
        key: impl Signer + 'static,
        certificate: Signed<DeviceCertificate>,
    ) -> Self {
        let home = Some(certificate.unverified().homeserver.clone());
        Self { certificate: Some(certificate), home, ..Self::with_signer(client, key) }
    }

    /// Names the homeserver that an earlier [`sign_up`](Self::sign_up) recorded. It must come from the
    /// authenticator's own storage, never from a link. A device keeps the one in its certificate.
    #[must_use]
    pub fn at(mut self, home: Homeserver) -> Self {
        if self.certificate.is_none() {
            self.home = Some(home);
        }
        self
    }

    /// Keeps apps' manifests in `folder`, for as long as their sites allow and 30 days at most.
    #[must_use]
    pub fn cache_manifests_in(mut self, folder: impl Into<PathBuf>) -> Self {
        self.manifests = Some(ManifestCache(folder.into()));
        self
    }

    /// The account that it signs for.
    pub fn user(&self) -> PublicKey {
        self.device().map_or_else(|| self.signer.public_key(), |device| device.user)
    }

    /// The account's homeserver.
    pub fn home(&self) -> Option<&Homeserver> {
        self.home.as_ref()
    }

    /// What it may do, if it is a device and not the root key.
    pub fn device(&self) -> Option<&DeviceCertificate> {
        self.certificate.as_ref().map(Signed::unverified)
    }

    /// Whether the homeserver is a Pubky one, which lacks all but files and grants.
    pub async fn is_at_pubky(&self) -> Result<bool> {
        Ok(!self.server()?.is_native().await?)
    }

    /// The account's WebDAV address, unless its homeserver serves none.
    pub async fn webdav_url(&self) -> Result<Option<String>> {
        let server = self.server()?;
        let url = server.url().join(&format!("/dav/{}/", self.user()));
        Ok(server.has_feature("webdav").await?.then(|| url.into()))
    }

    /// A session of the authenticator's own, for less than a day. Sign out when done.
    pub async fn sign_in(&self, capabilities: Capabilities) -> Result<Session> {
        self.sign_in_on(&Terms::new(capabilities, Self::LONGEST_SESSION)).await
    }

    /// Like [`Self::sign_in`], with services, shared folders or a shorter life.
    pub async fn sign_in_on(&self, terms: &Terms) -> Result<Session> {
        if terms.lifetime > Self::LONGEST_SESSION {
            return Err(SignerError::Unsupported("an authenticator's own session lasts 23 hours at most"));
        }
        let (server, key) = (self.server()?, SecretKey::generate());
        if !server.is_native().await? {
            return self.sign_in_at_pubky(&server, terms, &key).await;
        }
        // A link's hash is never that of no bytes, so no app can pass for the authenticator itself.
        let token = self.token(terms, &OWN_APP.parse()?, key.public_key(), Digest::of(&[]))?;
        Ok(Patience::BRIEF.run(|| Session::exchange(&server, &token, &key, None)).await?)
    }

    async fn sign_in_at_pubky(&self, server: &Server, terms: &Terms, key: &SecretKey) -> Result<Session> {
        self.require_root("use a Pubky homeserver")?;
        if !terms.services.is_empty() || !terms.shared.is_empty() {
            return Err(SignerError::Unsupported("a Pubky homeserver has no services or shared folders"));
        }
        // There, listing and revoking grants is a part of `/:rw`.
        let capabilities = if terms.manage { &Capabilities::root() } else { &terms.capabilities };
        let grant = SignedGrant::sign(
            &*self.signer,
            OWN_APP,
            key.public_key(),
            capabilities,
            self.now(),
            terms.lifetime,
        )?;
        Ok(Session::exchange_pubky_grant(server, self.require_home()?.key, &grant, key, Vec::new(), None)
            .await?)
    }

    fn token(
        &self,
        terms: &Terms,
        app: &Domain,
        client_key: PublicKey,
        request: Digest,
    ) -> Result<Signed<AuthToken>> {
        let (home, issued_at) = (self.require_home()?, self.client.now());
        let mut expires_at = issued_at.plus(terms.lifetime);
        if let Some(device) = self.live_device()? {
            terms.check_within(device)?;
            expires_at = expires_at.min(device.expires_at);
        }
        let services = terms.services.iter().cloned().map(MandateSubject::Service);
        let mandates =
            services.chain(terms.shared.iter().cloned().map(MandateSubject::Folders)).map(|subject| {
                self.sign(Mandate {
                    user: self.user(),
                    homeserver: home.clone(),
                    app: app.clone(),
                    client_key,
                    subject,
                    expires_at,
                    device: self.certificate.clone(),
                })
            });
        self.sign(AuthToken {
            issued_at,
            user: self.user(),
            capabilities: terms.capabilities.clone(),
            app: app.clone(),
            client_key,
            audience: home.key,
            grant_expires_at: expires_at,
            request,
            manage: terms.manage,
            mandates: mandates.collect::<Result<_>>()?,
            device: self.certificate.clone(),
        })
    }

    fn sign<T: Message>(&self, body: T) -> Result<Signed<T>> {
        Ok(Signed::sign(body, &*self.signer)?)
    }

    fn now(&self) -> Timestamp {
        self.client.now()
    }

    fn require_home(&self) -> Result<&Homeserver> {
        self.home().ok_or(SignerError::NoHomeserver)
    }

    fn require_root(&self, deed: &'static str) -> Result<()> {
        self.device().map_or(Ok(()), |_| Err(SignerError::RootOnly(deed)))
    }

    /// The certificate, if this is a device; an error if that has expired.
    fn live_device(&self) -> Result<Option<&DeviceCertificate>> {
        match self.device() {
            Some(device) if device.expires_at <= self.now() => {
                Err(SignerError::DeviceExpired(device.expires_at))
            }
            device => Ok(device),
        }
    }

    fn server(&self) -> Result<Server> {
        Ok(self.client.server(&self.require_home()?.url, Reach::Chosen))
    }
}

/// How far a link's URLs may lead for a user whose homeserver is `home`.
fn reach_from(client: &Client, home: Option<&Homeserver>) -> Reach {
    home.map_or(Reach::Public, |home| Reach::beside(&home.url)).max(client.discovery_reach())
}

impl fmt::Debug for Authenticator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Authenticator")
            .field("user", &self.user())
            .field("home", &self.home)
            .finish_non_exhaustive()
    }
}
