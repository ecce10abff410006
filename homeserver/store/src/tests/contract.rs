//! What every back end must do.

use std::{
    collections::BTreeMap,
    ops::{Bound, RangeBounds},
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use proptest::{
    collection::vec, option, prelude::*, sample::select, strategy::ValueTree, test_runner::TestRunner,
};

use super::{Pair, Pause, Rows, account, be_large, get, scan, set, stores};
use crate::{
    Claim, Span, StoreError, Table, Topic, Tx,
    changes::Changes,
    tables::{Result, View},
    tx::Effects,
};

type Question = (Table, Vec<u8>, Span, usize);
type Model = BTreeMap<(Table, Vec<u8>), Vec<u8>>;

/// Whether `tx` answers all `questions` as `model` does.
fn agrees(tx: &Tx<'_>, model: &Model, questions: &[Question]) -> Result<bool> {
    let mut is_right = true;
    for (table, key, span, limit) in questions {
        is_right &= tx.get(*table, key)?.as_ref() == model.get(&(*table, key.clone()));
        let range = (span.low.clone(), span.high.clone());
        let within = model.iter().filter(|((of, key), _)| of == table && range.contains(key));
        let mut expected: Rows = within.map(|((_, key), value)| (key.clone(), value.clone())).collect();
        if span.reverse {
            expected.reverse();
        }
        expected.truncate(*limit);
        is_right &= scan(tx, *table, span, *limit)? == expected;
    }
    Ok(is_right)
}

#[tokio::test]
async fn it_agrees_with_an_ordered_map_in_reads_in_writes_and_under_changes_that_are_pending() {
    let Pair { nodes, _folder } = stores().await;
    // Bytes that a collation, or a careless range, would get wrong.
    let key = || vec(select(&[0, b'/', b'B', b'a', 0xc3, 0xff][..]), 0..5);
    let table = || select(&[Table::Files, Table::Feed][..]);
    let bound = || {
        prop_oneof![key().prop_map(Bound::Included), key().prop_map(Bound::Excluded), Just(Bound::Unbounded)]
    };
    let span = (bound(), bound(), any::<bool>()).prop_map(|(low, high, reverse)| Span { low, high, reverse });
    let changes = vec((table(), key(), option::weighted(0.8, vec(any::<u8>(), 0..3))), 200..500);
    let limit = select(&[1, 2, 128, 129, usize::MAX][..]);
    let rounds = vec((changes, vec((table(), key(), span, limit), 1..400)), 10);
    let mut model = Model::new();
    let rounds = rounds.new_tree(&mut TestRunner::deterministic()).unwrap().current();
    for (round, (changes, questions)) in rounds.into_iter().enumerate() {
        let (writer, mut pending) = (&nodes[round / 2 % 2], Changes::default());
        for (table, key, value) in changes.clone() {
            pending.set(table, key.clone(), value.clone());
            match value {
                Some(value) => model.insert((table, key), value),
                None => model.remove(&(table, key)),
            };
        }
        let mut under_changes = |view: &dyn View, _| {
            let (view, mut effects) = (pending.over(view), Effects::with_budget(usize::MAX));
            assert!(agrees(&Tx::for_read(&view, &mut effects), &model, &questions).unwrap());
        };
        writer.shared.tables.read(false, &mut under_changes).unwrap();
        let write = move |mut tx: Tx<'_>| {
            changes.iter().cloned().try_for_each(|(table, key, value)| tx.set(table, key, value))
        };
        writer.write(Claim::SERVER, write).await.unwrap();
        for node in &nodes {
            assert!(node.read(false, |tx, _| agrees(&tx, &model, &questions)).unwrap().unwrap());
        }
        let model = model.clone();
        assert!(writer.write(Claim::SERVER, move |tx| agrees(&tx, &model, &questions)).await.unwrap());
    }
    assert!(model.len() > 600, "too few rows for a scan to need several pages");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_stays_as_it_was_and_the_next_one_is_fresh() {
    let Pair { nodes: [one, other], _folder } = stores().await;
    let runtime = tokio::runtime::Handle::current();
    for writer in [&one, &other] {
        for key in [&b"seen"[..], b"unseen"] {
            set(&other, key, b"old").await;
        }
        let read = |tx: Tx<'_>, _| {
            assert_eq!(tx.get(Table::Bodies, b"seen").unwrap().unwrap(), b"old");
            for key in [&b"seen"[..], b"unseen"] {
                runtime.block_on(set(writer, key, b"new"));
                assert_eq!(get(&one, key).unwrap(), b"new");
                assert_eq!(tx.get(Table::Bodies, key).unwrap().unwrap(), b"old");
                assert_eq!(get(&one, key).unwrap(), b"new");
            }
            let rows = scan(&tx, Table::Bodies, &Span::prefix(b""), 9).unwrap();
            assert!(rows.iter().all(|(_, value)| value == b"old"));
        };
        tokio::task::block_in_place(|| one.read(false, read)).unwrap();
    }
}

