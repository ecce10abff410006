//! Keeping users' records alive. Only a user can sign one, so the server puts back the newest that it knows.
//!
//! A round gives each user a turn at all sources. A source that misses a turn catches up by itself, so that
//! the round need not wait for it.

use std::{
    collections::{HashSet, VecDeque},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures_util::{
    Stream, StreamExt, TryStreamExt,
    future::{join_all, ready},
    stream,
};
use keystead_protocol::{PublicKey, random};
use keystead_rules::{Error, Result, pubky};
use keystead_store::Claim;
use parking_lot::Mutex;
use pkarr::{SignedPacket, dns::rdata::RData};
use tokio::{
    sync::{
        Notify, Semaphore,
        broadcast::{Receiver, error::RecvError},
    },
    time::{Instant, sleep},
};

use super::{
    pace::{FIRST_PAUSE, LONGEST_PAUSE, Wait},
    source::{Answer, Source},
};
use crate::http::App;

/// How many turns of a round run at once, and how many keys are held in memory for them.
const USERS_AT_ONCE: usize = 8;
const USERS_PER_READ: usize = 256;

/// How often a round saves its place. One that is shorter writes nothing.
const SAVE_EVERY: Duration = Duration::from_secs(5);

/// Some 8 MiB for each source. A user who does not fit waits for the next round.
const MAX_BACKLOG: usize = 100_000;

/// A client publishes after it has signed up. Its record is looked for at doubling intervals, for 4 minutes.
const NEWCOMER_LOOKS: u32 = 8;

/// How many new users are followed, and how many of them have a turn at once. So a flood of sign-ups gets
/// a small share of a relay's requests.
const MAX_NEWCOMERS: usize = 256;
const NEWCOMERS_AT_ONCE: usize = 2;

pub(super) struct Republisher {
    app: Arc<App>,
    sources: Vec<(Arc<Source>, Backlog)>,
}

impl Republisher {
    pub(super) fn new(app: Arc<App>, sources: &[Arc<Source>]) -> Self {
        Self { app, sources: sources.iter().map(|source| (source.clone(), Backlog::default())).collect() }
    }

    pub(super) async fn run(&self, sign_ups: Receiver<PublicKey>) {
        let rounds = async {
            loop {
                if let Err(fault) = self.round().await {
                    tracing::error!(%fault, "could not read the users to republish");
                }
                sleep(self.app.config.pubky.republish_interval).await;
            }
        };
        let catching_up = join_all((0..self.sources.len()).map(|index| self.catch_up(index)));
        tokio::join!(rounds, catching_up, self.follow_newcomers(sign_ups));
    }

    /// Goes on where a restart cut the last round short. Else it starts anywhere, so that nobody is always last.
    async fn round(&self) -> Result<()> {
        let saved = self.app.store.read(pubky::round_place)?;
        if saved.is_some() {
            self.save_place(None).await;
        }
        let start = saved.unwrap_or_else(|| PublicKey::from_bytes(random()));
        let before = self.users(None).try_take_while(|user| ready(Ok(user.as_bytes() <= start.as_bytes())));
        let turns = self.users(Some(start)).chain(before).map_ok(|user| async move {
            self.turn(user, None).await;
            Ok::<_, Error>(user)
        });
        let (mut turns, mut saved_at) = (pin!(turns.try_buffered(USERS_AT_ONCE)), None);
        let began = Instant::now();
        while let Some(user) = turns.try_next().await? {
            if saved_at.unwrap_or(began).elapsed() >= SAVE_EVERY {
                self.save_place(Some(user)).await;
                saved_at = Some(Instant::now());
            }
        }
        if saved_at.is_some() {
            self.save_place(None).await;
        }
        for (source, backlog) in &self.sources {
            if let users @ 1.. = backlog.len() {
                tracing::warn!(%source, users, "some users' records are still to be republished");
            }
        }
        Ok(())
    }

    fn users(&self, after: Option<PublicKey>) -> impl Stream<Item = Result<PublicKey>> {
        let pages = stream::try_unfold(after, |after| {
            let users = self.app.store.read(|tx| pubky::users(tx, after.as_ref(), USERS_PER_READ));
            ready(users.map(|users| users.last().copied().map(|last| (users, Some(last)))))
        });
        pages.map_ok(|users| stream::iter(users).map(Ok)).try_flatten()
    }

    async fn save_place(&self, place: Option<PublicKey>) {
        let saved = self.app.store.write(Claim::SERVER, move |tx| pubky::set_round_place(tx, place.as_ref()));
        if let Err(fault) = saved.await {
            tracing::warn!(%fault, "could not save how far republishing has come");
        }
    }

    async fn catch_up(&self, index: usize) {
        let ((source, backlog), mut pause) = (&self.sources[index], FIRST_PAUSE);
        loop {
            let user = backlog.pop().await;
            let Some(key) = pkarr_key(&user) else { continue };
            // It is asked first, or the others' answers would grow old while it is waited for.
            let answer = source.look_up(&key, Wait::Fully).await;
            if answer.is_complete {
                self.turn(user, Some((index, answer))).await;
            } else {
                backlog.push(user);
            }
            if backlog.contains(&user) {
                sleep(pause).await;
                pause = LONGEST_PAUSE.min(pause * 2);
            } else {
                pause = FIRST_PAUSE;
            }
        }
    }

    async fn follow_newcomers(&self, sign_ups: Receiver<PublicKey>) {
        let newcomers = stream::unfold(sign_ups, |mut sign_ups| async {
            loop {
                match sign_ups.recv().await {
                    Ok(user) => return Some((user, sign_ups)),
                    // Those that were dropped wait for the next round.
                    Err(RecvError::Lagged(_)) => {}
                    Err(RecvError::Closed) => return None,
                }
            }
        });
        let turns = &Semaphore::new(NEWCOMERS_AT_ONCE);
        let follow = |user| async move {
            for look in 0..NEWCOMER_LOOKS {
                sleep(FIRST_PAUSE * (1 << look)).await;
                let _turn = turns.acquire().await;
                if self.turn(user, None).await {
                    break;
                }
            }
        };
        newcomers.for_each_concurrent(MAX_NEWCOMERS, follow).await;
    }

    /// Asks every source, then publishes the newest record if it names this server, and returns whether it
    /// does. `late` is the source that is catching up, with its answer.
    async fn turn(&self, user: PublicKey, mut late: Option<(usize, Answer)>) -> bool {
        let Some(key) = &pkarr_key(&user) else { return false };
        let late_index = late.as_ref().map(|(index, _)| *index);
        let answers = join_all(self.sources.iter().enumerate().map(|(index, (source, backlog))| {
            let known = late.take_if(|(late, _)| *late == index);
            async move {
                let answer = match known {
                    Some((_, answer)) => answer,
                    None => source.look_up(key, Wait::Briefly).await,
                };
                if !answer.is_complete {
                    backlog.push(user);
                }
                answer
            }
        }))
        .await;
        let newest = self.keep_newest(user, &answers).await;
        let Some(newest) = &newest.filter(|packet| names(packet, &self.app.public_key)) else { return false };

        // A silent source may be the only one to know that the user has moved. Until it has answered or is
        // given up, the record is renewed where it is, and put nowhere else.
        let patience = self.app.config.pubky.discovery_patience;
        let heard = self.sources.iter().zip(&answers);
        let is_certain = heard
            .clone()
            .all(|((source, _), answer)| answer.is_complete || source.has_been_silent_for(patience));
        join_all(heard.enumerate().map(|(index, ((source, backlog), answer))| async move {
            let holds_it = answer.packets.iter().any(|packet| packet.is_same_as(newest));
            let wait = if late_index == Some(index) { Wait::Fully } else { Wait::Briefly };
            if (holds_it || is_certain) && !source.publish(newest, wait).await.unwrap_or(false) {
                backlog.push(user);
            }
        }))
        .await;
        true
    }

    /// The newest of the answers and the stored record, which it replaces. One that names another server is
    /// stored too: it is what keeps an older one from coming back. `None` if the store cannot tell.
    async fn keep_newest(&self, user: PublicKey, answers: &[Answer]) -> Option<SignedPacket> {
        let stored = self.app.store.read(|tx| pubky::record(tx, &user));
        let stored = stored
            .inspect_err(|fault| {
                if !matches!(fault, Error::UnknownAccount) {
                    tracing::error!(%fault, "could not read a user's record");
                }
            })
            .ok()?;
        let newest = (stored.iter().chain(answers.iter().flat_map(|answer| &answer.packets)))
            .reduce(|newest, packet| if packet.more_recent_than(newest) { packet } else { newest })?;
        if stored.as_ref().is_none_or(|stored| !stored.is_same_as(newest)) {
            let found = newest.clone();
            match self.app.store.write(Claim::on(user), move |tx| pubky::keep_record(tx, &found)).await {
                Ok(kept) => return Some(kept),
                Err(Error::UnknownAccount) => return None,
                Err(fault) => tracing::error!(%fault, "could not store a user's record"),
            }
        }
        Some(newest.clone())
    }
}

fn pkarr_key(user: &PublicKey) -> Option<pkarr::PublicKey> {
    user.as_bytes().try_into().ok()
}

fn names(packet: &SignedPacket, homeserver: &PublicKey) -> bool {
    let homeserver = homeserver.to_string();
    packet.resource_records("_pubky").any(|record| match &record.rdata {
        RData::HTTPS(https) => https.0.target.to_string() == homeserver,
        RData::SVCB(svcb) => svcb.target.to_string() == homeserver,
        _ => false,
    })
}

/// The users whose turn one source has missed, each once, oldest first.
#[derive(Default)]
struct Backlog {
    users: Mutex<(VecDeque<PublicKey>, HashSet<PublicKey>)>,
    grown: Notify,
}

impl Backlog {
    fn push(&self, user: PublicKey) {
        let (order, members) = &mut *self.users.lock();
        if order.len() < MAX_BACKLOG && members.insert(user) {
            order.push_back(user);
            self.grown.notify_one();
        }
    }

    async fn pop(&self) -> PublicKey {
        loop {
            {
                let (order, members) = &mut *self.users.lock();
                if let Some(user) = order.pop_front() {
                    members.remove(&user);
                    return user;
                }
            }
            self.grown.notified().await;
        }
    }

    fn contains(&self, user: &PublicKey) -> bool {
        self.users.lock().1.contains(user)
    }

    fn len(&self) -> usize {
        self.users.lock().0.len()
    }
}
