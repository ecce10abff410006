//! A whole homeserver on a simulated disk, and on rows that have been tampered with.

use std::{path::Path, time::Duration};

use keystead_store::{
    Claim, DataFolder, Span, Table,
    simulation::{Disk, Fault},
};
use keystead_test_support::{
    load::{Dice, Load},
    person::{Person, attempt},
};
use tokio::runtime::Handle;

use crate::{Config, Homeserver, SignupPolicy, admin::check};

fn config(folder: &Path) -> Config {
    let mut config = Config::new(folder);
    config.listen = ([127, 0, 0, 1], 0).into();
    config.signup = SignupPolicy::Open;
    config.edge.rate_limits = keystead_edge::Switch::Off;
    config
}

async fn start(folder: &Path) -> (Homeserver, String, Disk) {
    if !DataFolder::exists(folder).unwrap() {
        DataFolder::open(folder, 0).unwrap();
    }
    let disk = Disk::mount(&folder.join("homeserver.redb"));
    let server = Homeserver::start(config(folder)).await.unwrap();
    let url = server.url().to_string();
    (server, url, disk)
}

async fn faults(server: &Homeserver) -> Vec<String> {
    let (app, runtime) = (server.app().clone(), Handle::current());
    tokio::task::spawn_blocking(move || check::run(&app.store, &runtime)).await.unwrap().unwrap().faults
}

#[tokio::test]
async fn power_loss_takes_nothing_that_was_acknowledged() {
    let rounds = std::env::var("KEYSTEAD_CRASH_ROUNDS").map_or(8, |rounds| rounds.parse().unwrap());
    let (folder, mut dice) = (tempfile::tempdir().unwrap(), Dice(7));
    let (mut server, mut url, mut disk) = start(folder.path()).await;
    let mut load = Load::new(&url).await;
    for round in 1..=rounds {
        load.run(1 + dice.below(30), async || disk.fail(Fault::Dead, dice.below(60))).await;
        server.stop().await;
        disk.lose_power(|| dice.below(4) < round % 4);
        (server, url, disk) = start(folder.path()).await;
        load.audit(&url, round == rounds).await;
        assert_eq!(faults(&server).await, [""; 0]);
    }
    println!("power loss: {load}");
}

#[tokio::test]
#[should_panic = "an acknowledged change is lost"]
async fn the_audit_notices_when_syncs_keep_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let (server, url, disk) = start(folder.path()).await;
    let mut load = Load::new(&url).await;
    disk.fail(Fault::Lying, 0);
    load.run(30, async || disk.fail(Fault::Dead, 0)).await;
    server.stop().await;
    disk.lose_power(|| false);
    let (_server, url, _) = start(folder.path()).await;
    load.audit(&url, true).await;
}

#[tokio::test]
async fn disk_errors_give_no_false_success_and_the_server_recovers_by_itself() {
    let (folder, mut dice) = (tempfile::tempdir().unwrap(), Dice(7));
    let (server, url, disk) = start(folder.path()).await;
    let (mut load, store) = (Load::new(&url).await, server.app().store.raw());
    for fault in [Fault::Full, Fault::NoSync, Fault::Dead].repeat(2) {
        load.run(10, async || disk.fail(fault, dice.below(40))).await;
        assert!(store.probe().await.is_err() && !store.is_healthy(), "{fault:?}");
        disk.cure();
        let recovery = async {
            while !store.is_healthy() {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(180), recovery).await.unwrap();
        load.audit(&url, false).await;
    }
    // What succeeded between the faults was really on the platter.
    disk.fail(Fault::Dead, 0);
    server.stop().await;
    disk.lose_power(|| false);
    let (server, url, _) = start(folder.path()).await;
    load.audit(&url, true).await;
    assert_eq!(faults(&server).await, [""; 0]);
}

#[tokio::test]
async fn the_check_notices_a_missing_or_altered_row_in_each_table_that_others_rest_on() {
    let folder = tempfile::tempdir().unwrap();
    let (server, url, _) = start(folder.path()).await;
    let (person, store) = (Person::sign_up(&url, None).await.unwrap(), &server.app().store);
    attempt(person.file("PUT", "/pub/small").body("small")).await.unwrap();
    attempt(person.file("PUT", "/pub/large").body(vec![1; 40_000])).await.unwrap();
    let copy =
        serde_json::json!({ "owner": person.root.public_key(), "from": "/pub/large", "to": "/pub/copy" });
    attempt(person.call("POST", "/v1/copy").json(&copy)).await.unwrap();

    use Table::{Accounts, Blobs, Bodies, Copies, Counters, Events, Feed, Files, Grants};
    for table in [Accounts, Blobs, Bodies, Copies, Counters, Events, Feed, Files, Grants] {
        let mut first = None;
        let find = |tx: &keystead_rules::Tx<'_>| {
            tx.scan(table, &Span::prefix(&[]), 1, |key, value| {
                first = Some((key.to_vec(), value.to_vec()));
                Ok(false)
            })
        };
        store.read(find).unwrap();
        let (key, value) = first.unwrap();
        for (value, is_sound) in [(None, false), (Some(vec![0xff; 3]), false), (Some(value), true)] {
            let key = key.clone();
            store
                .raw()
                .write(Claim::SERVER, move |mut tx| tx.set(table, key.clone(), value.clone()))
                .await
                .unwrap();
            assert_eq!(faults(&server).await.is_empty(), is_sound, "{table:?}");
        }
    }
}
