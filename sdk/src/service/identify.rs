//! Sign-in only: a QR that asks who the user is, and for nothing else.

use std::{
    fmt::{self, Display},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use keystead_protocol::{
    Answer, CLOCK_WINDOW, Capabilities, MAX_LINK_LIFE, PublicKey, RequestKind, SecretText, Signer, Timestamp,
    TypedCode, Verdict, random, text,
};
use tokio::sync::{SetOnce, watch};
use tokio_util::sync::CancellationToken;

use super::Identity;
use crate::{Client, Error, ErrorKind, Qr, Result, SignInState, ask::Ask};

/// The options of an [`Identification`]. A faulty argument is reported when it is started.
#[derive(Debug)]
#[must_use = "nothing is asked until this is started"]
pub struct IdentificationBuilder(Result<Ask>);

/// A request that the user say who they are. Show its [QR](Self::qr), then [wait](Self::wait).
///
/// It makes progress while any of its clones is being waited on. Whoever gets its result is signed in, so
/// tie it to the one client that was shown the QR.
#[derive(Clone)]
pub struct Identification {
    steps: Arc<Steps>,
    link: SecretText,
    qr: Qr,
    outcome: Shared<BoxFuture<'static, Result<Identity>>>,
}

struct Steps {
    ask: Ask,
    state: watch::Sender<SignInState>,
    typed: SetOnce<TypedCode>,
    cancelled: CancellationToken,
    /// Set once the answer has passed every check, that of its device included.
    is_verified: AtomicBool,
}

impl Client {
    /// Prepares to ask a user who they are, on behalf of the service at the domain `service`.
    ///
    /// `relay` is an inbox URL such as `https://example.com/inbox`.
    pub fn identify(&self, relay: impl Display, service: impl Display) -> IdentificationBuilder {
        let ask = || {
            let (relay, service) = (relay.to_string().parse()?, service.to_string().parse()?);
            let mut ask = Ask::new(self, relay, service, Capabilities::default());
            ask.request.kind = RequestKind::Identity;
            Ok(ask)
        };
        IdentificationBuilder(ask()).challenge(text::to_base64url(&random::<16>()))
    }
}

impl IdentificationBuilder {
    /// The 16 to 128 visible ASCII characters that the user signs. They are random unless chosen.
    pub fn challenge(self, challenge: impl Into<String>) -> Self {
        self.edit(|ask| ask.request.challenge = Some(challenge.into()))
    }

    /// Up to 200 characters that the prompt shows as the service's own words.
    pub fn message(self, message: impl Into<String>) -> Self {
        self.edit(|ask| ask.request.message = Some(message.into()).filter(|message| !message.is_empty()))
    }

    /// How long the QR can be answered: 5 minutes unless chosen, an hour at most.
    pub fn expires_in(self, life: Duration) -> Self {
        if life.as_secs() == 0 || life > MAX_LINK_LIFE {
            return Self(Err(Error::invalid_input("a link must last between a second and an hour")));
        }
        self.edit(|ask| ask.request.expires_at = ask.client.now().plus(life))
    }

    /// Makes the user type a code from the authenticator, so that an onlooker who answers the QR cannot
    /// sign them in to the onlooker's account. See [`Identification::enter_code`].
    pub fn require_typed_code(self) -> Self {
        self.edit(|ask| ask.request.typed_code = true)
    }

    /// Accepts an answer from this account only.
    pub fn account(self, user: PublicKey) -> Self {
        self.edit(|ask| ask.request.user = Some(user))
    }

    /// Makes the link. The prompt will call the service unverified.
    pub fn start(self) -> Result<Identification> {
        let ask = self.0?;
        let link = SecretText::new(ask.request.to_link()?);
        let qr = Qr::new(link.expose())?;
        let state = watch::Sender::new(SignInState::Waiting);
        let steps = Arc::new(Steps {
            ask,
            state,
            typed: SetOnce::new(),
            cancelled: CancellationToken::new(),
            is_verified: false.into(),
        });
        Ok(Identification { outcome: steps.clone().run().boxed().shared(), steps, link, qr })
    }

    /// Makes the link, signed by an [`AppKey`](crate::AppKey) that the service's manifest lists.
    pub fn start_signed(self, app_key: &dyn Signer) -> Result<Identification> {
        let mut ask = self.0?;
        ask.request.sign(app_key)?;
        Self(Ok(ask)).start()
    }

    fn edit(mut self, change: impl FnOnce(&mut Ask)) -> Self {
        if let Ok(ask) = &mut self.0 {
            change(ask);
        }
        self
    }
}

impl Identification {
    /// The link, for `keystead approve`. It holds a secret: show it to the user alone.
    pub fn link(&self) -> &str {
        self.link.expose()
    }

    /// The link as a QR code.
    pub fn qr(&self) -> &Qr {
        &self.qr
    }

    /// The short code that the authenticator shows too, such as `K7FQ-2QXA`.
    pub fn request_code(&self) -> String {
        self.steps.ask.request.code()
    }

    /// When the link expires.
    pub fn expires_at(&self) -> Timestamp {
        self.steps.ask.request.expires_at
    }

    /// Waits for the verified user. Every error is final, and it is safe to stop waiting and wait again.
    ///
    /// If a device answered, this fails unless [its homeserver confirms it](Identity::check_device).
    /// A call that comes after that asks again, since the device may have been revoked meanwhile.
    pub async fn wait(&self) -> Result<Identity> {
        let was_verified = self.steps.is_verified.load(Ordering::Relaxed);
        let identity = self.outcome.clone().await?;
        if was_verified {
            identity.check_device().await?;
        }
        Ok(identity)
    }

    /// Where it stands now.
    pub fn state(&self) -> SignInState {
        *self.steps.state.borrow()
    }

    /// Waits until the state is an ending or is other than `seen`, and returns it.
    pub async fn state_after(&self, seen: SignInState) -> SignInState {
        let mut states = self.steps.state.subscribe();
        tokio::select! {
            () = states.wait_for(|state| *state != seen).map(drop) => {}
            _ = self.outcome.clone() => {}
        }
        self.state()
    }

    /// Hands in the code that the user typed, and waits for the verified user.
    ///
    /// Only the first code counts, and a wrong one ends the sign-in. Text that is not six digits is
    /// refused as [`ErrorKind::InvalidInput`] and costs no try.
    pub async fn enter_code(&self, typed: &str) -> Result<Identity> {
        if !self.steps.ask.request.typed_code {
            return Err(Error::invalid_input("this sign-in did not ask for a typed code"));
        }
        let digits = text::trim(typed).replace(|c: char| c.is_whitespace() || c == '-', "");
        let _ = self.steps.typed.set(SecretText::new(digits).try_into()?);
        self.wait().await
    }

    /// Withdraws the request, which closes an open prompt. It does nothing once the sign-in has ended.
    pub async fn cancel(&self) {
        self.steps.cancelled.cancel();
        let _ = self.outcome.clone().await;
    }
}

impl Steps {
    async fn run(self: Arc<Self>) -> Result<Identity> {
        let mut sealed = bytes::Bytes::new();
        let steps = async {
            sealed = self.ask.receive(|| self.enter(SignInState::Scanned)).await?;
            self.verify(&sealed).await
        };
        let result = self.cancelled.run_until_cancelled(steps).await;
        let result =
            result.unwrap_or_else(|| Err(Error::new(ErrorKind::Cancelled, "the sign-in was cancelled")));
        self.is_verified.store(result.is_ok(), Ordering::Relaxed);
        self.ask.finish(&sealed, &result).await;
        self.enter(SignInState::ending(&result));
        result
    }

    async fn verify(&self, sealed: &[u8]) -> Result<Identity> {
        let Ask { client, request, .. } = &self.ask;
        let Answer { verdict: Verdict::Identified(assertion), code } = self.ask.open(sealed)? else {
            return Err(Error::invalid_reply("the answer does not say who the user is"));
        };
        let assertion = assertion.verify(request, client.now())?;
        if request.typed_code {
            self.check_code(code, assertion.issued_at.plus(CLOCK_WINDOW)).await?;
        }
        Identity::confirmed(client, self.ask.reach(), assertion).await
    }

    async fn check_code(&self, code: Option<TypedCode>, deadline: Timestamp) -> Result<()> {
        let code = code.ok_or_else(|| Error::invalid_reply("the answer has no code to type"))?;
        self.enter(SignInState::CodeNeeded);
        let client = &self.ask.client;
        tokio::select! {
            biased;
            () = client.sleep_until(deadline) => {}
            _ = self.typed.wait() => {}
        }
        match self.typed.get().filter(|_| client.now() < deadline) {
            Some(typed) if *typed == code => Ok(()),
            Some(_) => Err(Error::new(ErrorKind::WrongCode, "the code is wrong, and there is no second try")),
            None => Err(Error::new(ErrorKind::Expired, "the code was not typed in time")),
        }
    }

    fn enter(&self, state: SignInState) {
        self.state.send_replace(state);
    }
}

impl fmt::Debug for Identification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identification").field("state", &self.state()).finish_non_exhaustive()
    }
}