#[tokio::test]
async fn a_write_of_any_size_is_kept_whole_or_not_at_all() {
    let Pair { nodes: [one, other], _folder } = stores().await;
    set(&one, &[0; 4], b"before").await;
    for (rows, size, keep) in
        [(1, 1, false), (200, 32 * 1024, false), (200, 32 * 1024, true), (33_000, 1, true)]
    {
        let (before, readers) = (get(&other, &[0; 4]), [Arc::downgrade(&one), Arc::downgrade(&other)]);
        let unchanged = before.clone();
        let outcome = one.write(Claim::SERVER, move |mut tx| {
            for key in (0..rows).map(u32::to_be_bytes) {
                tx.get(Table::Bodies, &key)?;
                tx.set(Table::Bodies, key, Some(vec![7; size]))?;
            }
            for key in (0..rows).map(u32::to_be_bytes) {
                assert!(tx.get(Table::Bodies, &key)? == Some(vec![7; size]));
            }
            // Readers neither wait for the writer nor see its work.
            assert!(readers.iter().all(|reader| get(&reader.upgrade().unwrap(), &[0; 4]) == unchanged));
            if keep { Ok(()) } else { Err(StoreError::new("no")) }
        });
        assert_eq!(
            outcome.await.map_err(|fault| fault.to_string()),
            if keep { Ok(()) } else { Err("no".into()) }
        );
        let after = if keep { Some(vec![7; size]) } else { before };
        assert!(get(&one, &[0; 4]) == after && get(&other, &[0; 4]) == after);
        assert_eq!(get(&other, &(rows - 1).to_be_bytes()) == Some(vec![7; size]), keep);
    }
}

fn number(tx: &Tx<'_>, key: &[u8]) -> Result<u64> {
    Ok(tx.get(Table::Bodies, key)?.map_or(0, |bytes| u64::from_be_bytes(bytes.try_into().unwrap())))
}

fn count_up(tx: &mut Tx<'_>, key: &[u8]) -> Result<u64> {
    let next = number(tx, key)? + 1;
    tx.set(Table::Bodies, key, Some(next.to_be_bytes().into())).map(|()| next)
}

#[tokio::test(flavor = "multi_thread")]
async fn an_accounts_writes_have_one_order_and_a_refusal_leaves_no_trace() {
    let (Pair { nodes, _folder }, owner) = (stores().await, account());
    let tasks = (0..20).map(|task| {
        let (writer, reader) = (nodes[task % 2].clone(), nodes[task / 2 % 2].clone());
        tokio::spawn(async move {
            let mut taken = Vec::new();
            for turn in 0..20 {
                let outcome = writer.write(Claim::on(owner), move |mut tx| {
                    let next = (count_up(&mut tx, b"n")?, tx.next_cursor());
                    if turn % 2 == 0 { Ok(next) } else { Err(StoreError::new("no")) }
                });
                taken.extend(outcome.await.ok());
                assert!(
                    reader.read(false, |tx, _| number(&tx, b"n")).unwrap().unwrap()
                        >= taken.last().unwrap().0
                );
            }
            taken
        })
    });
    let mut taken: Vec<(u64, u64)> = join_all(tasks).await.into_iter().flat_map(Result::unwrap).collect();
    taken.sort_unstable();
    assert!(taken.iter().map(|(number, _)| *number).eq(1..=200));
    assert!(taken.is_sorted_by(|earlier, later| earlier.1 < later.1), "cursors rise in the order of commits");
}

