//! A link between being read and being answered.

use std::{future::pending, time::Duration};

use keystead_protocol::{
    Assertion, CLOCK_WINDOW, Capabilities, DeviceCertificate, Homeserver, Manifest, Request, RequestKind,
    SecretText, ServerUrl, Verdict,
    pubky::{AuthRequest, Form, SignupTarget},
};

use super::{
    Answered, Authenticator, Delivery, Issuer, Link, SignerError, Terms,
    answer::{Line, PubkyLine},
    error::Result,
    reach_from,
};
use crate::{ErrorKind, discovery::key_host, http::Server};

/// How long a prompt waits for a homeserver that it can do without. The app will retry by itself.
const HOMESERVER_PATIENCE: Duration = Duration::from_secs(5);

/// A link that may be answered. Show it to the user, narrow it if they wish, then approve or deny.
#[derive(Debug)]
#[must_use = "the app waits until this is approved or denied"]
pub struct Review {
    authenticator: Authenticator,
    link: Link,
    issuer: Issuer,
    manifest: Option<Manifest>,
    terms: Terms,
    offer: Option<Offer>,
}

/// A link's suggestion of a homeserver, for a user who has none.
#[derive(Debug)]
struct Offer {
    url: ServerUrl,
    invite: Option<SecretText>,
}

impl Authenticator {
    /// Checks `link`, finds out who made it, and tells the app that it was scanned. Nothing is granted.
    pub async fn review(&self, link: &str) -> Result<Review> {
        let link: Link = link.parse()?;
        link.check(self.now())?;
        let mut review = Review {
            authenticator: self.clone(),
            issuer: Issuer::Unverified("Pubky links are not signed".to_owned()),
            manifest: None,
            terms: Terms::new(Capabilities::default(), Terms::GRANT_LIFE),
            offer: None,
            link: link.clone(),
        };
        match &link {
            Link::Keystead(request) => review.open(request).await?,
            Link::Pubky(request) => review.open_pubky(request).await?,
            Link::PubkySignup(target) => review.open_signup(target)?,
        }
        Ok(review)
    }

    /// Spares the user an approval that the homeserver is known to refuse. Silence proves nothing.
    async fn check_homeserver_would_accept(&self) -> Result<()> {
        let Ok(server) = self.server() else { return Ok(()) };
        let check = async {
            if server.is_native().await.is_ok_and(|native| !native) {
                return Err(SignerError::Unsupported(
                    "your homeserver is a Pubky one, and takes only Pubky links",
                ));
            }
            self.check_clock(&server).await?;
            match self.is_device_active(&server).await {
                Ok(false) => Err(SignerError::DeviceRevoked),
                _ => Ok(()),
            }
        };
        tokio::time::timeout(HOMESERVER_PATIENCE, check).await.unwrap_or(Ok(()))
    }

    /// A proxy may have written the `Date`, so that only raises the doubt, and a sign-in settles it.
    async fn check_clock(&self, server: &Server) -> Result<()> {
        let now = self.now();
        if server.info_date().is_some_and(|date| date.since(now).max(now.since(date)) > CLOCK_WINDOW)
            && let Err(SignerError::Call(refusal)) = self.try_signing_in().await
            && refusal.code() == Some("clock_skew")
        {
            let context = format!("this machine's clock says {now}, so an approval would be refused");
            return Err(refusal.explained(ErrorKind::Refused, context).into());
        }
        Ok(())
    }
}

impl Review {
    async fn open(&mut self, request: &Request) -> Result<()> {
        let user = &self.authenticator.clone();
        if let Some(pinned) = request.user.filter(|pinned| *pinned != user.user()) {
            return Err(SignerError::OtherAccount(pinned));
        }
        self.terms.capabilities = request.capabilities.clone();
        (self.terms.services, self.terms.shared) = (request.services.clone(), request.shared.clone());
        if request.kind == RequestKind::Device {
            user.require_root("certify another device")?;
            if request.client_key == user.user() {
                return Err(SignerError::RootIsNoDevice);
            }
            self.terms.lifetime = Terms::DEVICE_LIFE;
        }
        if let Some(device) = user.live_device()? {
            self.terms.lifetime = self.terms.lifetime.min(device.expires_at.since(user.now()));
        }
        if self.link.grants_access() {
            let offer = request.signup_offer.clone();
            self.consider(offer.map(|offer| Offer { url: offer.homeserver, invite: offer.invite }))?;
        }
        let line = self.line(request);
        line.check_unanswered().await?;
        if self.link.grants_access() || user.device().is_some() {
            user.check_homeserver_would_accept().await?;
        }
        (self.issuer, self.manifest) = user.identify(request).await?;
        line.mark_scanned().await;
        Ok(())
    }

