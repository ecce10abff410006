//! A large write on the embedded back end, while others go on and while the disk fails.

use std::sync::Arc;

use super::{account, embedded, get, scan, set};
use crate::{
    Claim, Span, Store, Table, Tx,
    simulation::{Disk, Fault},
    tables::Result,
};

const ROWS: u32 = 300;

/// Rewrites every row under another key, in many slices.
async fn write_all(store: &Store, version: u8) -> Result<()> {
    let rewrite = move |mut tx: Tx<'_>| {
        for (key, _) in scan(&tx, Table::Copies, &Span::prefix(&[]), usize::MAX)? {
            tx.set(Table::Copies, key, None)?;
        }
        let key = |row: u32| [&row.to_be_bytes()[..], &[version]].concat();
        (0..ROWS).try_for_each(|row| tx.set(Table::Copies, key(row), Some(vec![version; 8_000])))
    };
    store.write(Claim::on(account()), rewrite).await
}

/// The version of all rows, which must be the same.
fn version(store: &Store) -> u8 {
    let rows =
        store.read(false, |tx, _| scan(&tx, Table::Copies, &Span::prefix(&[]), usize::MAX)).unwrap().unwrap();
    assert_eq!(rows.len(), ROWS as usize);
    assert!(rows.iter().all(|(key, value)| [key[4], value[0]] == [rows[0].1[0]; 2]), "a write is torn");
    rows[0].1[0]
}

#[tokio::test(flavor = "multi_thread")]
async fn readers_other_writers_and_compactions_never_meet_half_of_a_large_write() {
    let folder = tempfile::tempdir().unwrap();
    let store = embedded(folder.path());
    write_all(&store, 0).await.unwrap();
    let writer = Arc::clone(&store);
    let large = tokio::spawn(async move {
        for version in 1..=8 {
            write_all(&writer, version).await.unwrap();
        }
    });
    let mut seen = Vec::new();
    while !large.is_finished() {
        set(&store, b"small", b"write").await;
        seen.push(version(&store));
        if seen.len() % 16 == 4 {
            store.compact().unwrap();
        }
    }
    large.await.unwrap();
    assert!(seen.is_sorted() && version(&store) == 8, "{seen:?}");
}

#[tokio::test]
async fn a_large_write_is_whole_or_absent_wherever_the_disk_fails_or_the_power_goes() {
    let folder = tempfile::tempdir().unwrap();
    let store = embedded(folder.path());
    write_all(&store, 0).await.unwrap();
    store.close().await;
    let (mut outcomes, mut sector) = (Vec::new(), 0_u32);
    for (round, fault) in (1..=36).zip([Fault::Dead, Fault::Full, Fault::NoSync].into_iter().cycle()) {
        let disk = Disk::mount(&folder.path().join("homeserver.redb"));
        let store = embedded(folder.path());
        let before = version(&store);
        // Every other time, the next write finds what the crash left behind.
        if round % 2 == 0 {
            set(&store, b"small", b"write").await;
            assert_eq!(version(&store), before);
        }
        disk.fail(fault, u64::from(round).pow(2) / 2);
        let is_acknowledged = write_all(&store, round).await.is_ok();
        if round % 4 == 1 {
            disk.cure();
            set(&store, b"after", b"the failure").await;
            assert!([before, round].contains(&version(&store)) && get(&store, b"after").is_some());
        }
        disk.fail(Fault::Dead, 0);
        store.close().await;
        disk.lose_power(|| {
            sector += 1;
            !sector.is_multiple_of(u32::from(round % 5) + 1)
        });
        let disk = Disk::mount(&folder.path().join("homeserver.redb"));
        let store = embedded(folder.path());
        let after = version(&store);
        assert!(after == round || (after == before && !is_acknowledged));
        outcomes.push((is_acknowledged, after == round));
        store.close().await;
        disk.lose_power(|| true);
    }
    for outcome in [(false, false), (false, true), (true, true)] {
        assert!(outcomes.contains(&outcome), "no round ended as {outcome:?}: {outcomes:?}");
    }
}
