//! One inbox on a relay. The calls that wait have no end of their own: race them against a deadline.

use std::time::Duration;

use bytes::Bytes;
use keystead_protocol::{Inbox, Request};
use tokio::time::{Instant, sleep_until};
use url::Url;

use crate::{
    Client, ErrorKind, Result,
    guard::Reach,
    http::{Call, Method, Reply},
    retry::{Backoff, retry},
};

/// Four times a relay's default limit.
const MAX_MESSAGE_BYTES: usize = 64 << 10;

/// Well over a relay's usual 25 seconds. A poll that was held for this long is simply made again.
const POLL_TIMEOUT: Duration = Duration::from_secs(60);

/// Keeps a relay that answers 408 at once from spinning us.
const MIN_POLL_GAP: Duration = Duration::from_millis(250);

const POST_TRIES: u32 = 4;

#[derive(Clone)]
pub(crate) struct Mailbox {
    client: Client,
    url: Url,
    reach: Reach,
}

impl Mailbox {
    /// One of the inboxes of `request`.
    pub(crate) fn of(client: &Client, request: &Request, inbox: Inbox, reach: Reach) -> Self {
        Self::at(client, request.inbox_url(inbox), reach)
    }

    pub(crate) fn at(client: &Client, url: Url, reach: Reach) -> Self {
        Self { client: client.clone(), url, reach }
    }

    /// Posts write-once, riding out a short outage. `PreconditionFailed` means that another message won.
    pub(crate) async fn post_once(&self, message: &[u8]) -> Result<()> {
        let call = || self.call(Method::POST, "").header("if-none-match", "*").body(message.to_vec());
        retry(POST_TRIES, || call().send()).await.map(drop)
    }

    /// Waits for the message, through timeouts and outages.
    pub(crate) async fn receive(&self) -> Result<Bytes> {
        self.poll("", |_| {}).await
    }

    /// Like [`Self::receive`], and tells `report` the trouble with each poll, or none when it has passed.
    pub(crate) async fn receive_reporting(&self, report: impl Fn(Option<&crate::Error>)) -> Result<Bytes> {
        self.poll("", report).await
    }

    /// Acknowledges the message, which erases it.
    pub(crate) async fn ack(&self) -> Result<()> {
        retry(POST_TRIES, || self.call(Method::DELETE, "").send()).await.map(drop)
    }

    /// Whether the message was acknowledged, or none if there is no message. It does not wait.
    pub(crate) async fn ack_state(&self) -> Result<Option<bool>> {
        match self.call(Method::GET, "/ack").send().await {
            Ok(reply) => reply.json().await.map(Some),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Waits until the message is acknowledged. `NotFound` means that it is gone.
    pub(crate) async fn await_ack(&self) -> Result<()> {
        self.poll("/await", |_| {}).await.map(drop)
    }

    async fn poll(&self, suffix: &str, report: impl Fn(Option<&crate::Error>)) -> Result<Bytes> {
        let mut backoff = Backoff::default();
        loop {
            let earliest_next = Instant::now() + MIN_POLL_GAP;
            let reply = self.call(Method::GET, suffix).staying_open().timeout(Some(POLL_TIMEOUT)).send();
            match async { Reply::bytes(reply.await?, MAX_MESSAGE_BYTES).await }.await {
                Ok(message) => return Ok(message),
                Err(error) if error.status() == Some(408) => {
                    report(None);
                    backoff = Backoff::default();
                    sleep_until(earliest_next).await;
                }
                Err(error) => {
                    report(Some(&error));
                    backoff.after(error).await?;
                }
            }
        }
    }

    fn call(&self, method: Method, suffix: &str) -> Call {
        let mut url = self.url.clone();
        url.set_path(&format!("{}{suffix}", self.url.path()));
        Call::new(&self.client, self.reach, method, url)
    }
}
