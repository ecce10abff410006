//! The asking side of any `keystead://` request: show the link, await the sealed answer, tell the outcome.

use std::time::Duration;

use bytes::Bytes;
use keystead_protocol::{
    Answer, Capabilities, Domain, Ending, Inbox, Outcome, Request, SealingSecret, SecretKey, ServerUrl,
    Timestamp, Verdict,
};
use parking_lot::Mutex;

use crate::{Client, Error, ErrorKind, Result, guard::Reach, relay::Mailbox, retry::Backoff};

/// How long a link lasts unless the app chooses: as long as a relay keeps a message.
pub(crate) const LINK_LIFE: Duration = Duration::from_secs(300);

/// The outcome is a courtesy to the other screen, so a dead relay must not hold up the app for long.
pub(crate) const OUTCOME_TIMEOUT: Duration = Duration::from_secs(10);

/// An exchange is retried for at least this long, in case the answer was collected at the last moment.
const LEAST_EXCHANGE_TIME: Duration = Duration::from_secs(30);

/// A request, and the keys that its answer is for.
#[derive(Clone, Debug)]
pub(crate) struct Ask {
    pub(crate) client: Client,
    /// Set its kind and optional parts before showing its link.
    pub(crate) request: Request,
    pub(crate) key: SecretKey,
    pub(crate) sealing: SealingSecret,
}

impl Ask {
    /// A request for a grant, with fresh keys.
    pub(crate) fn new(client: &Client, relay: ServerUrl, app: Domain, capabilities: Capabilities) -> Self {
        let (key, sealing) = (SecretKey::generate(), SealingSecret::generate());
        let expires_at = client.now().plus(LINK_LIFE);
        let request =
            Request::new(relay, app, capabilities, key.public_key(), sealing.sealing_key(), expires_at);
        Self { client: client.clone(), request, key, sealing }
    }

    /// How far a URL in the answer may lead.
    pub(crate) fn reach(&self) -> Reach {
        Reach::beside(&self.request.relay)
    }

    /// Waits for the sealed answer until the link expires. Calls `on_scan` if a prompt opens first.
    pub(crate) async fn receive(&self, on_scan: impl FnOnce()) -> Result<Bytes> {
        let scanned = async {
            let mark = self.mailbox(Inbox::Scanned).receive().await;
            if mark.is_ok_and(|mark| mark == self.request.scanned_mark()[..]) {
                on_scan();
            }
            std::future::pending().await
        };
        let answers = self.mailbox(Inbox::Answer);
        tokio::select! {
            biased;
            never = scanned => never,
            sealed = receive_by(&self.client, &answers, self.request.expires_at) => sealed,
        }
    }

    /// Opens `sealed`. A denial is an error, and any other verdict must still be verified.
    pub(crate) fn open(&self, sealed: &[u8]) -> Result<Answer> {
        match Answer::open(sealed, &self.request, &self.sealing)? {
            Answer { verdict: Verdict::Denied, .. } => {
                Err(Error::new(ErrorKind::Denied, "the request was denied"))
            }
            answer => Ok(answer),
        }
    }

    /// Tells the authenticator what came of `sealed` (empty if no answer came), as far as the relay allows.
    pub(crate) async fn finish<T>(&self, sealed: &[u8], result: &Result<T>) {
        let ending = match result.as_ref().map_err(Error::kind) {
            Ok(_) | Err(ErrorKind::Denied) => Ending::Completed,
            Err(ErrorKind::Cancelled) => Ending::Cancelled,
            // The authenticator has its own clock, and there is no answer to report on.
            Err(_) if sealed.is_empty() => return,
            Err(_) => Ending::Failed,
        };
        let tell = async {
            let outcome = Outcome::seal(&self.request, ending, sealed, &self.key);
            let _ = self.mailbox(Inbox::Outcome).post_once(&outcome).await;
            if ending == Ending::Completed {
                let _ = self.mailbox(Inbox::Answer).ack().await;
            }
        };
        let _ = tokio::time::timeout(OUTCOME_TIMEOUT, tell).await;
    }

    /// How another copy of this request ended, if the relay can say.
    pub(crate) async fn earlier_ending(&self) -> Option<Ending> {
        let outcomes = self.mailbox(Inbox::Outcome);
        let look = async {
            outcomes.ack_state().await.ok()?.filter(|acked| !acked)?;
            Outcome::open(&outcomes.receive().await.ok()?, &self.request).ok()
        };
        Some(tokio::time::timeout(OUTCOME_TIMEOUT, look).await.ok()??.ending)
    }

    fn mailbox(&self, inbox: Inbox) -> Mailbox {
        Mailbox::of(&self.client, &self.request, inbox, Reach::Chosen)
    }
}

/// Waits for an answer in `mailbox` until `deadline`. If the relay was down by then, the error says so.
pub(crate) async fn receive_by(client: &Client, mailbox: &Mailbox, deadline: Timestamp) -> Result<Bytes> {
    const EXPIRED: &str = "the request expired before it was answered";
    let trouble: Mutex<Option<Error>> = Mutex::default();
    tokio::select! {
        biased;
        () = client.sleep_until(deadline) => Err(match trouble.lock().take() {
            Some(trouble) => trouble.explained(ErrorKind::Expired, EXPIRED),
            None => Error::new(ErrorKind::Expired, EXPIRED),
        }),
        message = mailbox.receive_reporting(|error| *trouble.lock() = error.cloned()) => {
            message.map_err(|error| match error.status() {
                Some(_) => error.explained(ErrorKind::Refused, "the relay URL (usually …/inbox) serves no inbox"),
                None => error,
            })
        }
    }
}

/// Tries `exchange` until it gets a final answer, or still fails at `deadline`.
pub(crate) async fn persist<T, F: Future<Output = Result<T>>>(
    client: &Client,
    deadline: Timestamp,
    exchange: impl Fn() -> F,
) -> Result<T> {
    let deadline = deadline.max(client.now().plus(LEAST_EXCHANGE_TIME));
    let mut backoff = Backoff::default();
    loop {
        let is_last = client.now() >= deadline;
        match exchange().await {
            Err(error) if is_last && error.is_retryable() => {
                return Err(error.explained(ErrorKind::Expired, "the approval expired unused"));
            }
            Err(error) => backoff.after(error).await?,
            session => return session,
        }
    }
}
