//! Slow operations cannot hold up everyone else's.

use std::{
    pin::pin,
    sync::{Arc, Mutex, mpsc},
};

use futures_util::FutureExt;
use keystead_protocol::SecretKey;

use super::start;
use crate::store::{Tx, records::Counter, writer::MAX_FILL};

#[tokio::test]
async fn a_slow_operation_is_committed_without_those_that_queued_behind_it() {
    let folder = tempfile::tempdir().unwrap();
    let (server, _, _) = start(folder.path()).await;
    let (app, (go, queued)) = (server.app().clone(), mpsc::channel());
    let store = &server.app().store;
    let slow = store.write(move |tx| {
        queued.recv().unwrap();
        std::thread::sleep(MAX_FILL);
        tx.put("slow", &Counter(1))
    });
    let last = store.write(move |_| app.store.read(|committed| committed.get::<Counter>(b"slow")));
    let (slow, last, sent) = tokio::join!(biased; slow, last, async { go.send(()) });
    assert!(slow.is_ok() && sent.is_ok());
    assert_eq!(last.unwrap().map(|counter| counter.0), Some(1));
}

#[tokio::test]
async fn an_account_queues_one_bulk_operation_at_a_time_even_if_its_client_hangs_up() {
    let folder = tempfile::tempdir().unwrap();
    let (server, _, _) = start(folder.path()).await;
    let (app, owner) = (server.app(), SecretKey::generate().public_key());
    let (order, (go, queued)) = (Arc::new(Mutex::new(Vec::new())), mpsc::channel());
    let step = |name| {
        let order = order.clone();
        move |_: &mut Tx<'_>| {
            order.lock().unwrap().push(name);
            Ok(())
        }
    };
    let first = step("first bulk");
    let abandoned = app.bulk.write(&app.store, &owner, move |tx| queued.recv().map(|()| first(tx)).unwrap());
    assert!(abandoned.now_or_never().is_none());
    let mut second = pin!(app.bulk.write(&app.store, &owner, step("second bulk")));
    assert!(second.as_mut().now_or_never().is_none());
    let (plain, sent) = tokio::join!(biased; app.store.write(step("plain")), async { go.send(()) });
    assert!(plain.is_ok() && sent.is_ok() && second.await.is_ok());
    assert_eq!(*order.lock().unwrap(), ["first bulk", "plain", "second bulk"]);
}
