//! Data folders that a server must refuse, and leave as they are.

use std::{fs, path::Path};

use keystead_tests::{Server, on_postgres};

use crate::support::{body, copy_folder, fingerprint, resident, run};

const SERVE: [&str; 2] = ["--listen", "127.0.0.1:0"];
const DATABASE: &str = "homeserver.redb";
const DAMAGED: &str = "homeserver.redb is damaged or cut off";

type Harm = fn(Vec<u8>) -> Option<Vec<u8>>;

fn alter_a_file(mut bytes: Vec<u8>) -> Option<Vec<u8>> {
    let places: Vec<usize> = (0..bytes.len())
        .filter(|at| bytes[*at] == b'a' && bytes[*at..].starts_with(b"a small file"))
        .collect();
    assert!(!places.is_empty());
    places.into_iter().for_each(|at| bytes[at] ^= 1);
    Some(bytes)
}

/// The number stands at the start of each of the header's two commit slots.
fn of_redb_format(number: u8, mut bytes: Vec<u8>) -> Vec<u8> {
    assert_eq!([bytes[64], bytes[192]], [3, 3]);
    (bytes[64], bytes[192]) = (number, number);
    bytes
}

async fn is_refused_untouched(folder: &Path, message: &str) {
    let before = fingerprint(folder);
    for command in [&SERVE[..], &["invite", "create"]] {
        let said = run(folder, command).await.failed();
        assert!(said.contains(message) && !said.contains("panicked"), "{said}");
        assert_eq!(fingerprint(folder), before, "{said}");
    }
}

#[tokio::test]
async fn a_damaged_cut_off_or_newer_folder_is_refused_and_left_untouched() {
    if on_postgres() {
        return;
    }
    let harms: [(&str, Harm, &str); 14] = [
        ("FORMAT", |_| Some(b"keystead-data 3\n".to_vec()), "from a newer Keystead"),
        ("FORMAT", |_| Some(Vec::new()), "FORMAT file is damaged"),
        ("server.key", |key| Some(key[..20].to_vec()), "server.key is damaged"),
        ("server.key", |_| None, "cannot read the key"),
        (DATABASE, |_| None, "cannot read homeserver.redb"),
        (DATABASE, |_| Some(Vec::new()), DAMAGED),
        (DATABASE, |bytes| Some(bytes[..100].to_vec()), DAMAGED),
        (DATABASE, |bytes| Some(bytes[..16_384].to_vec()), DAMAGED),
        (DATABASE, |bytes| Some(vec![0; bytes.len()]), DAMAGED),
        (DATABASE, |bytes| Some([&[0xaa; 200], &bytes[200..]].concat()), DAMAGED),
        (DATABASE, |bytes| Some([&bytes[..4096], &vec![0xaa; bytes.len() - 4096]].concat()), DAMAGED),
        (DATABASE, alter_a_file, DAMAGED),
        (DATABASE, |bytes| Some(of_redb_format(2, bytes)), "another version of redb"),
        (DATABASE, |bytes| Some(of_redb_format(4, bytes)), "another version of redb"),
    ];
    for was_killed in [false, true] {
        let mut server = Server::homeserver();
        resident(&server.url()).await;
        if was_killed {
            server.kill()
        } else {
            drop(server.terminate().ok())
        }
        for (name, harm, message) in harms {
            let copy = copy_folder(server.data_dir());
            let file = copy.path().join(name);
            harm(fs::read(&file).unwrap())
                .map_or_else(|| fs::remove_file(&file), |bytes| fs::write(&file, bytes))
                .unwrap();
            is_refused_untouched(copy.path(), message).await;
        }

        let copy = copy_folder(server.data_dir());
        fs::write(copy.path().join("relay.redb"), "not a database").unwrap();
        let before = fingerprint(copy.path());
        assert!(run(copy.path(), &SERVE).await.failed().contains("relay.redb is damaged"));
        assert_eq!(fingerprint(copy.path()), before);

        ["FORMAT", DATABASE].into_iter().for_each(|name| fs::remove_file(copy.path().join(name)).unwrap());
        is_refused_untouched(copy.path(), "there are blobs but no homeserver.redb").await;
    }
}

#[tokio::test]
async fn a_second_server_says_that_the_folder_is_in_use() {
    if on_postgres() {
        return;
    }
    let server = Server::homeserver();
    let ada = resident(&server.url()).await;
    assert!(run(server.data_dir(), &SERVE).await.failed().contains("is in use by another process"));
    body(ada.file("PUT", "/pub/still").body("served")).await;
    assert_eq!(run(server.data_dir(), &["health"]).await.ok(), "ok\n");
}
