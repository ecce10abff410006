//! The subcommands, with the server running and with it stopped.

use std::fs;

use keystead_tests::{Finished, Server, on_postgres};
use serde_json::{Value, json};

use crate::{
    person::{Person, outcome},
    support::{blobs, body, holds, large, name, resident, run, run_json, status, stored, until},
};

/// A server that is either left running, or killed for each command and started again.
struct Site {
    server: Server,
    stopped: bool,
}

impl Site {
    fn both(flags: &[&str]) -> [Self; 2] {
        [false, true].map(|stopped| Self { server: Server::homeserver_with(flags), stopped })
    }

    async fn run(&mut self, arguments: &[&str]) -> Finished {
        if self.stopped {
            self.server.kill();
        }
        run(self.server.data_dir(), arguments).await
    }

    async fn json(&mut self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[arguments, &["--json"]].concat()).await.ok()).unwrap()
    }

    fn resume(&mut self, people: &mut [&mut Person]) {
        if self.stopped {
            self.server.restart();
        }
        people.iter_mut().for_each(|person| person.reconnect(&self.server.url()));
    }
}

#[tokio::test]
async fn invites_have_uses_a_life_and_a_quota_and_can_be_revoked() {
    for mut site in Site::both(&["--signup", "invite"]) {
        let url = site.server.url();
        site.server.process().line_with("--invite");
        let twice = site.run(&["invite", "create", "--uses", "2", "--quota", "1KiB"]).await.ok();
        let by_code = site.run(&["invite", "create", "--expires-in", "never"]).await.ok();
        let by_id = site.json(&["invite", "create", "--expires-in", "2h"]).await;
        assert_eq!(by_id["expires_at"].as_u64(), by_id["created_at"].as_u64().map(|at| at + 7200));
        site.run(&["invite", "revoke", &by_code.to_lowercase()]).await.ok();
        site.run(&["invite", "revoke", by_id["id"].as_str().unwrap()]).await.ok();
        assert!(site.run(&["invite", "revoke", &by_code]).await.failed().contains("no such invite"));
        assert!(site.run(&["invite", "revoke", "x"]).await.failed().contains("expected an invite's id"));

        site.resume(&mut []);
        for code in [&by_code, by_id["code"].as_str().unwrap()] {
            assert_eq!(Person::sign_up(&url, Some(code)).await.err().unwrap(), "invite_invalid");
        }
        for _ in 0..2 {
            let person = Person::sign_up(&url, Some(&twice)).await.unwrap();
            assert_eq!(outcome(person.file("PUT", "/pub/a").body(large())).await, "quota_exceeded");
        }
        assert_eq!(Person::sign_up(&url, Some(&twice)).await.err().unwrap(), "invite_invalid");

        let listed = site.json(&["invite", "list"]).await;
        let mut uses: Vec<_> =
            listed.as_array().unwrap().iter().map(|one| one["uses_left"].as_u64()).collect();
        uses.sort();
        assert_eq!(uses, [Some(0), Some(1)]);
        assert!(site.run(&["invite", "list"]).await.ok().contains("  used  "));
        assert!(!holds(&stored(site.server.data_dir()), twice.trim()), "an invite is stored in the clear");
    }
}

#[tokio::test]
async fn users_can_be_listed_limited_signed_out_and_deleted() {
    for mut site in Site::both(&[]) {
        let url = site.server.url();
        let (mut ada, mut bystander) = (resident(&url).await, resident(&url).await);
        let (user, app) = (&name(&ada), ada.sign_in(false).await.unwrap());
        let put = async |person: &Person| outcome(person.file("PUT", "/pub/new").body("new")).await;

        site.run(&["user", "disable", user]).await.ok();
        let used = 12 + large().len() + 2 * 256;
        let listed = site.json(&["user", "list"]).await;
        let row = listed.as_array().unwrap().iter().find(|row| row["user"] == *user).unwrap();
        assert_eq!(
            [&row["disabled"], &row["files"], &row["used_bytes"]],
            [&json!(true), &json!(2), &json!(used)]
        );
        assert!(site.run(&["user", "list"]).await.ok().contains(&format!("{user}  disabled  2")));
        let usage = site.json(&["usage"]).await;
        assert_eq!([&usage["users"], &usage["disabled_users"], &usage["used_bytes"]], [2, 1, 2 * used]);
        site.resume(&mut [&mut ada]);
        assert_eq!(put(&ada).await, "account_disabled");
        assert_eq!(
            outcome(ada.call("DELETE", "/v1/account")).await,
            "account_disabled",
            "it would lift the ban"
        );
        assert_eq!(status(ada.anonymous("GET", "/").header("host", user)).await, 403, "its website is off");
        assert_eq!(body(ada.file("GET", "/pub/small")).await, "a small file");

        site.run(&["user", "enable", user]).await.ok();
        let shown = site.run(&["user", "quota", user, "1 KiB", "--read-rate", "2MiB/s"]).await.ok();
        assert!(shown.contains("quota       1 KiB\nread rate   2 MiB/s\nwrite rate  default\n"), "{shown}");
        site.resume(&mut [&mut ada]);
        assert_eq!(put(&ada).await, "quota_exceeded");
        assert_eq!(site.json(&["user", "quota", user, "Unlimited"]).await["quota_bytes"], Value::Null);
        assert_eq!(site.json(&["user", "quota", user, "default"]).await["quota_bytes"], 10_u64 << 30);

        assert_eq!(site.run(&["user", "revoke-all", user]).await.ok(), "Grants revoked: 2\n");
        site.resume(&mut [&mut ada]);
        assert_eq!(ada.session_of(&app).await, "invalid_session");
        assert_eq!(ada.exchange_again(&app).await, "grant_revoked");
        ada.bearer = ada.sign_in(true).await.unwrap().bearer;
        assert_eq!(put(&ada).await, "ok");

        assert!(site.run(&["user", "delete", user]).await.failed().contains("--yes"));
        site.run(&["user", "delete", user, "--yes"]).await.ok();
        for command in ["disable", "enable", "quota", "revoke-all"] {
            assert!(site.run(&["user", command, user]).await.failed().contains("no account"));
        }
        assert!(site.run(&["check"]).await.ok().contains("2 files and 1 blobs: all is well"));
        site.resume(&mut [&mut ada, &mut bystander]);
        assert_eq!(outcome(ada.file("GET", "/pub/small")).await, "not_found");
        assert_eq!(body(bystander.file("GET", "/priv/large")).await, large());
        until("the deleted user's blob is gone", async || blobs(site.server.data_dir()).len() == 1).await;
    }
}

