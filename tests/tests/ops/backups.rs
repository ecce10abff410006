//! `backup` and `restore`.

use std::fs;

use keystead_tests::{Server, database_dump, files, on_postgres, sql};

use crate::{
    load::Load,
    person::{Person, outcome},
    support::{
        Admin, blobs, body, fingerprint, large, mode, name, resident, rows_in, run, run_json, serve, text,
        until,
    },
};

#[tokio::test]
async fn a_backup_of_a_running_or_stopped_server_brings_back_files_key_grants_and_revocations() {
    let (mut server, place) = (Server::homeserver(), tempfile::tempdir().unwrap());
    let mut ada = resident(&server.url()).await;
    let (kept, revoked) = (ada.sign_in(false).await.unwrap(), ada.sign_in(false).await.unwrap());
    body(ada.call("DELETE", &format!("/v1/grants/{}", revoked.id))).await;
    let info = body(ada.anonymous("GET", "/info")).await;
    let key =
        serde_json::from_str::<serde_json::Value>(&info).unwrap()["public_key"].as_str().unwrap().to_owned();

    for state in ["running", "stopped"] {
        let (backup, folder) = (place.path().join(state), place.path().join(format!("from {state}")));
        assert!(
            run(server.data_dir(), &["backup", text(&backup)]).await.ok().contains("users   1\nfiles   2\n")
        );
        server.kill();
        let bytes = fs::read(&backup).unwrap();
        assert_eq!((mode(&backup), rows_in(&bytes)["revocations"]), (0o600, 1));
        assert!(run(server.data_dir(), &["backup", text(&backup)]).await.failed().contains("exists"));
        assert!(fs::read(&backup).unwrap() == bytes);

        assert!(run(&folder, &["restore", text(&backup), "--verify-only"]).await.ok().contains("is whole"));
        assert!(!folder.exists());
        assert_eq!(run(&folder, &["restore", text(&backup)]).await.stderr, "");
        assert!(mode(&folder) == 0o700 && files(&folder).iter().all(|file| mode(file) == 0o600));
        let (restored, url) = serve(&folder);
        restored.line_with(&key);
        ada.reconnect(&url);
        assert_eq!(body(ada.file("GET", "/pub/small")).await, "a small file");
        assert_eq!(body(ada.file("GET", "/priv/large")).await, large());
        assert_eq!(ada.session_of(&kept).await, "ok");
        assert_eq!(ada.exchange_again(&revoked).await, "grant_revoked");
        assert_eq!(outcome(ada.anonymous("POST", "/v1/sessions").json(&kept.exchange)).await, "replayed");
    }
}

#[tokio::test]
async fn empty_folders_are_checked_and_restored_and_go_with_their_account() {
    let (server, place) = (Server::homeserver(), tempfile::tempdir().unwrap());
    let mut ada = resident(&server.url()).await;
    body(ada.file("MKCOL", "/priv/empty/")).await;
    let [first, second, folder] = ["first", "second", "folder"].map(|name| place.path().join(name));
    run(server.data_dir(), &["backup", text(&first)]).await.ok();
    run(&folder, &["restore", text(&first)]).await.ok();
    let (_restored, url) = serve(&folder);
    ada.reconnect(&url);
    assert!(body(ada.file("GET", "/priv/?folders=true")).await.contains("/priv/empty/"));
    run(&folder, &["check"]).await.ok();

    body(ada.call("DELETE", "/v1/account")).await;
    until("the account's rows are gone", async || {
        fs::remove_file(&second).ok();
        run(&folder, &["backup", text(&second)]).await.ok();
        let rows = rows_in(&fs::read(&second).unwrap());
        !rows.contains_key("purges") && !rows.contains_key("folders")
    })
    .await;
}

#[tokio::test]
async fn a_store_of_many_pages_and_batches_comes_back_row_for_row() {
    let (mut server, place) = (Server::homeserver(), tempfile::tempdir().unwrap());
    let ada = resident(&server.url()).await;
    body(ada.file("PUT", "/pub/many/seed").body("seed")).await;
    for round in 0..10 {
        let inside = format!("/pub/many/{round}/");
        for (route, from, to) in
            [("/v1/copy", "/pub/many/", "/pub/more/"), ("/v1/move", "/pub/more/", &inside)]
        {
            let asked = serde_json::json!({ "owner": name(&ada), "from": from, "to": to });
            body(ada.call("POST", route).json(&asked)).await;
        }
    }
    server.terminate().ok();
    let [first, second, folder] = ["first", "second", "folder"].map(|name| place.path().join(name));
    run(server.data_dir(), &["backup", text(&first)]).await.ok();
    assert_eq!(run(&folder, &["restore", text(&first)]).await.stderr, "");
    run(&folder, &["backup", text(&second)]).await.ok();
    let [first, second] = [first, second].map(|backup| fs::read(backup).unwrap());
    assert_eq!(rows_in(&first)["files"], 1_026);
    // All but the time, near the start, and the checksum.
    assert!(first[63..first.len() - 32] == second[63..second.len() - 32]);
}

