//! Inboxes in Redis, shared by any number of relays.
//!
//! A change is decided here, by the same rules as in memory, and stored by compare-and-set. The same
//! script appends to a stream of news, which every relay follows to wake its own waiters. Unlike a
//! published message, news cannot be lost unnoticed.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axum::http::HeaderValue;
use bytes::{Buf, BufMut, Bytes};
use keystead_edge::{CancellationToken, Clock, Redis};
use parking_lot::Mutex;
use redis::{FromRedisValue, Script, ScriptInvocation, Value};

use super::memory::Usage;
use crate::RelaySettings;
use crate::inbox::{Change, Decision, Id, Inbox, Message, Refusal};
use crate::waiters::Waiters;

static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("shared.lua")));

/// Each lost race means that another relay's change to the same inbox won.
const ATTEMPTS: usize = 100;

/// The length to which the stream is trimmed. A relay that is this far behind wakes every waiter.
const NEWS_KEPT: usize = 10_000;

/// How long Redis may hold a request for news, and how much longer its answer may take. Together they
/// are the longest that a silently broken connection delays a waiter.
const NEWS_WAIT: Duration = Duration::from_millis(250);
const NEWS_GRACE: Duration = Duration::from_millis(500);

/// A record starts with the format, its flags and the serial, which together tell any two states apart.
const FORMAT: u8 = 1;
const HEADER_BYTES: usize = 10;
const SEALED: u8 = 1;
const HAS_MESSAGE: u8 = 2;

pub(crate) struct Shared {
    redis: Redis,
    settings: RelaySettings,
    clock: Clock,
    usage: Mutex<Usage>,
    /// This relay's changes to one inbox take turns. Racing, a crowd of them would each try [`ATTEMPTS`]
    /// times, on the connection that everyone shares.
    turns: Mutex<HashMap<Id, Arc<tokio::sync::Mutex<()>>>>,
    healthy: AtomicBool,
}

impl Shared {
    pub(super) fn open(
        settings: &RelaySettings,
        redis: &Redis,
        clock: Clock,
        waiters: Arc<Waiters>,
        shutdown: CancellationToken,
    ) -> Self {
        tokio::spawn(shutdown.run_until_cancelled_owned(follow(redis.clone(), waiters)));
        Self {
            redis: redis.clone(),
            settings: settings.clone(),
            clock,
            usage: Mutex::default(),
            turns: Mutex::default(),
            healthy: true.into(),
        }
    }

    pub(super) async fn get(&self, id: &Id) -> Result<Option<Inbox>, Refusal> {
        Ok(self.load(id).await?.1)
    }

    pub(super) async fn apply(&self, id: &Id, change: Change) -> Result<u64, Refusal> {
        let turns = self.turns.lock().entry(id.clone()).or_default().clone();
        let _turn = turns.lock().await;
        for _ in 0..ATTEMPTS {
            let (header, current) = self.load(id).await?;
            let serial = getrandom::u64().map_err(|_| Refusal::StoreFailed)?;
            let expires = self.clock.now() + self.settings.relay_message_life;
            let inbox = match change.clone().decide(current.as_ref(), serial, expires)? {
                Decision::Keep(inbox) => return Ok(inbox.serial),
                Decision::Write(inbox) => inbox,
            };
            let acknowledged = if inbox.message.is_none() { inbox.serial.to_string() } else { String::new() };
            let mut call = self.call("set");
            call.arg(&**id)
                .arg(&header[..])
                .arg(encode(&inbox))
                .arg(inbox.size(id))
                .arg(millis(inbox.expires));
            call.arg(acknowledged).arg(self.settings.relay_max_inboxes).arg(self.settings.relay_max_bytes);
            match self.run::<String>(&call).await?.as_str() {
                "stored" => return Ok(inbox.serial),
                "full" => return Err(Refusal::Full),
                _ => {}
            }
        }
        Err(Refusal::StoreFailed)
    }

    pub(super) async fn sweep(&self) {
        self.turns.lock().retain(|_, turns| Arc::strong_count(turns) > 1);
        while let Ok((inboxes, bytes, more)) = self.run::<(usize, usize, bool)>(&self.call("sweep")).await {
            *self.usage.lock() = Usage { inboxes, bytes };
            if !more {
                break;
            }
        }
    }

    /// That of all relays together, as of the last sweep.
    pub(super) fn usage(&self) -> Usage {
        *self.usage.lock()
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.healthy.load(Ordering::Relaxed)
    }

    /// The stored record's header, which is empty if there is none, and the inbox unless it has expired.
    async fn load(&self, id: &Id) -> Result<(Bytes, Option<Inbox>), Refusal> {
        let Some(record) = self.run::<Option<Vec<u8>>>(self.call("get").arg(&**id)).await?.map(Bytes::from)
        else {
            return Ok((Bytes::new(), None));
        };
        let inbox = decode(record.clone()).ok_or(Refusal::StoreFailed)?;
        Ok((record.slice(..HEADER_BYTES), Some(inbox).filter(|inbox| inbox.expires > self.clock.now())))
    }