#[tokio::test]
async fn a_takedown_deletes_one_file_and_compact_erases_it_from_the_disk() {
    for mut site in Site::both(&[]) {
        let mut ada = resident(&site.server.url()).await;
        let user = name(&ada);
        body(ada.file("PUT", "/pub/a%20b%E2%80%AE%2541").body("unlawful words")).await;
        for step in ["PUT", "DELETE"] {
            for number in 0..60 {
                body(ada.file(step, &format!("/pub/{number}")).body(vec![1; 30_000])).await;
            }
        }
        let said = site.run(&["takedown", &format!("pubky://{user}/pub/a b\u{202e}%41")]).await.ok();
        assert_eq!(said, format!("Deleted pubky://{user}/pub/a b\\u{{202e}}%41\n"));
        site.run(&["takedown", &format!("https://keystead.example/storage/{user}/priv/l%61rge")]).await.ok();
        for (file, fault) in [("/pub/none", "no such file"), ("/pub/", "names a folder")] {
            assert!(site.run(&["takedown", &format!("pubky://{user}{file}")]).await.failed().contains(fault));
        }

        let before = stored(site.server.data_dir()).len();
        site.run(&["compact"]).await.ok();
        let after = stored(site.server.data_dir());
        // PostgreSQL sees to its own free space.
        assert!(on_postgres() || after.len() < before / 2, "{} of {before} bytes are left", after.len());
        assert!(holds(&after, "a small file") && !holds(&after, "unlawful words"));

        site.resume(&mut [&mut ada]);
        body(ada.file("PUT", "/pub/later").body("later")).await;
        site.server.restart();
        ada.reconnect(&site.server.url());
        assert_eq!(
            body(ada.file("GET", "/pub/")).await,
            format!("pubky://{user}/pub/later\npubky://{user}/pub/small")
        );
        assert_eq!(site.json(&["check"]).await["fault_count"], 0);
    }
}

#[tokio::test]
async fn only_making_an_invite_creates_a_folder() {
    if on_postgres() {
        return;
    }
    let place = tempfile::tempdir().unwrap();
    let (folder, backup) = (place.path().join("typo"), place.path().join("backup"));
    for command in [&["usage"][..], &["user", "list"], &["invite", "list"], &["check"], &["compact"]] {
        for folder in [&folder, place.path()] {
            assert!(run(folder, command).await.failed().contains("is not a Keystead data folder"));
        }
    }
    run(&folder, &["backup", backup.to_str().unwrap()]).await.failed();
    assert!(run(&folder, &["health"]).await.failed().contains("no server is running"));
    assert_eq!(fs::read_dir(place.path()).unwrap().count(), 0);

    run(&folder, &["invite", "create"]).await.ok();
    assert_eq!(run_json(&folder, &["usage"]).await["usable_invites"], 1);
}

#[tokio::test]
async fn a_later_start_says_how_to_make_an_invite() {
    let mut server = Server::homeserver_with(&["--signup", "invite"]);
    server.process().line_with("--invite");
    server.restart();
    let advice = server.process().line_with("invite create");
    let place = match on_postgres() {
        true => "# with this node's --database-url, --blob-url and --key-file".to_owned(),
        false => format!("--data-dir {}", server.data_dir().display()),
    };
    assert_eq!(advice.trim(), format!("keystead-homeserver invite create {place}"));
}