#[tokio::test(flavor = "multi_thread")]
async fn operations_that_lock_each_others_accounts_in_any_order_all_end_and_lose_nothing() {
    let (Pair { nodes, _folder }, accounts) = (stores().await, [(); 4].map(|()| account()));
    let tasks = (0..24).map(|task| {
        let (node, own, other) =
            (nodes[task % 2].clone(), accounts[task / 2 % 4], accounts[(task / 2 + 1 + task / 8) % 4]);
        tokio::spawn(async move {
            for turn in 0..10 {
                let both = move |mut tx: Tx<'_>| {
                    if (task + turn) % 7 == 0 {
                        be_large(&tx)?;
                    }
                    count_up(&mut tx, own.as_bytes())?;
                    count_up(&mut tx, other.as_bytes())?;
                    tx.lock(other.as_bytes());
                    Result::<()>::Ok(())
                };
                node.write(Claim::on(own), both).await.unwrap();
            }
        })
    });
    join_all(tasks).await.into_iter().for_each(Result::unwrap);
    let counts =
        nodes[0].read(false, |tx, _| accounts.map(|account| number(&tx, account.as_bytes()).unwrap()));
    assert_eq!(counts.unwrap(), [120; 4]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_write_holds_up_only_its_account_and_the_settled_cursor() {
    let Pair { nodes: [one, other], _folder } = stores().await;
    let (slow, (pause, resume)) = (account(), Pause::new());
    let head = || other.read(true, |_, head| head).unwrap();
    let draw = |mut tx: Tx<'_>| {
        let cursor = tx.next_cursor();
        tx.set(Table::Feed, cursor.to_be_bytes(), Some(Vec::new())).map(|()| cursor)
    };
    let first = one.write(Claim::on(slow), draw).await.unwrap();
    assert_eq!((head().settled, head().last), (first, first));

    let (writer, paused) = (one.clone(), pause.clone());
    let held = tokio::spawn(async move {
        let draw_and_wait = move |tx: Tx<'_>| {
            let cursor = be_large(&tx).and_then(|()| draw(tx))?;
            // Not while it is only guessed.
            if cursor < 100 {
                paused.wait();
            }
            Result::<u64>::Ok(cursor)
        };
        writer.write(Claim::on(slow), draw_and_wait).await.unwrap()
    });
    pause.reached.notified().await;
    let writer = other.clone();
    let same_account = tokio::spawn(async move { writer.write(Claim::on(slow), draw).await.unwrap() });
    for node in [&one, &other] {
        let cursor = node.write(Claim::on(account()), draw).await.unwrap();
        assert_eq!((head().settled, head().last), (first, cursor));
    }
    assert!(!same_account.is_finished());

    drop(resume);
    let (held, last) = (held.await.unwrap(), same_account.await.unwrap());
    assert_eq!((held, head().settled, head().last), (first + 1, last, last));
}

#[tokio::test]
async fn a_commit_wakes_watchers_everywhere_and_a_closed_store_fails() {
    let Pair { nodes: [one, other], _folder } = stores().await;
    let topic = Topic::Authority(account());
    let watches = [one.watch([topic]), other.watch([topic])];
    let touch = move |mut tx: Tx<'_>| {
        tx.touch(topic);
        Result::<()>::Ok(())
    };
    one.write(Claim::SERVER, touch).await.unwrap();
    for watch in watches {
        tokio::time::timeout(Duration::from_secs(60), watch.changed()).await.unwrap();
    }
    one.close().await;
    assert!(one.write(Claim::SERVER, touch).await.is_err());
}
