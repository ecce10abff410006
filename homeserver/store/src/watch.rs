//! Wakes streams and transfers after a commit. A wake carries no data: the woken read the store again.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use keystead_protocol::PublicKey;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

/// Nodes of a cluster send these to each other, so a new variant goes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Topic {
    /// An account's log has grown.
    Events(PublicKey),
    /// Any account's log has grown.
    AllEvents,
    /// Someone may have lost access to an account.
    Authority(PublicKey),
    /// A large file of an account has been replaced or deleted.
    Blobs(PublicKey),
}

type ByTopic = HashMap<Topic, HashMap<u64, Arc<Notify>>>;

#[derive(Default)]
pub(crate) struct Watchers {
    by_topic: Mutex<ByTopic>,
    next_id: AtomicU64,
}

impl Watchers {
    pub(crate) fn watch(self: &Arc<Self>, topics: impl IntoIterator<Item = Topic>) -> Watch {
        let watch = Watch {
            id: self.next_id.fetch_add(1, Ordering::Relaxed),
            topics: topics.into_iter().collect(),
            notify: Arc::default(),
            watchers: self.clone(),
        };
        let mut by_topic = self.by_topic.lock();
        for topic in &watch.topics {
            by_topic.entry(*topic).or_default().insert(watch.id, watch.notify.clone());
        }
        watch
    }

    pub(crate) fn wake(&self, topics: &[Topic]) {
        let by_topic = self.by_topic.lock();
        topics
            .iter()
            .filter_map(|topic| by_topic.get(topic))
            .flat_map(HashMap::values)
            .for_each(|n| n.notify_one());
    }

    /// For when it is not known what has changed.
    #[cfg(feature = "cluster")]
    pub(crate) fn wake_all(&self) {
        self.by_topic.lock().values().flat_map(HashMap::values).for_each(|n| n.notify_one());
    }
}

/// A subscription, which ends when dropped.
pub struct Watch {
    id: u64,
    topics: Vec<Topic>,
    notify: Arc<Notify>,
    watchers: Arc<Watchers>,
}

impl Watch {
    /// Returns once a topic has been touched since the last return, or since the watch began.
    pub async fn changed(&self) {
        self.notify.notified().await;
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut by_topic = self.watchers.by_topic.lock();
        for topic in &self.topics {
            if by_topic
                .get_mut(topic)
                .is_some_and(|watchers| watchers.remove(&self.id).is_some() && watchers.is_empty())
            {
                by_topic.remove(topic);
            }
        }
    }
}
