//! Whose turn it is.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use futures_util::{FutureExt, future::join_all};
use parking_lot::Mutex;

use super::{Pause, account, be_large, embedded, get};
use crate::{Claim, Table, Tx, embedded::MAX_FILL, tables::Result};

#[tokio::test]
async fn a_slow_operation_is_committed_without_those_that_queued_behind_it() {
    let folder = tempfile::tempdir().unwrap();
    let (store, (pause, resume)) = (embedded(folder.path()), Pause::new());
    let slow = store.write(Claim::on(account()), move |mut tx| {
        pause.wait();
        std::thread::sleep(MAX_FILL);
        tx.set(Table::Bodies, "slow", Some(vec![1]))
    });
    let reader = Arc::downgrade(&store);
    let last =
        store.write(Claim::on(account()), move |_| Result::<_>::Ok(get(&reader.upgrade().unwrap(), b"slow")));
    let (slow, last, ()) = tokio::join!(biased; slow, last, async { drop(resume) });
    assert!(slow.is_ok());
    assert_eq!(last.unwrap(), Some(vec![1]));
}

#[tokio::test]
async fn urgent_work_goes_first_and_callers_take_turns_even_if_their_clients_hang_up() {
    let folder = tempfile::tempdir().unwrap();
    let (store, (pause, resume)) = (embedded(folder.path()), Pause::new());
    let ([owner, guest, thief], order) = ([(); 3].map(|()| account()), Arc::new(Mutex::new(Vec::new())));
    let step = |claim: Claim, name: &'static str| {
        let (order, pause) = (order.clone(), pause.clone());
        store.write(claim, move |tx: Tx<'_>| {
            be_large(&tx)?;
            pause.wait();
            order.lock().push(name);
            Result::<()>::Ok(())
        })
    };
    let by = |caller| Claim::on(owner).by(caller);
    assert!(step(by(guest), "under way").now_or_never().is_none());
    pause.reached.notified().await;
    let queued = [
        (by(guest), "guest 1"),
        (by(guest), "guest 2"),
        (by(guest), "guest 3"),
        (by(thief).urgent(), "thief 1"),
        (by(thief).urgent(), "thief 2"),
        (by(thief).urgent(), "thief 3"),
        (by(account()), "another guest"),
        (by(owner).urgent(), "revocation"),
    ];
    let mut all = pin!(join_all(queued.map(|(claim, name)| step(claim, name))));
    assert!(all.as_mut().now_or_never().is_none());
    // Nor does another account wait, be its work small or large.
    store.write(Claim::on(account()), |tx| be_large(&tx)).await.unwrap();
    drop(resume);
    assert!(all.await.iter().all(Result::is_ok));
    assert_eq!(
        *order.lock(),
        [
            "under way",
            "thief 1",
            "revocation",
            "thief 2",
            "thief 3",
            "guest 1",
            "another guest",
            "guest 2",
            "guest 3"
        ]
    );
}

#[tokio::test]
async fn work_that_nobody_waits_for_does_not_pile_up() {
    let folder = tempfile::tempdir().unwrap();
    let (store, (pause, resume), claim) = (embedded(folder.path()), Pause::new(), Claim::on(account()));
    let paused = pause.clone();
    assert!(store.write(claim, move |tx| be_large(&tx).map(|()| paused.wait())).now_or_never().is_none());
    pause.reached.notified().await;
    for _ in 0..5_000 {
        assert!(store.write(claim, |_| Result::<()>::Ok(())).now_or_never().is_none());
    }
    assert!((1..=1_024).contains(&store.shared.queue.len()));
    drop(resume);
}

#[tokio::test]
async fn a_long_read_waits_for_its_callers_turn_and_a_short_one_does_not() {
    let folder = tempfile::tempdir().unwrap();
    let (store, order) = (embedded(folder.path()), AtomicUsize::new(0));
    let read = async |caller: &[u8], is_long: bool| {
        let operation = |tx: Tx<'_>, _| {
            if is_long { be_large(&tx) } else { Ok(()) }.map(|()| order.fetch_add(1, Ordering::Relaxed))
        };
        store.read_in_turn(caller, false, operation).await.unwrap().unwrap()
    };
    let others: Vec<[u8; 1]> = (0..8).map(|caller| [caller]).collect();
    let (flood, long, short) = tokio::join!(
        biased;
        join_all((0..20).map(|_| read(b"flood", true))),
        join_all(others.iter().map(|caller| read(caller, true))),
        read(b"flood", false),
    );
    assert_eq!((short, flood.len()), (0, 20));
    // Callers share queues by a random hash, so one of the others may have met the flood.
    assert!(long.iter().any(|place| *place < 12), "{long:?}");
}