    fn call(&self, operation: &str) -> ScriptInvocation<'static> {
        let mut call = SCRIPT.prepare_invoke();
        call.key(
            &["relay:inboxes", "relay:sizes", "relay:expiry", "relay:news"].map(|name| self.redis.key(name)),
        );
        call.arg(operation).arg(millis(self.clock.now())).arg(NEWS_KEPT);
        call
    }

    async fn run<T: FromRedisValue>(&self, call: &ScriptInvocation<'_>) -> Result<T, Refusal> {
        let outcome = self.redis.run(call).await;
        match (self.healthy.swap(outcome.is_ok(), Ordering::Relaxed), &outcome) {
            (true, Err(fault)) => tracing::error!(%fault, "the relay cannot use its store"),
            (false, Ok(_)) => tracing::info!("the relay can use its store again"),
            _ => {}
        }
        outcome.map_err(|_| Refusal::StoreFailed)
    }
}

/// Wakes this relay's waiters at each piece of news, and all of them whenever some may have been missed.
async fn follow(redis: Redis, waiters: Arc<Waiters>) {
    let mut position = "0".to_owned();
    loop {
        let mut dialling = std::pin::pin!(redis.dial());
        let connection = loop {
            match tokio::time::timeout(NEWS_WAIT + NEWS_GRACE, &mut dialling).await {
                Ok(connection) => break connection,
                Err(_) => waiters.wake_all(),
            }
        };
        if let Ok(mut connection) = connection {
            while pass_on(&redis, &mut connection, &mut position, &waiters).await.is_some() {}
        }
        waiters.wake_all();
        // The next server may be another one, whose clock numbers the news differently.
        position = "0".to_owned();
        tokio::time::sleep(NEWS_WAIT).await;
    }
}

async fn pass_on(
    redis: &Redis,
    connection: &mut redis::aio::MultiplexedConnection,
    position: &mut String,
    waiters: &Waiters,
) -> Option<()> {
    let mut read = redis::cmd("XREAD");
    read.arg("BLOCK").arg(millis(NEWS_WAIT)).arg("STREAMS").arg(redis.key("relay:news")).arg(&*position);
    // RESP2 sends a list of pairs where RESP3 sends a map.
    let entries =
        match tokio::time::timeout(NEWS_WAIT + NEWS_GRACE, read.query_async(connection)).await.ok()?.ok()? {
            Value::Nil => return Some(()),
            Value::Array(mut streams) => streams.pop()?.into_sequence().ok()?.pop()?,
            Value::Map(mut streams) => streams.pop()?.1,
            _ => return None,
        };
    let entries = entries.into_sequence().ok()?;
    if entries.len() >= NEWS_KEPT {
        waiters.wake_all();
    }
    for entry in entries {
        let (at, (id, acknowledged)): (String, (String, String)) = redis::from_redis_value(entry).ok()?;
        waiters.wake(&id, acknowledged.parse().ok());
        *position = at;
    }
    Some(())
}

fn millis(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

fn encode(inbox: &Inbox) -> Vec<u8> {
    let flags = inbox.seal.map_or(0, |_| SEALED) | inbox.message.as_ref().map_or(0, |_| HAS_MESSAGE);
    let mut record = vec![FORMAT, flags];
    record.put_u64(inbox.serial);
    record.put_u64(millis(inbox.expires));
    if let Some(seal) = inbox.seal {
        record.put_slice(seal.as_bytes());
    }
    if let Some(Message { content_type, body }) = &inbox.message {
        record.put_u32(content_type.len() as u32);
        record.put_slice(content_type.as_bytes());
        record.put_slice(body);
    }
    record
}

fn decode(mut record: Bytes) -> Option<Inbox> {
    record.try_get_u8().ok().filter(|format| *format == FORMAT)?;
    let (flags, serial) = (record.try_get_u8().ok()?, record.try_get_u64().ok()?);
    let expires = Duration::from_millis(record.try_get_u64().ok()?);
    let mut inbox = Inbox { serial, expires, seal: None, message: None };
    if flags & SEALED != 0 {
        let mut seal = [0; blake3::OUT_LEN];
        record.try_copy_to_slice(&mut seal).ok()?;
        inbox.seal = Some(seal.into());
    }
    if flags & HAS_MESSAGE != 0 {
        let length = record.try_get_u32().ok()? as usize;
        let content_type = HeaderValue::from_bytes(record.get(..length)?).ok()?;
        inbox.message = Some(Message { content_type, body: record.slice(length..) });
    }
    Some(inbox)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_record_format_is_pinned_and_a_cut_record_is_refused() {
        let message = Message { content_type: HeaderValue::from_static("a/b"), body: Bytes::from("hi") };
        let seal = Some([7; 32].into());
        let record =
            encode(&Inbox { serial: 5, expires: Duration::from_millis(258), seal, message: Some(message) });
        let start = b"\x01\x03\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\x01\x02";
        assert_eq!(record, [&start[..], &[7; 32], b"\0\0\0\x03a/bhi"].concat());
        assert_eq!(encode(&decode(record.clone().into()).unwrap()), record);
        assert!((0..record.len() - 2).all(|cut| decode(Bytes::copy_from_slice(&record[..cut])).is_none()));
    }
}
