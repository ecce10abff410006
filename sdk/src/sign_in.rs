//! A sign-in on its way: from showing the QR to holding a session.

mod builder;
mod flow;
mod pubky;
mod state;

use std::{fmt, sync::Arc};

use futures_util::{
    FutureExt, Stream, StreamExt,
    future::{BoxFuture, Shared},
    stream::{self, BoxStream},
};
use keystead_protocol::{SecretText, Timestamp};

use self::flow::{Flow, Form, Progress};
pub use self::{builder::SignInBuilder, pubky::PubkyLink, state::SignInState};
use crate::{Client, Qr, Result, Session, saved};

/// A request for the user's approval. Show its [QR](Self::qr), then [wait](Self::wait).
///
/// It makes progress while any of its clones is being waited on, or its [states](Self::states) read.
/// Dropping it does not cancel it, since it may have been [saved](Self::save).
#[derive(Clone)]
pub struct SignIn {
    flow: Arc<Flow>,
    link: SecretText,
    qr: Qr,
    outcome: Shared<BoxFuture<'static, Result<Session>>>,
}

/// The states of a [`SignIn`]: a [`Stream`] from the present one to its ending.
pub struct SignInStates(BoxStream<'static, SignInState>);

impl Client {
    /// The sign-in that [`SignIn::save`] wrote, with the same link and QR.
    pub fn resume_sign_in(&self, saved: &str) -> Result<SignIn> {
        SignIn::new(Flow::resume(self, saved::decode("sign-in", saved)?)?)
    }
}

impl SignIn {
    fn start(form: Form) -> Result<Self> {
        Self::new(Flow::new(form, Progress::default(), false))
    }

    fn new(flow: Flow) -> Result<Self> {
        let link = flow.form.link()?;
        let qr = Qr::new(link.expose())?;
        let flow = Arc::new(flow);
        Ok(Self { outcome: flow.clone().run().boxed().shared(), flow, link, qr })
    }

    /// The link, for `keystead approve`. It holds a secret: show it to the user alone.
    pub fn link(&self) -> &str {
        self.link.expose()
    }

    /// The link as a QR code.
    pub fn qr(&self) -> &Qr {
        &self.qr
    }

    /// The short code that the authenticator shows too, such as `K7FQ-2QXA`. A Pubky link has none.
    pub fn request_code(&self) -> Option<String> {
        match &self.flow.form {
            Form::Native(ask) => Some(ask.request.code()),
            Form::Pubky(_) => None,
        }
    }

    /// When the link expires.
    pub fn expires_at(&self) -> Timestamp {
        self.flow.form.expires_at()
    }

    /// Waits for the session, riding out outages of the relay and the homeserver.
    ///
    /// Every error is final: mostly [`ErrorKind::Denied`](crate::ErrorKind::Denied) or [`ErrorKind::Expired`](crate::ErrorKind::Expired). It is safe to stop
    /// waiting and to wait again.
    pub async fn wait(&self) -> Result<Session> {
        self.outcome.clone().await
    }

    /// Where it stands now.
    pub fn state(&self) -> SignInState {
        *self.flow.state.borrow()
    }

    /// The present state and each change. A reader that falls behind gets the latest.
    pub fn states(&self) -> SignInStates {
        let mut changes = self.flow.state.subscribe();
        changes.mark_changed();
        let states = stream::unfold(Some((self.clone(), changes)), |following| async move {
            let (sign_in, mut changes) = following?;
            tokio::select! {
                biased;
                _ = changes.changed() => {}
                _ = sign_in.wait() => {}
            }
            let state = *changes.borrow_and_update();
            Some((state, (!state.is_ending()).then_some((sign_in, changes))))
        });
        SignInStates(states.fuse().boxed())
    }

    /// Hands in the code that the user typed, and waits for the session.
    ///
    /// There is one try, however many copies were saved: a wrong code ends the sign-in. Text that is not
    /// six digits is refused as [`ErrorKind::InvalidInput`](crate::ErrorKind::InvalidInput) and costs no try.
    pub async fn enter_code(&self, typed: &str) -> Result<Session> {
        self.flow.enter_code(typed)?;
        self.wait().await
    }

    /// Withdraws the request, which closes an open prompt. It does nothing once the sign-in has ended.
    pub async fn cancel(&self) {
        if !self.state().is_ending() {
            self.flow.cancel();
            let _ = self.wait().await;
        }
    }

    /// One line of text for [`Client::resume_sign_in`]. It holds the keys of the session to be: keep it private.
    pub fn save(&self) -> SecretText {
        saved::encode("sign-in", &self.flow.record(self.link.clone()))
    }
}

impl SignInStates {
    /// The next state, or none after the ending.
    pub async fn next(&mut self) -> Option<SignInState> {
        self.0.next().await
    }
}

impl Stream for SignInStates {
    type Item = SignInState;

    fn poll_next(
        mut self: std::pin::Pin<&mut Self>,
        context: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Option<SignInState>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for SignIn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SignIn").field("state", &self.state()).finish_non_exhaustive()
    }
}

impl fmt::Debug for SignInStates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SignInStates(..)")
    }
}
