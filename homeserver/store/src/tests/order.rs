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

use super::{Pause, account, be_large, embedded, get, hold, stores};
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
            "another guest",
            "guest 1",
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
    let _busy = hold(&store, Claim::SERVER).await;
    for claim in [claim, claim.urgent(), Claim::SERVER].into_iter().cycle().take(5_000) {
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

#[tokio::test]
async fn a_revocation_that_goes_back_to_an_emptied_lane_keeps_its_turn() {
    let folder = tempfile::tempdir().unwrap();
    let store = embedded(folder.path());
    let ([owner, thief], order) = ([(); 2].map(|()| account()), Arc::new(Mutex::new(Vec::<&str>::new())));
    let by = |caller| Claim::on(owner).by(caller).urgent();
    let ((late, resume_late), (first_run, resume_first_run)) = (Pause::new(), Pause::new());

    // The thief's work counts the lane's turn up.
    let resume = hold(&store, by(thief)).await;
    for number in 0..500 {
        let late = late.clone();
        let step = move |_: Tx<'_>| -> Result<()> {
            if number == 498 {
                late.wait();
            }
            Ok(())
        };
        assert!(store.write(by(thief), step).now_or_never().is_none());
    }
    drop(resume);
    late.reached.notified().await;

    assert!(store.write(by(owner), |_| Result::<()>::Ok(())).now_or_never().is_none());
    let (paused, log) = (first_run.clone(), order.clone());
    let mut revocation = pin!(store.write(by(owner), move |tx: Tx<'_>| -> Result<()> {
        paused.wait();
        be_large(&tx)?;
        log.lock().push("revocation");
        Ok(())
    }));
    assert!(revocation.as_mut().now_or_never().is_none());
    drop(resume_late);
    first_run.reached.notified().await;

    let mut flood = pin!(join_all((0..400).map(|_| {
        let log = order.clone();
        store.write(by(thief), move |_: Tx<'_>| -> Result<()> {
            log.lock().push("thief");
            Ok(())
        })
    })));
    assert!(tokio::task::coop::unconstrained(flood.as_mut()).now_or_never().is_none());
    tokio::task::yield_now().await;
    assert!(tokio::task::coop::unconstrained(flood.as_mut()).now_or_never().is_none());
    drop(resume_first_run);
    revocation.await.unwrap();
    flood.await;
    let ahead = order.lock().iter().position(|name| *name == "revocation").unwrap();
    assert!(ahead <= 1, "{ahead} writes that came after the revocation went before it");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_revocation_goes_before_the_writes_that_are_queued() {
    let pair = stores().await;
    let (store, owner, guest) = (&pair.nodes[0], account(), account());
    let resume = hold(store, Claim::on(owner)).await;
    let write = |mut tx: Tx<'_>| -> Result<bool> {
        let may = tx.get(Table::Bodies, b"revoked")?.is_none();
        tx.set(Table::Bodies, "written", Some(vec![1]))?;
        Ok(may)
    };
    let mut writes = pin!(join_all((0..25).map(|_| store.write(Claim::on(owner).by(guest), write))));
    assert!(writes.as_mut().now_or_never().is_none());
    let mut revocation = pin!(store.write(Claim::on(owner).by(owner).urgent(), |mut tx: Tx<'_>| {
        be_large(&tx)?;
        tx.set(Table::Bodies, "revoked", Some(vec![1]))
    }));
    assert!(revocation.as_mut().now_or_never().is_none());
    drop(resume);
    revocation.await.unwrap();
    let ahead = writes.await.into_iter().filter(|may| *may.as_ref().unwrap()).count();
    assert_eq!(ahead, 0, "queued writes went before the revocation");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operation_cannot_change_an_account_whose_turn_it_is_not() {
    let (pair, other) = (stores().await, account());
    let change = move |mut tx: Tx<'_>| tx.set(Table::Accounts, other.as_bytes(), Some(vec![1]));
    assert!(pair.nodes[0].write(Claim::on(account()), change).await.is_err());
    pair.nodes[0].write(Claim::on(other), change).await.unwrap();
}