    async fn open_pubky(&mut self, request: &AuthRequest) -> Result<()> {
        self.authenticator.require_root("answer a Pubky link")?;
        self.terms.capabilities = request.capabilities.clone();
        self.consider(request.signup.as_ref().map(Offer::of).transpose()?)?;
        self.pubky_line(request).check_unanswered().await
    }

    fn open_signup(&mut self, target: &SignupTarget) -> Result<()> {
        self.authenticator.require_root("answer a Pubky link")?;
        if self.authenticator.home().is_some_and(|home| home.key != target.homeserver) {
            return Err(SignerError::Unsupported(
                "this identity already has a homeserver, which no link can change",
            ));
        }
        self.consider(Some(Offer::of(target)?))
    }

    /// A link never moves a user who has a homeserver.
    fn consider(&mut self, offer: Option<Offer>) -> Result<()> {
        if self.authenticator.home().is_none() {
            let offer = offer.ok_or(SignerError::NoHomeserver)?;
            if key_host(offer.url.as_url()).is_some() {
                self.authenticator.client.resolver()?;
            }
            self.offer = Some(offer);
        }
        Ok(())
    }

    /// The link. All of its text is other people's.
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// Who made the link, as far as can be told.
    pub fn issuer(&self) -> &Issuer {
        &self.issuer
    }

    /// The manifest that vouches for the link. Its texts are the app's own words.
    pub fn manifest(&self) -> Option<&Manifest> {
        self.manifest.as_ref()
    }

    /// What an approval would give. At first, all that was asked for: for 90 days, or a year for a device.
    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    /// Who would answer.
    pub fn authenticator(&self) -> &Authenticator {
        &self.authenticator
    }

    /// The homeserver that the link offers to a user who has none. It must be accepted before approving.
    pub fn signup_offer(&self) -> Option<&ServerUrl> {
        self.offer.as_ref().map(|offer| &offer.url)
    }

    /// Gives only `capabilities`, which must be within what was asked for.
    pub fn narrow(&mut self, capabilities: &Capabilities) -> Result<()> {
        self.terms.narrow(capabilities)
    }

    /// Leaves out the services that the app asked to call.
    pub fn withhold_services(&mut self) {
        self.terms.services.clear();
    }

    /// Chooses how long the approval lasts.
    pub fn set_lifetime(&mut self, lifetime: Duration) -> Result<()> {
        let is_cookie = matches!(&self.link, Link::Pubky(AuthRequest { form: Form::Token { .. }, .. }));
        if is_cookie || !self.link.grants_access() {
            return Err(SignerError::Unsupported(
                "the answer to this kind of link has no lifetime to choose",
            ));
        }
        let end = self.authenticator.now().plus(lifetime);
        if let Some(device) = self.authenticator.device().filter(|device| device.expires_at < end) {
            return Err(SignerError::OutlivesCertificate(device.expires_at));
        }
        self.terms.lifetime = lifetime;
        Ok(())
    }

    /// Lets a device manage the account. No app ever can.
    pub fn allow_managing(&mut self) -> Result<()> {
        if !self.link.is_device() {
            return Err(SignerError::Unsupported("only a device can be allowed to manage the account"));
        }
        self.terms.manage = true;
        Ok(())
    }

    /// Checks that this authenticator can give the terms as they stand, so that nobody is asked in vain.
    pub fn check_terms(&self) -> Result<()> {
        self.authenticator.device().map_or(Ok(()), |device| self.terms.check_within(device))
    }

