//! Nodes that wait for each other, or for a connection.

use std::{
    env::temp_dir,
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
    time::Duration,
};

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::{Pause, account, get, hold, new_schema, node};
use crate::{Claim, Table, Topic, Tx, tables::Result};

fn put(mut tx: Tx<'_>) -> Result<()> {
    tx.set(Table::Bodies, keystead_protocol::random::<16>(), Some(vec![1]))
}

#[tokio::test(flavor = "multi_thread")]
async fn waiting_for_other_nodes_large_work_is_no_failure_and_holds_up_no_idle_account() {
    let Some(url) = new_schema() else { return };
    let (here, busy) = (node(&url, &temp_dir(), 8, 3).await, [(); 4].map(|()| account()));
    let others = [node(&url, &temp_dir(), 8, 60).await, node(&url, &temp_dir(), 8, 60).await];
    let mut held = Vec::new();
    for (owner, there) in busy.iter().zip(others.iter().cycle()) {
        held.push(hold(there, Claim::on(*owner)).await);
    }
    let beside = async {
        // Past the time limit, which PostgreSQL keeps by its own clock.
        sleep(Duration::from_secs(4)).await;
        here.write(Claim::on(account()), put).await.unwrap();
        drop(held);
    };
    let (outcomes, ()) = tokio::join!(join_all(busy.map(|owner| here.write(Claim::on(owner), put))), beside);
    assert!(outcomes.iter().all(Result::is_ok) && here.is_healthy(), "{outcomes:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn busy_read_connections_are_no_outage() {
    let Some(url) = new_schema() else { return };
    let (store, mut held) = (node(&url, &temp_dir(), 2, 2).await, Vec::new());
    for _ in 0..2 {
        let ((pause, resume), store) = (Pause::new(), store.clone());
        let paused = pause.clone();
        thread::spawn(move || store.read(true, |_, _| paused.wait()));
        pause.reached.notified().await;
        held.push(resume);
    }
    for _ in 0..2 {
        assert!(store.read(true, |_, _| ()).is_err());
    }
    store.write(Claim::on(account()), put).await.unwrap();
}

/// Passes all on. Once `is_armed`, it cuts a connection right behind its next `COMMIT`.
fn cutting_proxy(to: String, is_armed: Arc<AtomicBool>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let (mut server, is_armed) = (TcpStream::connect(&to).unwrap(), is_armed.clone());
            let (mut from, mut back) = (server.try_clone().unwrap(), client.try_clone().unwrap());
            thread::spawn(move || {
                std::io::copy(&mut from, &mut back).ok();
                back.shutdown(Shutdown::Both).ok();
            });
            thread::spawn(move || {
                let mut bytes = vec![0; 1 << 16];
                while let Ok(length @ 1..) = client.read(&mut bytes) {
                    let commit = bytes[..length].windows(7).position(|word| word == b"COMMIT\0");
                    let cut = commit.filter(|_| is_armed.swap(false, Ordering::SeqCst));
                    if server.write_all(&bytes[..cut.map_or(length, |at| at + 7)]).is_err() || cut.is_some() {
                        break;
                    }
                }
                server.shutdown(Shutdown::Write).ok();
            });
        }
    });
    address
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_whose_connection_is_cut_still_wakes_the_other_nodes() {
    let Some(url) = new_schema() else { return };
    let direct = url.split('@').nth(1).unwrap().split('/').next().unwrap().to_owned();
    let is_armed = Arc::new(AtomicBool::new(false));
    let proxied = url.replace(&direct, &cutting_proxy(direct.clone(), is_armed.clone()));
    let (here, there, owner) =
        (node(&proxied, &temp_dir(), 8, 60).await, node(&url, &temp_dir(), 8, 60).await, account());
    let watch = there.watch([Topic::Authority(owner)]);
    while timeout(Duration::from_secs(2), watch.changed()).await.is_ok() {}
    let revoke = move |mut tx: Tx<'_>| {
        tx.touch(Topic::Authority(owner));
        tx.set(Table::Bodies, "revoked", Some(vec![1]))
    };
    is_armed.store(true, Ordering::SeqCst);
    let outcome = here.write(Claim::on(owner), revoke).await;
    assert!(!is_armed.load(Ordering::SeqCst));
    assert_eq!(get(&there, b"revoked"), Some(vec![1]));
    let is_woken = timeout(Duration::from_secs(60), watch.changed()).await.is_ok();
    assert!(is_woken, "the write returned {outcome:?}, and the other node never heard of it");
}
