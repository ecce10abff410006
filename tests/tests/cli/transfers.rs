//! What every transfer keeps, survives and says.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{Read, Write},
    net::TcpListener,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::Path,
    process::Command,
    thread,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use keystead_test_support::harness::noise;
use keystead_tests::{Authenticator, Fault, Process, Proxy, Server};

use crate::support::{User, World, names_in, says, talk, tree};

fn modified(path: impl AsRef<Path>) -> SystemTime {
    fs::metadata(path).unwrap().modified().unwrap()
}

#[test]
fn times_survive_import_move_and_export_and_private_files_stay_private() {
    let (World { user, server: _old }, new) = (World::new(), Server::homeserver());
    let local = tree(&[("in/priv/deep/small", "x"), ("in/pub/large", &"large ".repeat(60_000))]);
    let (names, long_ago) = (["priv/deep/small", "pub/large"], UNIX_EPOCH + Duration::from_secs(1_000_000));
    for name in names {
        File::open(local.path().join("in").join(name)).unwrap().set_modified(long_ago).unwrap();
    }
    user.run_in(&local, &["import", "in"]).ok();
    user.run(&["move", &new.url()]).ok();
    says(&user.run(&["ls", "/pub/"]).ok(), &["1970-01-12"]);
    user.run_in(&local, &["export", "out"]).ok();
    assert_eq!(names.map(|name| modified(local.path().join("out").join(name))), [long_ago; 2]);

    fs::write(local.path().join("was open"), "").unwrap();
    user.run_in(&local, &["get", "/priv/deep/small", "was open"]).ok();
    let mode = |name: &str| fs::metadata(local.path().join(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!(["was open", "out/priv/deep/small", "out/priv/deep"].map(mode), [0o600, 0o600, 0o700]);
    assert_eq!(
        (mode("out/pub/large"), modified(local.path().join("was open"))),
        (mode("in/pub/large"), long_ago)
    );
}

#[test]
fn a_transfer_outlasts_a_bad_gateway_a_rate_limit_and_broken_connections() {
    let server = Server::homeserver();
    let proxy = Proxy::to(&server.url());
    let (user, local) = (Authenticator::signed_up(&proxy.url()), tree(&[("in/priv/small", "small")]));
    fs::write(local.path().join("in/priv/large"), noise(900_000)).unwrap();
    let file = |method: &str, name: &str| format!("{method} /storage/{}/priv/{name}", user.key());
    for fault in [Fault::Answer(502, String::new()), Fault::Answer(429, String::new()), Fault::DropReply] {
        for start in [file("GET", "?"), file("PUT", "small"), file("PUT", "large"), file("GET", "small")] {
            proxy.inject(&start, fault.clone(), 1);
        }
    }
    proxy.inject(&file("GET", "large"), Fault::CutReply(300_000), usize::MAX);
    user.run_in(&local, &["import", "in"]).ok();
    user.run_in(&local, &["export", "out"]).ok();
    assert!(fs::read(local.path().join("out/priv/large")).unwrap() == noise(900_000));
    assert_eq!((proxy.count(&file("PUT", "large")), proxy.count(&file("GET", "large"))), (3, 4));
}

#[test]
fn a_move_whose_reply_is_lost_is_done() {
    let server = Server::homeserver();
    let proxy = Proxy::to(&server.url());
    let user = Authenticator::signed_up(&proxy.url());
    user.write("/priv/a", "ours");
    proxy.inject("POST /v1/move", Fault::DropReply, 1);
    user.run(&["mv", "/priv/a", "/priv/b"]).ok();
    assert_eq!((proxy.count("POST /v1/move"), user.run(&["get", "/priv/b"]).ok()), (1, "ours".into()));

    // Where it may replace, the destination does not tell.
    proxy.inject("POST /v1/move", Fault::DropReply, 1);
    says(&user.run(&["mv", "--overwrite", "/priv/b", "/priv/c"]).failed(), &["may have been done"]);
}

#[test]
fn an_upload_that_is_repeated_after_a_lost_connection_still_replaces_nothing() {
    let server = Server::homeserver();
    let proxy = Proxy::to(&server.url());
    let (user, local) = (Authenticator::signed_up(&proxy.url()), tree(&[("in/priv/a", "ours")]));
    user.write("/priv/a", "theirs");
    // To the command, that file appears only after it has looked twice.
    let file = |method: &str, name: &str| format!("{method} /storage/{}/priv/{name}", user.key());
    proxy.inject(&file("GET", "?"), Fault::Answer(200, String::new()), 1);
    proxy.inject(&file("PUT", "a"), Fault::DropRequest, 1);
    proxy.inject(&file("HEAD", "a"), Fault::Answer(404, String::new()), 1);
    user.run_in(&local, &["import", "in"]).failed();
    assert_eq!((proxy.count(&file("PUT", "a")), user.run(&["get", "/priv/a"]).ok()), (3, "theirs".into()));
}

#[test]
fn a_tight_rate_limit_only_slows_a_transfer_and_a_full_account_stops_it_early() {
    let server =
        Server::homeserver_with(&["--rate-limits", "on", "--user-rate", "60/1s", "--quota", "40KiB"]);
    let (user, local) = (Authenticator::signed_up(&server.url()), tree(&[]));
    for number in 0..120 {
        fs::write(local.path().join(number.to_string()), "x").unwrap();
    }
    says(&talk(user.run_in(&local, &["put", "-r", ".", "/priv/a/"])), &["Copied 120 files"]);
    let refusal = user.run_in(&local, &["put", "-r", ".", "/priv/b/"]).failed();
    assert!(refusal.contains("no space left") && refusal.lines().count() < 20, "{refusal}");
}

#[test]
fn what_is_left_out_is_named_with_its_remedy() {
    let World { user, server: _server } = World::new();
    let local = tree(&[("priv/ok", "x"), ("priv/.keystead-draft-1", "half")]);
    let said = talk(user.run_in(&local, &["import", "."]));
    says(&said, &["Leaving out ./priv/.keystead-draft-1", "can be deleted", "Copied 1 file;"]);

    for name in [&br"priv/Foo Bar\, MS.vcf"[..], b"priv/caf\xe9"] {
        fs::write(local.path().join(OsStr::from_bytes(name)), "x").unwrap();
    }
    let said = user.run_in(&local, &["import", "."]).failed();
    says(
        &said,
        &["MS.vcf: rename it", "backslash", "rename it, as its name is not UTF-8", "2 files could not"],
    );
    assert!(!said.contains("same command again") && user.paths() == ["/priv/ok"], "{said}");
}

#[test]
fn a_listed_name_can_be_pasted_and_a_look_alike_is_pointed_out() {
    let World { user, server: _server } = World::new();
    user.write("/priv/shots/Screenshot at 9.41.00\u{202f}AM.png", "picture");
    let listing = user.run(&["ls", "/priv/shots/"]).ok();
    let printed = listing[listing.find("/priv/").unwrap()..].trim_end();
    assert!(printed.is_ascii() && user.run(&["get", printed]).ok() == "picture", "{printed}");
    user.run(&["rm", printed]).ok();

    let (composed, decomposed) = ("caf\u{e9}", "cafe\u{301}");
    user.write(&format!("/priv/{composed}"), "first");
    let missing = user.run(&["get", &format!("/priv/{decomposed}")]).failed();
    says(&missing, &[r"/priv/caf\u{e9} exists", "Unicode form"]);
    assert_eq!(user.run(&["get", r"/priv/caf\u{e9}"]).ok(), "first");
    says(&talk(user.pipe(&["put", "-", &format!("/priv/{decomposed}")], "second")), &["Unicode form"]);

    user.write(&format!("/pub/{composed}/old"), "x");
    let local =
        tree(&[(&format!("{decomposed}/a"), "a"), (&format!("{decomposed}/b"), "b"), ("\u{f1}", "c")]);
    let said = talk(user.run_in(&local, &["put", "-r", ".", "/pub/"]));
    assert_eq!(said.matches("Unicode form").count(), 1, "{said}");
}

#[test]
fn exporting_again_over_hard_linked_files_works_and_leaves_the_other_name_alone() {
    let (World { user, server: _server }, local) = (World::new(), tree(&[("pub/a", "same")]));
    fs::hard_link(local.path().join("pub/a"), local.path().join("pub/b")).unwrap();
    user.run_in(&local, &["import", "."]).ok();
    says(&talk(user.run_in(&local, &["export", "."])), &["2 already there"]);
    user.write("/pub/b", "changed");
    user.run_in(&local, &["export", ".", "--overwrite"]).ok();
    assert_eq!(
        ["pub/a", "pub/b"].map(|name| fs::read_to_string(local.path().join(name)).unwrap()),
        ["same", "changed"]
    );
}

#[test]
fn a_signal_leaves_no_draft_behind() {
    let (user, local) = (Authenticator::empty(), tree(&[]));
    let stalling = TcpListener::bind("127.0.0.1:0").unwrap();
    let url =
        format!("http://{}/storage/{}/pub/a", stalling.local_addr().unwrap(), crate::identities::RING_KEY);
    // Under `nohup`, `keystead` too goes on after a hangup.
    let is_hangup_ignored = Command::new("sh").args(["-c", "kill -HUP $$"]).status().unwrap().success();
    for signal in ["INT", "TERM", "QUIT", "USR1"].into_iter().chain((!is_hangup_ignored).then_some("HUP")) {
        let mut process = Process::spawn(user.command(&["get", &url, "."]).current_dir(&local));
        let (mut connection, _) = stalling.accept().unwrap();
        connection.read_exact(&mut [0; 4]).unwrap();
        connection.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 999\r\n\r\nthe start").unwrap();
        while names_in(local.path()).is_empty() {
            assert!(process.is_running(), "{}", process.stderr());
            thread::sleep(Duration::from_millis(10));
        }
        process.signal(signal);
        says(&process.wait().failed(), &["interrupted"]);
        assert_eq!(names_in(local.path()), [""; 0], "{signal}");
    }
}

#[test]
fn a_file_that_appears_after_the_listing_is_not_replaced_unasked() {
    let server = Server::homeserver();
    let proxy = Proxy::to(&server.url());
    let (user, local) = (Authenticator::signed_up(&proxy.url()), tree(&[("pub/a", "old copy")]));
    user.write("/pub/a", "just stored");
    proxy.inject("GET /storage/", Fault::Answer(200, String::new()), 1);
    says(&user.run_in(&local, &["import", "."]).failed(), &["--overwrite"]);

    let log = File::options().append(true).open(local.path().join("pub/a")).unwrap();
    assert!(user.command(&["get", "/pub/a", "/dev/stdout"]).stdout(log).status().unwrap().success());
    assert_eq!(fs::read_to_string(local.path().join("pub/a")).unwrap(), "old copyjust stored");
}
