//! The operations that wait, built from the store and the waiters.

use std::sync::Arc;
use std::time::Duration;

use keystead_edge::{CancellationToken, RateLimiter};

use crate::RelaySettings;
use crate::inbox::{Change, Id, Inbox, Message, Refusal};
use crate::store::Store;
use crate::waiters::{Awaiting, Waiter, Waiters};

pub(crate) struct Service {
    pub(crate) settings: RelaySettings,
    pub(crate) store: Store,
    pub(crate) waiters: Arc<Waiters>,
    pub(crate) posts: RateLimiter,
    pub(crate) shutdown: CancellationToken,
}

impl Service {
    /// Waits for a message, and leaves it in the inbox.
    pub(crate) async fn read(&self, id: &Id) -> Result<Message, Refusal> {
        self.within(self.settings.relay_poll_timeout, async { Ok(self.next_message(id).await?.1) }).await
    }

    /// Waits for a message and acknowledges it. Of several takers, one gets it.
    pub(crate) async fn take(&self, id: &Id) -> Result<Message, Refusal> {
        let deadline = tokio::time::Instant::now() + self.settings.relay_link_timeout;
        loop {
            let left = deadline.saturating_duration_since(tokio::time::Instant::now());
            let (serial, message) = self.within(left, self.next_message(id)).await?;
            // Outside the time limit: giving up on it half-way would lose the message.
            match self.store.apply(id, Change::Take(serial)).await {
                Err(Refusal::NotFound) => {}
                outcome => return outcome.map(|_| message),
            }
        }
    }

    /// Waits until the inbox's present message is acknowledged.
    pub(crate) async fn await_acknowledgement(&self, id: &Id) -> Result<(), Refusal> {
        let inbox = self.store.get(id).await?.ok_or(Refusal::NotFound)?;
        if inbox.message.is_none() {
            return Ok(());
        }
        let waiter = self.waiters.join(id, Awaiting::Acknowledgement)?;
        self.within(self.settings.relay_poll_timeout, self.acknowledged(id, inbox.serial, waiter)).await
    }

    /// Posts, and waits until the message has been read.
    pub(crate) async fn hand_over(&self, id: &Id, post: Change) -> Result<(), Refusal> {
        // Joins first, so that a refusal leaves no message behind.
        let waiter = self.waiters.join(id, Awaiting::Acknowledgement)?;
        let serial = self.store.apply(id, post).await?;
        match self.within(self.settings.relay_link_timeout, self.acknowledged(id, serial, waiter)).await {
            Err(Refusal::NotFound) => Err(Refusal::TimedOut),
            outcome => outcome,
        }
    }

    async fn next_message(&self, id: &Id) -> Result<(u64, Message), Refusal> {
        // A message that is there needs no place among the waiters, however full they are.
        let mut waiter: Option<Waiter<'_>> = None;
        loop {
            if let Some(Inbox { serial, message: Some(message), .. }) = self.store.get(id).await? {
                return Ok((serial, message));
            }
            match &mut waiter {
                Some(waiter) => waiter.changed().await,
                None => waiter = Some(self.waiters.join(id, Awaiting::Message)?),
            }
        }
    }

    async fn acknowledged(&self, id: &Id, serial: u64, mut waiter: Waiter<'_>) -> Result<(), Refusal> {
        loop {
            match self.store.get(id).await? {
                _ if waiter.saw_acknowledged(serial) => return Ok(()),
                None => return Err(Refusal::NotFound),
                Some(inbox) if inbox.serial != serial => return Err(Refusal::Replaced),
                Some(Inbox { message: None, .. }) => return Ok(()),
                Some(_) => {}
            }
            waiter.changed().await;
        }
    }

    async fn within<T>(
        &self,
        limit: Duration,
        wait: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        tokio::select! {
            biased;
            outcome = wait => outcome,
            () = self.shutdown.cancelled() => Err(Refusal::ShuttingDown),
            () = tokio::time::sleep(limit) => Err(Refusal::TimedOut),
        }
    }
}
