//! What every back end must do. It runs on the embedded one, or on PostgreSQL if the tests are given one.

#[path = "../../tests/api/database.rs"]
mod database;

use std::{collections::BTreeMap, ops::Bound, ops::RangeBounds, sync::Arc, time::Duration};

use proptest::{
    collection::vec, option, prelude::*, sample::select, strategy::ValueTree, test_runner::TestRunner,
};
use tempfile::TempDir;

use super::{Batch, DataFolder, Span, Store, StoreError, Table, Topic, View, records::Counter};
use crate::{
    cluster::{self, Intent},
    error::Error,
};

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

struct Pair {
    nodes: [Arc<Store>; 2],
    _folder: TempDir,
}

/// Two ways into one state: two nodes of a cluster, or one embedded store twice.
async fn stores() -> Pair {
    let folder = TempDir::new().unwrap();
    let config = database::config(folder.path());
    let nodes = if config.cluster.is_off() {
        let only = Arc::new(DataFolder::open(&config).unwrap().store(&config).unwrap().0);
        [only.clone(), only]
    } else {
        let open = || cluster::store(&config, Intent::SetUpIfNew);
        <[_; 2]>::from(tokio::join!(open(), open())).map(|opened| Arc::new(opened.unwrap().0))
    };
    Pair { nodes, _folder: folder }
}

fn commit(store: &Store, mut fill: impl FnMut(&mut dyn Batch)) {
    let mut fill = |batch: &mut dyn Batch| {
        fill(batch);
        Ok(Vec::new())
    };
    store.shared.backend.commit(&mut fill).unwrap();
}

fn set(store: &Store, key: &[u8], value: &[u8]) {
    commit(store, |batch| batch.set(Table::Files, key.into(), Some(value.into())).unwrap());
}

fn get(store: &Store, key: &[u8]) -> Option<Vec<u8>> {
    let mut value = None;
    store.shared.backend.read(&mut |view| value = view.get(Table::Files, key).unwrap()).unwrap();
    value
}

fn scan(view: &dyn View, table: Table, span: &Span, limit: usize) -> Rows {
    let mut rows = Vec::new();
    let mut collect = |key: &[u8], value: &[u8]| {
        rows.push((key.to_vec(), value.to_vec()));
        true
    };
    view.scan(table, span, limit, &mut collect).unwrap();
    rows
}

#[tokio::test]
async fn it_agrees_with_an_ordered_map_inside_and_after_each_batch() {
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
    let mut model: BTreeMap<(Table, Vec<u8>), Vec<u8>> = BTreeMap::new();
    let rounds = rounds.new_tree(&mut TestRunner::deterministic()).unwrap().current();
    for (round, (changes, questions)) in rounds.into_iter().enumerate() {
        for (table, key, value) in changes.clone() {
            match value {
                Some(value) => model.insert((table, key), value),
                None => model.remove(&(table, key)),
            };
        }
        let mut check = |view: &dyn View| {
            for (table, key, span, limit) in &questions {
                assert_eq!(view.get(*table, key).unwrap().as_ref(), model.get(&(*table, key.clone())));
                let range = (span.low.clone(), span.high.clone());
                let within = model.iter().filter(|((of, key), _)| of == table && range.contains(key));
                let mut expected: Rows =
                    within.map(|((_, key), value)| (key.clone(), value.clone())).collect();
                if span.reverse {
                    expected.reverse();
                }
                expected.truncate(*limit);
                assert!(span.is_empty() || scan(view, *table, span, *limit) == expected, "{span:?}");
            }
        };
        commit(&nodes[round / 2 % 2], |batch| {
            changes.iter().cloned().for_each(|(table, key, value)| batch.set(table, key, value).unwrap());
            check(batch);
        });
        nodes.iter().for_each(|node| node.shared.backend.read(&mut check).unwrap());
    }
    assert!(model.len() > 600, "too few rows for a scan to need several pages");
}

