//! Talking to the other screen through the relay: the scanned mark, the answer and the outcome.

use std::time::Duration;

use keystead_protocol::{
    Answer, Digest, Ending, Homeserver, Inbox, Outcome, Request, ServerUrl, TypedCode, Verdict,
    pubky::AuthRequest,
};
use tokio::time::timeout;

use super::{Link, SignerError, error::Result, reach_from};
use crate::{
    Client, Error, ErrorKind,
    guard::Reach,
    http::{Call, Method},
    relay::Mailbox,
    retry::retry,
};

/// How long to wait for what the relay already holds, or for a courtesy.
const GLANCE: Duration = Duration::from_secs(5);

/// Tells the app behind `link` that the user said no, which takes no key. `home` is the user's
/// homeserver, which decides whether a relay on loopback may be contacted.
pub async fn deny(client: &Client, home: Option<&Homeserver>, link: &Link) -> Result<Answered> {
    link.check(client.now())?;
    let Link::Keystead(request) = link else {
        return Err(SignerError::Unsupported(
            "a Pubky link cannot be denied: its app waits until it gives up",
        ));
    };
    let line = Line::new(client, home, request);
    line.check_unanswered().await?;
    line.answer(Verdict::Denied).await
}

/// The inboxes of one `keystead://` request.
#[derive(Clone, Debug)]
pub(super) struct Line {
    client: Client,
    request: Request,
    reach: Reach,
}

impl Line {
    pub(super) fn new(client: &Client, home: Option<&Homeserver>, request: &Request) -> Self {
        Self {
            client: client.clone(),
            request: request.clone(),
            reach: relay_reach(client, home, &request.relay),
        }
    }

    pub(super) async fn check_unanswered(&self) -> Result<()> {
        check_empty(&self.mailbox(Inbox::Answer)).await?;
        if self.mailbox(Inbox::Outcome).ack_state().await? != Some(false) {
            return Ok(());
        }
        match timeout(GLANCE, self.outcome()).await {
            Ok(Some(outcome)) => Err(ended_without_us(&outcome)),
            _ => Ok(()),
        }
    }

    pub(super) async fn mark_scanned(&self) {
        let _ = timeout(GLANCE, self.mailbox(Inbox::Scanned).post_once(&self.request.scanned_mark())).await;
    }

    /// Resolves once there is no more use in answering.
    pub(super) async fn closed(&self) -> SignerError {
        tokio::select! {
            Some(outcome) = self.outcome() => ended_without_us(&outcome),
            () = self.client.sleep_until(self.request.expires_at) => SignerError::LinkExpired(self.request.expires_at),
        }
    }

    pub(super) async fn answer(self, verdict: Verdict) -> Result<Answered> {
        let code = (self.request.typed_code && verdict != Verdict::Denied).then(TypedCode::generate);
        let sealed = Answer { verdict, code: code.clone() }.seal(&self.request)?;
        self.mailbox(Inbox::Answer).post_once(&sealed).await.map_err(refused_post)?;
        Ok(Answered { code, watch: Watch::Outcome(Box::new(self), Digest::of(&sealed)) })
    }

    /// Waits for the app's signed last word. Anything else in that inbox is as good as silence.
    async fn outcome(&self) -> Option<Outcome> {
        Outcome::open(&self.mailbox(Inbox::Outcome).receive().await.ok()?, &self.request).ok()
    }

    fn mailbox(&self, inbox: Inbox) -> Mailbox {
        Mailbox::of(&self.client, &self.request, inbox, self.reach)
    }
}

/// The one inbox of a Pubky request.
pub(super) struct PubkyLine<'a> {
    pub(super) client: &'a Client,
    pub(super) home: Option<&'a Homeserver>,
    pub(super) request: &'a AuthRequest,
}

