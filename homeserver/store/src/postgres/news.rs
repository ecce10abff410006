//! Waking the streams and transfers of other nodes. No request's answer depends on it: each reads afresh.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use keystead_protocol::text::{from_base64url, to_base64url};
use tokio::time::{sleep, timeout};
use tokio_postgres::{AsyncMessage, Client, Statement};

use super::database::Database;
use crate::watch::{Topic, Watchers};

/// It follows the commit, since PostgreSQL lets only one transaction that notifies commit at a time.
pub(super) const NOTIFY: &str = "SELECT pg_notify('keystead', news) FROM unnest($1::text[]) AS news";
const LISTEN: &str = "LISTEN keystead";

/// It names nothing, and so wakes everyone.
const WAKE_ALL: &str = "LISTEN keystead; NOTIFY keystead";

/// A notification holds less than 8,000 bytes.
const TOPICS_PER_NOTIFICATION: usize = 128;

/// How often the listening connection is tested, how long that may take, and so how late news can come.
const PULSE: Duration = Duration::from_secs(1);

/// The node that sends it, and what it has touched.
type News = ([u8; 8], Vec<Topic>);

/// Sends [`NOTIFY`] as soon as it is polled, and says whether that worked. The commit before it stands.
pub(super) async fn announce(
    database: &Database,
    client: &Client,
    notify: &Statement,
    topics: &[Topic],
) -> bool {
    let encode = |topics: &[Topic]| postcard::to_stdvec(&(database.node, topics)).ok();
    let news: Vec<String> =
        topics.chunks(TOPICS_PER_NOTIFICATION).filter_map(encode).map(|news| to_base64url(&news)).collect();
    news.is_empty() || client.execute(notify, &[&news]).await.is_ok()
}

/// Passes on other nodes' news. Whenever some may have been missed, it wakes everyone.
pub(super) async fn listen(database: Arc<Database>, watchers: Arc<Watchers>) {
    loop {
        let connect = async { Ok(database.config.connect(database.tls.clone()).await?) };
        let mut listening = pin!(database.timed(connect));
        let connected = loop {
            match timeout(PULSE, &mut listening).await {
                Ok(connected) => break connected,
                Err(_) => watchers.wake_all(),
            }
        };
        if let Ok((client, mut connection)) = connected {
            let pass_on = async {
                while let Some(Ok(message)) = std::future::poll_fn(|cx| connection.poll_message(cx)).await {
                    if let AsyncMessage::Notification(note) = message {
                        match from_base64url(note.payload())
                            .and_then(|news| postcard::from_bytes::<News>(&news).ok())
                        {
                            Some((node, _)) if node == database.node => {}
                            Some((_, topics)) => watchers.wake(&topics),
                            None => watchers.wake_all(),
                        }
                    }
                }
            };
            let test = async {
                let mut is_new = true;
                loop {
                    let is_owed = database.owes_news.swap(false, Ordering::Relaxed);
                    let pulse = client.batch_execute(if is_owed { WAKE_ALL } else { LISTEN });
                    if !matches!(timeout(PULSE, pulse).await, Ok(Ok(()))) {
                        database.owes_news.fetch_or(is_owed, Ordering::Relaxed);
                        break;
                    }
                    if std::mem::take(&mut is_new) {
                        watchers.wake_all();
                    }
                    sleep(PULSE).await;
                }
            };
            tokio::select! { () = pass_on => {} () = test => {} }
        }
        watchers.wake_all();
        sleep(PULSE).await;
    }
}