#[tokio::test]
async fn a_snapshot_stays_as_it_was_and_the_next_one_is_fresh() {
    let Pair { nodes: [one, other], _folder } = stores().await;
    for writer in [&one, &other] {
        for key in [&b"seen"[..], b"unseen"] {
            set(&other, key, b"old");
        }
        let mut read = |view: &dyn View| {
            assert_eq!(view.get(Table::Files, b"seen").unwrap().unwrap(), b"old");
            for key in [&b"seen"[..], b"unseen"] {
                set(writer, key, b"new");
                assert_eq!(get(&one, key).unwrap(), b"new");
                assert_eq!(view.get(Table::Files, key).unwrap().unwrap(), b"old");
                assert_eq!(get(&one, key).unwrap(), b"new");
            }
            assert!(scan(view, Table::Files, &Span::prefix(b""), 9).iter().all(|(_, value)| value == b"old"));
        };
        one.shared.backend.read(&mut read).unwrap();
    }
}

#[tokio::test]
async fn a_batch_of_any_size_is_kept_whole_or_not_at_all() {
    let Pair { nodes: [one, other], _folder } = stores().await;
    set(&one, &[0; 4], b"before");
    for (rows, size, keep) in
        [(1, 1, false), (200, 32 * 1024, false), (200, 32 * 1024, true), (33_000, 1, true)]
    {
        let before = get(&other, &[0; 4]);
        let outcome = one.shared.backend.commit(&mut |batch| {
            for key in (0..rows).map(u32::to_be_bytes) {
                batch.get(Table::Files, &key)?;
                batch.set(Table::Files, key.into(), Some(vec![7; size]))?;
            }
            for key in (0..rows).map(u32::to_be_bytes) {
                assert!(batch.get(Table::Files, &key)? == Some(vec![7; size]));
            }
            // Readers neither wait for the writer nor see its work.
            assert!(get(&one, &[0; 4]) == before && get(&other, &[0; 4]) == before);
            if keep { Ok(Vec::new()) } else { Err(StoreError::new("no")) }
        });
        assert_eq!(outcome.is_ok(), keep);
        let after = if keep { Some(vec![7; size]) } else { before };
        assert!(get(&one, &[0; 4]) == after && get(&other, &[0; 4]) == after);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_have_one_order_and_a_refusal_leaves_no_trace() {
    let Pair { nodes, _folder } = stores().await;
    let count = |tx: &super::Tx<'_>| Ok(tx.get::<Counter>(b"n")?.unwrap_or_default().0);
    let tasks: Vec<_> = (0..20)
        .map(|task| {
            let (writer, reader) = (nodes[task % 2].clone(), nodes[task / 2 % 2].clone());
            tokio::spawn(async move {
                let mut taken = Vec::new();
                for turn in 0..20 {
                    let outcome = writer.write(move |tx| {
                        let next = count(tx)? + 1;
                        tx.put(&b"n"[..], &Counter(next))?;
                        if turn % 2 == 0 { Ok(next) } else { Err(Error::Locked) }
                    });
                    taken.extend(outcome.await.ok());
                    assert!(reader.read(count).unwrap() >= *taken.last().unwrap());
                }
                taken
            })
        })
        .collect();
    let mut taken = Vec::new();
    for task in tasks {
        taken.extend(task.await.unwrap());
    }
    taken.sort_unstable();
    assert_eq!(taken, (1..=200).collect::<Vec<u64>>());
}

#[tokio::test]
async fn a_commit_wakes_watchers_everywhere_and_a_closed_store_fails() {
    let Pair { nodes: [one, other], _folder } = stores().await;
    let topic = Topic::Authority(keystead_protocol::SecretKey::generate().public_key());
    other.read(|_| Ok(())).unwrap();
    let watches = [one.watch([topic]), other.watch([topic])];
    let touch = move |tx: &mut super::Tx<'_>| {
        tx.touch(topic);
        Ok(())
    };
    one.write(touch).await.unwrap();
    for watch in watches {
        tokio::time::timeout(Duration::from_secs(60), watch.changed()).await.unwrap();
    }
    one.close().await;
    assert!(one.write(touch).await.is_err());
}