impl PubkyLine<'_> {
    pub(super) async fn check_unanswered(&self) -> Result<()> {
        if self.request.uses_link_relay() { Ok(()) } else { check_empty(&self.mailbox()).await }
    }

    pub(super) async fn answer(&self, approval: Vec<u8>) -> Result<Answered> {
        if !self.request.uses_link_relay() {
            self.mailbox().post_once(&approval).await.map_err(refused_post)?;
            return Ok(Answered { code: None, watch: Watch::Ack(self.mailbox()) });
        }
        // This kind of relay replies only once the app has read the message.
        let post =
            Call::new(self.client, self.reach(), Method::POST, self.request.channel_url()).body(approval);
        let delivery = match timeout(2 * GLANCE, post.send()).await {
            Ok(reply) => reply.map(|_| Delivery::Collected).map_err(refused_post)?,
            Err(_) => Delivery::Pending,
        };
        Ok(Answered::settled(delivery))
    }

    fn mailbox(&self) -> Mailbox {
        Mailbox::at(self.client, self.request.channel_url(), self.reach())
    }

    fn reach(&self) -> Reach {
        relay_reach(self.client, self.home, &self.request.relay)
    }
}

/// The relay of the user's own homeserver is theirs to reach, wherever that is.
fn relay_reach(client: &Client, home: Option<&Homeserver>, relay: &ServerUrl) -> Reach {
    if home.is_some_and(|home| home.url.join("/inbox") == *relay.as_url()) {
        Reach::Chosen
    } else {
        reach_from(client, home)
    }
}

async fn check_empty(answers: &Mailbox) -> Result<()> {
    match retry(3, || answers.ack_state()).await.map_err(about_relay)? {
        Some(_) => Err(SignerError::AlreadyAnswered),
        None => Ok(()),
    }
}

fn refused_post(error: Error) -> SignerError {
    match error.kind() {
        ErrorKind::PreconditionFailed => SignerError::AlreadyAnswered,
        _ => about_relay(error),
    }
}

fn about_relay(error: Error) -> SignerError {
    let kind = error.kind();
    error.explained(kind, "the link's relay").into()
}

fn ended_without_us(outcome: &Outcome) -> SignerError {
    if outcome.ending == Ending::Cancelled { SignerError::Cancelled } else { SignerError::AlreadyAnswered }
}

/// An answer that the relay has taken.
pub struct Answered {
    code: Option<TypedCode>,
    watch: Watch,
}

enum Watch {
    /// The app will name the answer that it acted on; this is the hash of ours.
    Outcome(Box<Line>, Digest),
    Ack(Mailbox),
    Settled(Delivery),
}

/// What has become of an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// The app has it.
    Collected,
    /// The app has not said so yet. The answer stays on the relay for a few minutes.
    Pending,
}

impl Answered {
    pub(super) fn settled(delivery: Delivery) -> Self {
        Self { code: None, watch: Watch::Settled(delivery) }
    }

    /// The digits that the user must now type into the app, if it asked for that.
    pub fn typed_code(&self) -> Option<&TypedCode> {
        self.code.as_ref()
    }

    /// Waits at most `patience` for the app. Fails if it cancelled, failed, or took another's answer.
    pub async fn delivery(&self, patience: Duration) -> Result<Delivery> {
        let heard = async {
            match &self.watch {
                Watch::Settled(delivery) => Ok(*delivery),
                Watch::Ack(mailbox) => {
                    Ok(mailbox.await_ack().await.map_or(Delivery::Pending, |()| Delivery::Collected))
                }
                Watch::Outcome(line, ours) => match line.outcome().await {
                    None => Ok(Delivery::Pending),
                    Some(Outcome { ending: Ending::Cancelled, .. }) => Err(SignerError::Cancelled),
                    Some(Outcome { answer, .. }) if answer != *ours => Err(SignerError::Overtaken),
                    Some(Outcome { ending: Ending::Completed, .. }) => Ok(Delivery::Collected),
                    Some(_) => Err(SignerError::AppFailed),
                },
            }
        };
        timeout(patience, heard).await.unwrap_or(Ok(Delivery::Pending))
    }
}

impl std::fmt::Debug for Answered {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Answered").finish_non_exhaustive()
    }
}
