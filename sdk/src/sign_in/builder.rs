//! Saying what a sign-in asks for.

use std::{fmt::Display, time::Duration};

use keystead_protocol::{
    Capabilities, Homeserver, MAX_LINK_LIFE, PublicKey, Request, SecretText, SharedAccess, Signer,
    SignupOffer, text,
};

use super::{Form, PubkyLink, SignIn, pubky::PubkyAsk};
use crate::{Client, Error, ErrorKind, Result, Session, ask::Ask};

/// What a sign-in asks for. A faulty argument is reported when it is started.
#[derive(Debug)]
#[must_use = "nothing is asked until this is started"]
pub struct SignInBuilder(Result<Ask>);

impl Client {
    /// Prepares to ask a user for `capabilities`, such as `/pub/notes/:rw`.
    ///
    /// `relay` is an inbox URL such as `https://example.com/inbox`, and `app` is the app's domain.
    pub fn sign_in(
        &self,
        relay: impl Display,
        app: impl Display,
        capabilities: impl Display,
    ) -> SignInBuilder {
        let ask = || {
            let (relay, app) = (relay.to_string().parse()?, app.to_string().parse()?);
            Ok(Ask::new(self, relay, app, capabilities.to_string().parse()?))
        };
        SignInBuilder(ask())
    }
}

impl Session {
    /// Prepares to ask the same user for all that this session has, and `capabilities` too.
    ///
    /// An approval gives a new session, after which this one can be signed out. Whatever the answer,
    /// this one stays as it is.
    pub fn ask_for_more(&self, capabilities: impl Display) -> SignInBuilder {
        let ask = || {
            let asked = (self.asked().cloned()).ok_or_else(|| {
                Error::new(ErrorKind::Unsupported, "this session did not come from a sign-in")
            })?;
            let all = self.capabilities().union(&capabilities.to_string().parse()?)?;
            let mut ask = Ask::new(self.server().client(), asked.relay, asked.app, all);
            (ask.request.services, ask.request.shared) = (asked.services, asked.shared);
            Ok(ask)
        };
        SignInBuilder(ask()).account(self.user())
    }
}

impl SignInBuilder {
    /// Up to 200 characters that the prompt shows as the app's own words.
    pub fn message(self, message: impl Into<String>) -> Self {
        self.with(|request| {
            request.message = Some(message.into()).filter(|message| !message.is_empty());
            Ok(())
        })
    }

    /// How long the link lasts: 5 minutes unless chosen, an hour at most.
    pub fn expires_in(self, life: Duration) -> Self {
        Self(self.0.and_then(|mut ask| {
            if !(Duration::from_secs(1)..=MAX_LINK_LIFE).contains(&life) {
                return Err(Error::invalid_input("a link must last between a second and an hour"));
            }
            ask.request.expires_at = ask.client.now().plus(life);
            Ok(ask)
        }))
    }

    /// Makes the user type a code from the authenticator into the app, which an onlooker who answers the
    /// QR cannot make them do. Follow [`SignIn::states`], and call [`SignIn::enter_code`].
    pub fn require_typed_code(self) -> Self {
        self.with(|request| {
            request.typed_code = true;
            Ok(())
        })
    }

    /// Accepts an approval from this account only.
    pub fn account(self, user: PublicKey) -> Self {
        self.with(|request| {
            request.user = Some(user);
            Ok(())
        })
    }

    /// Offers the homeserver at `url` to a user who has none.
    pub fn offer_signup(self, url: impl Display, invite: Option<&str>) -> Self {
        self.with(|request| {
            let invite = invite.map(text::trim).filter(|invite| !invite.is_empty()).map(SecretText::new);
            request.signup_offer = Some(SignupOffer::new(url.to_string().parse()?, invite));
            Ok(())
        })
    }

    /// Also asks to call the service at `domain` as the user; see [`Session::service_token`].
    pub fn service(self, domain: impl Display) -> Self {
        self.with(|request| {
            let domain = domain.to_string().parse()?;
            if !request.services.contains(&domain) {
                request.services.push(domain);
            }
            Ok(())
        })
    }

    /// Also asks for `capabilities` in folders that `owner` shares with the user; see [`Session::join`].
    pub fn shared(self, owner: PublicKey, capabilities: impl Display) -> Self {
        self.with(|request| {
            let capabilities: Capabilities = capabilities.to_string().parse()?;
            match request.shared.iter_mut().find(|access| access.owner == owner) {
                Some(access) => access.capabilities = access.capabilities.union(&capabilities)?,
                None => request.shared.push(SharedAccess { owner, capabilities }),
            }
            Ok(())
        })
    }

    /// Makes the link. The prompt will call the app unverified.
    pub fn start(self) -> Result<SignIn> {
        SignIn::start(Form::Native(self.0?))
    }

    /// Makes the link, signed by a key that the app's manifest lists. This is for back ends.
    pub fn start_signed(self, app_key: &dyn Signer) -> Result<SignIn> {
        self.with(|request| Ok(request.sign(app_key)?)).start()
    }

    /// Makes the link, and has `sign` fetch its signed form from the app's back end.
    pub async fn start_signed_remotely<F, E>(self, sign: impl FnOnce(String) -> F) -> Result<SignIn>
    where
        F: Future<Output = Result<String, E>>,
        E: Display,
    {
        let mut ask = self.0?;
        let failed =
            |fault: &dyn Display| Error::new(ErrorKind::Signer, format!("signing the link failed: {fault}"));
        let link = sign(ask.request.to_link()?).await.map_err(|fault| failed(&fault))?;
        // Only the signature is taken, so the back end cannot change what is asked or where the answer goes.
        ask.request.signature = link.parse::<Request>().map_err(|fault| failed(&fault))?.signature;
        match ask.request.signer() {
            Ok(Some(_)) => SignIn::start(Form::Native(ask)),
            _ => Err(failed(&"the reply holds no signature of this request")),
        }
    }

    /// Makes a Pubky link instead of a Keystead one.
    ///
    /// The session is opened at `homeserver` or, given none, at the one that
    /// [discovery](crate::ClientBuilder::discovery) finds for the user. Such a link cannot carry a message, a
    /// typed code, services or shared folders, and a denial looks like silence.
    pub fn start_pubky(self, kind: PubkyLink, homeserver: Option<Homeserver>) -> Result<SignIn> {
        SignIn::start(Form::Pubky(PubkyAsk::new(self.0?, kind, homeserver)?))
    }

    fn with(self, change: impl FnOnce(&mut Request) -> Result<()>) -> Self {
        Self(self.0.and_then(|mut ask| change(&mut ask.request).map(|()| ask)))
    }
}
