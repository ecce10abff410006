//! The steps of a sign-in, and what of them is saved.

use std::sync::Arc;

use keystead_protocol::{
    Answer, CLOCK_WINDOW, Ending, Request, SealingSecret, SecretText, Timestamp, TypedCode, Verdict, text,
};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::{
    SignInState,
    pubky::{PubkyAsk, PubkyExtras},
};
use crate::{
    Client, Error, ErrorKind, Result, Session,
    ask::{Ask, persist},
    guard::Reach,
    relay::Mailbox,
    retry::Backoff,
    saved::{self, Seed},
    session::Asked,
};

pub(super) struct Flow {
    pub(super) form: Form,
    pub(super) state: watch::Sender<SignInState>,
    progress: watch::Sender<Progress>,
    is_resumed: bool,
}

#[allow(clippy::large_enum_variant, reason = "there is one per sign-in")]
pub(super) enum Form {
    Native(Ask),
    Pubky(PubkyAsk),
}

/// What has happened so far.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Progress {
    /// The inbox message as base64url. Once collected, it needs the relay no more.
    answer: Option<SecretText>,
    /// When the answer was collected, by our clock.
    received_at: Option<Timestamp>,
    typed: Option<TypedCode>,
    cancelled: bool,
}

/// A saved sign-in.
#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    link: SecretText,
    key: Seed,
    sealing: Seed,
    progress: Progress,
    pubky: Option<PubkyExtras>,
}

impl Form {
    pub(super) fn link(&self) -> Result<SecretText> {
        match self {
            Self::Native(ask) => Ok(SecretText::new(ask.request.to_link()?)),
            Self::Pubky(ask) => ask.link(),
        }
    }

    fn client(&self) -> &Client {
        match self {
            Self::Native(ask) => &ask.client,
            Self::Pubky(ask) => &ask.client,
        }
    }

    pub(super) fn expires_at(&self) -> Timestamp {
        match self {
            Self::Native(ask) => ask.request.expires_at,
            Self::Pubky(ask) => ask.extras.expires_at,
        }
    }
}

impl Flow {
    pub(super) fn new(form: Form, progress: Progress, is_resumed: bool) -> Self {
        let (state, progress) = (watch::Sender::new(SignInState::Waiting), watch::Sender::new(progress));
        Self { form, state, progress, is_resumed }
    }

    pub(super) fn resume(client: &Client, record: Record) -> Result<Self> {
        let (client, link) = (client.clone(), record.link.expose());
        let (key, sealing) = (record.key.key(), SealingSecret::from_seed(&record.sealing.0));
        let form = match record.pubky {
            None => link.parse().ok().map(|request| Form::Native(Ask { client, request, key, sealing })),
            Some(extras) => PubkyAsk::resume(client, link, key, sealing, extras).map(Form::Pubky),
        };
        Ok(Self::new(form.ok_or_else(|| saved::damaged("sign-in"))?, record.progress, true))
    }

    pub(super) fn record(&self, link: SecretText) -> Record {
        let (key, sealing, pubky) = match &self.form {
            Form::Native(ask) => (&ask.key, &ask.sealing, None),
            Form::Pubky(ask) => (&ask.key, &ask.sealing, Some(ask.extras.clone())),
        };
        let progress = self.progress.borrow().clone();
        Record { link, key: Seed(key.seed()), sealing: Seed(sealing.seed()), progress, pubky }
    }

    pub(super) fn cancel(&self) {
        self.progress.send_modify(|progress| progress.cancelled = true);
    }

    pub(super) fn enter_code(&self, typed: &str) -> Result<()> {
        if !matches!(&self.form, Form::Native(ask) if ask.request.typed_code) {
            return Err(Error::invalid_input("this sign-in did not ask for a typed code"));
        }
        let digits = text::trim(typed).replace(|c: char| c.is_whitespace() || c == '-', "");
        let typed = TypedCode::try_from(SecretText::new(digits))?;
        self.progress.send_modify(|progress| {
            progress.typed.get_or_insert(typed);
        });
        Ok(())
    }

    pub(super) async fn run(self: Arc<Self>) -> Result<Session> {
        let steps = async {
            match &self.form {
                Form::Native(ask) => self.native(ask).await,
                Form::Pubky(ask) => ask.redeem(&self.answer_from(ask.receive()).await?).await,
            }
        };
        let result = tokio::select! {
            biased;
            () = self.until(|progress| progress.cancelled.then_some(())) => Err(cancelled()),
            result = steps => result,
        };
        let answer = self.answer().unwrap_or_default();
        match &self.form {
            Form::Native(ask) => ask.finish(&answer, &result).await,
            Form::Pubky(ask) => ask.finish(&result).await,
        }
        self.state.send_replace(SignInState::ending(&result));
        result
    }