#[tokio::test]
async fn backups_checks_and_compactions_under_load_are_consistent() {
    let (mut server, place) = (Server::homeserver(), tempfile::tempdir().unwrap());
    let mut load = Load::new(&server.url()).await;
    let backups = ["1", "2", "3"].map(|name| place.path().join(name));
    load.run(40, async || {
        for backup in &backups {
            run(server.data_dir(), &["backup", text(backup)]).await.ok();
            run(server.data_dir(), &["check"]).await.ok();
            run(server.data_dir(), &["compact"]).await.ok();
        }
        server.kill();
    })
    .await;
    server.restart();
    load.audit(&server.url(), true).await;
    for backup in &backups {
        let folder = backup.with_extension("restored");
        run(&folder, &["restore", text(backup)]).await.ok();
        let report = run_json(&folder, &["check"]).await;
        assert!(report["fault_count"] == 0 && report["files"].as_u64() > Some(0), "{report}");
    }
}

#[tokio::test]
async fn a_backup_under_way_keeps_the_files_that_are_deleted_meanwhile() {
    let (server, place) = (Server::homeserver(), tempfile::tempdir().unwrap());
    let ada = Person::sign_up(&server.url(), None).await.unwrap();
    // Far more than the sockets hold, so that the server cannot have opened them all yet.
    for number in 0..8 {
        body(ada.file("PUT", &format!("/priv/{number}")).body(vec![number; 4 << 20])).await;
    }
    let mut reply = Admin::of(server.data_dir()).call("GET", "/v1/backup").send().await.unwrap();
    let start = reply.chunk().await.unwrap().unwrap();
    body(ada.file("DELETE", "/priv/?recursive=true")).await;
    run(server.data_dir(), &["compact"]).await.ok();

    let backup = place.path().join("backup");
    fs::write(&backup, [start, reply.bytes().await.unwrap()].concat()).unwrap();
    assert!(
        run(place.path(), &["restore", text(&backup), "--verify-only"]).await.ok().contains("files   8\n")
    );
}

#[tokio::test]
async fn restore_is_all_or_nothing_and_overwrites_nothing() {
    let (mut server, place) = (Server::homeserver(), tempfile::tempdir().unwrap());
    resident(&server.url()).await;
    let [backup, bad, folder] = ["backup", "bad", "folder"].map(|name| place.path().join(name));
    run(server.data_dir(), &["backup", text(&backup)]).await.ok();
    let restore = ["restore", text(&backup)];

    let refusal = run(server.data_dir(), &restore).await.failed();
    assert!(refusal.contains(if on_postgres() { "is not empty" } else { "in use" }), "{refusal}");
    server.kill();
    let state = || (fingerprint(server.data_dir()), database_dump(server.data_dir()));
    let before = state();
    assert!(run(server.data_dir(), &restore).await.failed().contains("is not empty"));
    assert_eq!(state(), before);

    let good = fs::read(&backup).unwrap();
    let flipped = |at: usize| [&good[..at], &[good[at] ^ 1], &good[at + 1..]].concat();
    for (bytes, fault) in [
        (flipped(30), "checksum is wrong"),
        (flipped(good.len() - 100), "does not match its hash"),
        (good[..good.len() - 1].to_vec(), "cut off"),
        (Vec::new(), "not a Keystead backup"),
        ([b"keystead-backup 3", &good[17..]].concat(), "newer Keystead"),
    ] {
        fs::write(&bad, bytes).unwrap();
        let said = run(&folder, &["restore", text(&bad)]).await.failed();
        assert!(said.contains(fault) && !folder.exists(), "{said}");
    }

    // What a restore leaves when it is killed: no server takes it, and another restore does.
    run(&folder, &restore).await.ok();
    let serve = async || run(&folder, &["--listen", "127.0.0.1:0"]).await.failed();
    if sql(&folder, "INSERT INTO keystead_rows VALUES ('counters/restoring', '\\x01')").is_some() {
        assert!(serve().await.contains("empty it and restore again"));
        sql(
            &folder,
            "DROP TABLE keystead_rows, keystead_server, keystead_migrations; DROP SEQUENCE keystead_cursors",
        );
    } else {
        fs::write(folder.join("FORMAT"), "keystead-data restoring\n").unwrap();
        assert!(serve().await.contains("run the restore again"));
    }
    run(&folder, &restore).await.ok();
    assert_eq!(run_json(&folder, &["usage"]).await["files"], 2);
}

#[tokio::test]
async fn a_damaged_blob_is_named_by_check_and_never_ends_up_in_a_backup() {
    let (server, place) = (Server::homeserver(), tempfile::tempdir().unwrap());
    let (folder, backup) = (server.data_dir(), place.path().join("backup"));
    let file = format!("pubky://{}/priv/large", name(&resident(&server.url()).await));
    let blob = blobs(folder).remove(0);
    for damaged in [Some(large().replacen('l', "L", 1)), Some("short".to_owned()), None] {
        damaged.map_or_else(|| fs::remove_file(&blob), |content| fs::write(&blob, content)).unwrap();
        assert!(run(folder, &["check"]).await.failed().contains(&format!("{file}: its content is missing")));
        assert!(run(folder, &["backup", text(&backup)]).await.failed().contains("`check` names it"));
        assert_eq!(files(place.path()).len(), 0);
    }
    run(folder, &["takedown", &file]).await.ok();
    run(folder, &["backup", text(&backup)]).await.ok();
}
