//! Reads. Each gets a snapshot that was taken after it began, and reads that wait together share one.

use std::{
    sync::{Arc, PoisonError},
    time::Duration,
};

use futures_util::future::{Either, select};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio_postgres::AsyncMessage;

use super::{
    Node,
    transaction::{Changes, Transaction, full_key},
};
use crate::store::{Span, StoreError, Table, View, Visit};

/// How often an idle node reads the log, and so the longest that a lost notification delays a stream.
const POLL: Duration = Duration::from_millis(250);

const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";

pub(super) type Request = oneshot::Sender<Result<Arc<Snapshot>, StoreError>>;

/// A read-only transaction, which ends when its last reader is done.
pub(super) struct Snapshot(Option<Transaction>);

impl Snapshot {
    pub(super) fn transaction(&self) -> &Transaction {
        self.0.as_ref().expect("it is emptied only as it is dropped")
    }
}

impl View for Snapshot {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        self.transaction().get(table, full_key(table, key))
    }

    fn scan(&self, table: Table, span: &Span, limit: usize, visit: Visit<'_>) -> Result<(), StoreError> {
        self.transaction().scan(&Changes::new(), table, span, limit, visit)
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let Some(Transaction { node, lease, .. }) = self.0.take().filter(|open| open.check().is_ok()) else {
            return;
        };
        node.database.io.clone().spawn(async move {
            if node.database.timed(async { Ok(lease.batch_execute("ROLLBACK").await?) }).await.is_ok() {
                lease.release();
            }
        });
    }
}

/// Takes a snapshot whenever readers wait, another node has committed, or a while has passed.
pub(super) async fn serve(
    node: Arc<Node>,
    mut requests: mpsc::UnboundedReceiver<Request>,
    news: Arc<Notify>,
) {
    let mut waiting: Vec<Request> = Vec::new();
    loop {
        let begin = async { Transaction::begin(&node, node.database.reader().await?, BEGIN).await };
        let snapshot = node.database.timed(begin).await.map(|open| Arc::new(Snapshot(Some(open))));
        let outage = snapshot.as_ref().err().cloned();
        let before =
            std::mem::replace(&mut *node.outage.lock().unwrap_or_else(PoisonError::into_inner), outage);
        match (before, &snapshot) {
            (None, Err(fault)) => {
                tracing::error!(%fault, "the database is out of reach");
                node.database.drop_idle_connections();
            }
            (Some(_), Ok(_)) => tracing::info!("the database is back"),
            _ => {}
        }
        waiting.drain(..).for_each(|reader| drop(reader.send(snapshot.clone())));
        drop(snapshot);
        tokio::select! {
            biased;
            count = requests.recv_many(&mut waiting, usize::MAX) => if count == 0 { return },
            () = news.notified() => {}
            () = tokio::time::sleep(POLL) => {}
        }
    }
}

/// Passes on other nodes' notifications. They only save the wait for the next poll.
pub(super) async fn listen(node: Arc<Node>, news: Arc<Notify>) {
    let database = &node.database;
    loop {
        let connect = async { Ok(database.config.connect(database.tls.clone()).await?) };
        if let Ok((client, mut connection)) = database.timed(connect).await {
            let pump = std::pin::pin!(async {
                while let Some(Ok(message)) = std::future::poll_fn(|cx| connection.poll_message(cx)).await {
                    if matches!(message, AsyncMessage::Notification(note) if note.payload() != node.name) {
                        news.notify_one();
                    }
                }
            });
            if let Either::Left((Ok(()), pump)) =
                select(std::pin::pin!(client.batch_execute("LISTEN keystead")), pump).await
            {
                pump.await;
            }
        }
        tokio::time::sleep(4 * POLL).await;
    }
}