    async fn native(&self, ask: &Ask) -> Result<Session> {
        if self.is_resumed {
            self.check_not_ended(ask).await?;
        }
        let on_scan = || {
            self.state.send_replace(SignInState::Scanned);
        };
        let Answer { verdict, code } = ask.open(&self.answer_from(ask.receive(on_scan)).await?)?;
        let Verdict::Approved { token, homeserver } = verdict else {
            return Err(Error::invalid_reply("the answer is for another kind of request"));
        };
        let Request { relay, app, services, shared, expires_at, typed_code, .. } = ask.request.clone();
        let now = ask.client.now();
        token.verify_answers(&ask.request, now)?;
        // Not from the token's time: that is the answerer's claim, and our clock may differ from theirs.
        let stale_at = self.progress.borrow().received_at.unwrap_or(now).plus(CLOCK_WINDOW);
        if typed_code {
            let code = code.ok_or_else(|| Error::invalid_reply("the answer lacks the code to type"))?;
            tokio::select! {
                biased;
                checked = self.check_code(ask, &code) => checked?,
                () = ask.client.sleep_until(stale_at) => {
                    return Err(Error::new(ErrorKind::Expired, "the approval expired before its code was typed"));
                }
            }
        }
        let server = ask.client.server(&homeserver, ask.reach());
        let asked = Asked { relay, app, services, shared };
        let exchange = || Session::exchange(&server, &token, &ask.key, Some(asked.clone()));
        let session = persist(&ask.client, stale_at.max(expires_at), exchange).await;
        session.map_err(|error| match error.code() {
            Some("clock_skew") => error
                .explained(ErrorKind::Expired, "the approval expired, or the authenticator's clock is wrong"),
            _ => error,
        })
    }

    /// Ends a saved copy that another has overtaken, which would otherwise wait at an empty inbox.
    async fn check_not_ended(&self, ask: &Ask) -> Result<()> {
        match ask.earlier_ending().await {
            Some(Ending::Cancelled) => Err(cancelled()),
            Some(Ending::Completed) if self.answer().is_none() => {
                Err(Error::new(ErrorKind::Expired, "another copy of this sign-in has collected its answer"))
            }
            _ => Ok(()),
        }
    }

    /// Waits for the user's one try.
    ///
    /// A saved copy knows nothing of a later try, so the try is first put on record in a write-once inbox.
    /// Only the client key leads to that inbox, and the record tells the relay nothing.
    async fn check_code(&self, ask: &Ask, code: &TypedCode) -> Result<()> {
        if self.progress.borrow().typed.is_none() {
            self.state.send_replace(SignInState::CodeNeeded);
        }
        let typed = self.until(|progress| progress.typed.clone()).await;
        let inbox = ask.key.seed().derive("keystead v1 typed code inbox").to_text();
        let inbox =
            Mailbox::at(&ask.client, ask.request.relay.join(&format!("/{}", inbox.expose())), Reach::Chosen);
        let mark_key = ask.key.seed().derive("keystead v1 typed code mark");
        let mark = blake3::keyed_hash(mark_key.expose(), typed.expose().as_bytes());
        let mut backoff = Backoff::default();
        while let Err(error) = inbox.post_once(mark.as_bytes()).await {
            if error.kind() == ErrorKind::PreconditionFailed {
                return Err(Error::new(ErrorKind::WrongCode, "the one try at the code was already used"));
            }
            backoff.after(error).await?;
        }
        if typed != *code {
            return Err(Error::new(
                ErrorKind::WrongCode,
                "the code is wrong; someone else may have answered the QR",
            ));
        }
        Ok(())
    }

    fn answer(&self) -> Option<Vec<u8>> {
        text::from_base64url(self.progress.borrow().answer.as_ref()?.expose())
    }

    /// The answer that we hold, or else the one that `receive` brings.
    async fn answer_from(&self, receive: impl Future<Output = Result<bytes::Bytes>>) -> Result<Vec<u8>> {
        if let Some(answer) = self.answer() {
            return Ok(answer);
        }
        let answer = receive.await?;
        let encoded = SecretText::new(text::to_base64url(&answer));
        let now = self.form.client().now();
        self.progress
            .send_modify(|progress| (progress.answer, progress.received_at) = (Some(encoded), Some(now)));
        Ok(answer.into())
    }

    /// Waits until `find` finds something in the progress.
    async fn until<T>(&self, find: impl Fn(&Progress) -> Option<T>) -> T {
        let mut progress = self.progress.subscribe();
        loop {
            if let Some(found) = find(&progress.borrow_and_update()) {
                return found;
            }
            // This cannot fail while we hold the sender.
            let _ = progress.changed().await;
        }
    }
}

fn cancelled() -> Error {
    Error::new(ErrorKind::Cancelled, "the sign-in was cancelled")
}