    /// Resolves if the request is cancelled, expires or is answered elsewhere. Race it against the prompt.
    pub async fn closed(&self) -> SignerError {
        match &self.link {
            Link::Keystead(request) => self.line(request).closed().await,
            _ => pending().await,
        }
    }

    /// Opens an account at the [offered](Self::signup_offer) homeserver. Record what this returns, and
    /// [publish](Authenticator::publish) it. A key that has published another homeserver is refused.
    pub async fn accept_signup_offer(&mut self) -> Result<Homeserver> {
        let offer = self.offer.as_ref().ok_or(SignerError::Unsupported("no sign-up is on offer"))?;
        let client = &self.authenticator.client;
        let server = client.server(&offer.url, reach_from(client, None));
        let home = Homeserver { key: server.key().await?, url: offer.url.clone() };
        if self.authenticator.published_home().await?.is_some_and(|published| published.key != home.key) {
            return Err(SignerError::Unsupported(
                "this key has published another homeserver, which no link can change; sign up there first",
            ));
        }
        self.authenticator.open_account(&server, home.clone(), offer.invite.clone()).await?;
        self.offer = None;
        Ok(home)
    }

    /// Signs the [terms](Self::terms) and sends them.
    pub async fn approve(self) -> Result<Answered> {
        self.link.check(self.authenticator.now())?;
        if self.offer.is_some() {
            return Err(SignerError::NoHomeserver);
        }
        match &self.link {
            Link::Keystead(request) => self.line(request).answer(self.verdict(request).await?).await,
            Link::Pubky(request) => {
                self.authenticator.publish_if_missing().await;
                self.pubky_line(request).answer(self.pubky_approval(request)?).await
            }
            Link::PubkySignup(_) => Ok(Answered::settled(Delivery::Collected)),
        }
    }

    /// Tells the app that the user said no. A Pubky app cannot be told.
    pub async fn deny(self) -> Result<Answered> {
        super::deny(&self.authenticator.client, self.authenticator.home(), &self.link).await
    }

    async fn verdict(&self, request: &Request) -> Result<Verdict> {
        let (user, terms) = (&self.authenticator, &self.terms);
        match request.kind {
            RequestKind::Grant => Ok(Verdict::Approved {
                token: user.token(terms, &request.app, request.client_key, request.hash())?,
                homeserver: user.require_home()?.url.clone(),
            }),
            RequestKind::Identity => Ok(Verdict::Identified(user.sign(Assertion {
                issued_at: user.now(),
                user: user.user(),
                service: request.app.clone(),
                challenge: request.challenge.clone().unwrap_or_default(),
                request: request.hash(),
                device: user.certificate.clone(),
            })?)),
            RequestKind::Device => {
                let certificate = user.sign(DeviceCertificate {
                    user: user.user(),
                    device: request.client_key,
                    name: request.app.clone(),
                    homeserver: user.require_home()?.clone(),
                    capabilities: terms.capabilities.clone(),
                    manage: terms.manage,
                    issued_at: user.now(),
                    expires_at: user.now().plus(terms.lifetime),
                })?;
                // First, so that no device holds a certificate that its user cannot find in the list.
                user.register_device(&certificate).await?;
                Ok(Verdict::Certified(certificate))
            }
            _ => Err(SignerError::Unsupported("this kind of request is not known here")),
        }
    }

    fn pubky_approval(&self, request: &AuthRequest) -> Result<Vec<u8>> {
        let Authenticator { signer, seed, .. } = &self.authenticator;
        let now = self.authenticator.client.system_time();
        Ok(request.approve(&**signer, seed.as_ref(), &self.terms.capabilities, now, self.terms.lifetime)?)
    }

    fn line(&self, request: &Request) -> Line {
        Line::new(&self.authenticator.client, self.authenticator.home(), request)
    }

    fn pubky_line<'a>(&'a self, request: &'a AuthRequest) -> PubkyLine<'a> {
        PubkyLine { client: &self.authenticator.client, home: self.authenticator.home(), request }
    }
}

impl Offer {
    fn of(target: &SignupTarget) -> Result<Self> {
        Ok(Self { url: format!("https://{}", target.homeserver).parse()?, invite: target.code.clone() })
    }
}
