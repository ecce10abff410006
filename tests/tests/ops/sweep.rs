//! What has expired, and what nothing names, goes by itself.

use std::{
    fs,
    time::{Duration, SystemTime},
};

use keystead_homeserver::{Clock, Homeserver};
use keystead_protocol::Timestamp;
use keystead_tests::{homeserver_config, on_postgres};

use crate::{
    person::attempt,
    support::{Admin, blobs, body, resident, rows_in, run, until},
};

#[tokio::test]
async fn each_kind_of_expired_row_and_orphaned_blobs_are_swept() {
    let (folder, clock) =
        (tempfile::tempdir().unwrap(), Clock::manual(Timestamp::from(SystemTime::now()).as_secs()));
    let mut config = homeserver_config(folder.path());
    (config.clock, config.sweep_interval) = (clock.clone(), Duration::from_millis(50));
    let server = Homeserver::start(config).await.unwrap();
    let (admin, ada) = (Admin::of(folder.path()), resident(&server.url().to_string()).await);
    let revoked = ada.sign_in(false).await.unwrap();
    body(ada.call("DELETE", &format!("/v1/grants/{}", revoked.id))).await;
    body(ada.file("LOCK", "/pub/small")).await;
    body(ada.anonymous("POST", "/inbox/unread").body("message")).await;
    run(folder.path(), &["invite", "create", "--expires-in", "3h"]).await.ok();

    let named = blobs(folder.path());
    // A node looks for orphans only at its start and once a day, as the test of `kill -9` has it do.
    if !on_postgres() {
        fs::write(named[0].with_file_name("00".repeat(16)), "half an upload").unwrap();
        until("the orphan is gone", async || blobs(folder.path()) == named).await;
    }

    let expiring = ["locks", "nonces", "sessions", "revocations", "invites", "grants"];
    let left = async || -> Vec<&str> {
        let rows = rows_in(&attempt(admin.call("GET", "/v1/backup")).await.unwrap());
        assert_eq!(rows["files"], 2);
        expiring.into_iter().filter(|table| rows.contains_key(*table)).collect()
    };
    assert_eq!((left().await, admin.metric("keystead_relay_inboxes").await), (expiring.to_vec(), 1));
    // Each goes at its own time, and takes nothing with it that is still good.
    for (minutes, gone) in [(1, 1), (30, 2), (40, 4), (120, 5), (24 * 60, 6)] {
        clock.advance(Duration::from_secs(60 * minutes));
        let due = &expiring[gone..];
        until(&format!("only {due:?} are left"), async || left().await == due).await;
    }
    until("the inbox is gone", async || admin.metric("keystead_relay_inboxes").await == 0).await;
    run(folder.path(), &["check"]).await.ok();
    assert_eq!(blobs(folder.path()), named);
}
