//! The operator's tools.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use keystead_protocol::Digest;
pub(crate) use keystead_test_support::wire::{status, text as body};
use keystead_tests::{Finished, PATIENCE, Process, copy_files, database_dump, files, homeserver_command};
use reqwest::RequestBuilder;
use serde_json::Value;

use crate::person::{Person, attempt, http};

pub(crate) const HOMESERVER: &str = "keystead-homeserver";

/// Runs a subcommand on `folder`.
pub(crate) async fn run(folder: &Path, arguments: &[&str]) -> Finished {
    Process::spawn(&mut homeserver_command(folder, arguments)).finished().await
}

pub(crate) async fn run_json(folder: &Path, arguments: &[&str]) -> Value {
    serde_json::from_str(&run(folder, &[arguments, &["--json"]].concat()).await.ok()).unwrap()
}

/// Starts a server on a folder that the test made, and gives its URL.
pub(crate) fn serve(folder: &Path) -> (Process, String) {
    let flags = ["--listen", "127.0.0.1:0", "--rate-limits", "off"];
    let process = Process::spawn(&mut homeserver_command(folder, &flags));
    let url = process.line_with("listening on ").replace("listening on ", "");
    (process, url)
}

pub(crate) fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// The admin listener, as a script finds it.
pub(crate) struct Admin {
    pub(crate) address: String,
    pub(crate) secret: String,
    http: reqwest::Client,
}

impl Admin {
    pub(crate) fn of(folder: &Path) -> Self {
        let file: Value = serde_json::from_slice(&fs::read(folder.join("admin.json")).unwrap()).unwrap();
        let [address, secret] = ["address", "secret"].map(|name| file[name].as_str().unwrap().to_owned());
        Self { address, secret, http: http() }
    }

    pub(crate) fn anonymous(&self, method: &str, target: &str) -> RequestBuilder {
        self.http.request(method.parse().unwrap(), format!("http://{}{target}", self.address))
    }

    pub(crate) fn call(&self, method: &str, target: &str) -> RequestBuilder {
        self.anonymous(method, target).header("X-Admin-Password", &self.secret)
    }

    pub(crate) async fn json(&self, target: &str) -> Value {
        serde_json::from_str(&body(self.call("GET", target)).await).unwrap()
    }

    pub(crate) async fn is_healthy(&self) -> bool {
        attempt(self.anonymous("GET", "/health")).await.is_some()
    }

    pub(crate) async fn metric(&self, name: &str) -> u64 {
        let all = body(self.anonymous("GET", "/metrics")).await;
        all.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).unwrap().parse().unwrap()
    }
}

/// Too large for the database, so it becomes a blob.
pub(crate) fn large() -> String {
    "large ".repeat(6_000)
}

/// A user with `/pub/small` and `/priv/large`.
pub(crate) async fn resident(url: &str) -> Person {
    let person = Person::sign_up(url, None).await.unwrap();
    body(person.file("PUT", "/pub/small").body("a small file")).await;
    body(person.file("PUT", "/priv/large").body(large())).await;
    person
}

pub(crate) fn name(person: &Person) -> String {
    person.root.public_key().to_string()
}

/// The large bodies of the server on `folder`, without the marker that a cluster keeps among them.
pub(crate) fn blobs(folder: &Path) -> Vec<PathBuf> {
    files(&folder.join("blobs")).into_iter().filter(|file| !file.ends_with("FORMAT")).collect()
}

/// All that holds the rows of the server on `folder`.
pub(crate) fn stored(folder: &Path) -> Vec<u8> {
    database_dump(folder)
        .map_or_else(|| fs::read(folder.join("homeserver.redb")).unwrap(), String::into_bytes)
}

pub(crate) fn fingerprint(folder: &Path) -> BTreeMap<PathBuf, Digest> {
    files(folder).into_iter().map(|path| (path.clone(), Digest::of(&fs::read(path).unwrap()))).collect()
}

pub(crate) fn copy_folder(from: &Path) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    copy_files(from, copy.path());
    copy
}

pub(crate) fn mode(path: &Path) -> u32 {
    std::os::unix::fs::MetadataExt::mode(&fs::metadata(path).unwrap()) & 0o777
}

pub(crate) fn holds(bytes: &[u8], needle: &str) -> bool {
    String::from_utf8_lossy(bytes).contains(needle)
}

pub(crate) async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// The rows in each table of a backup, read as `docs/operations.md` describes it.
pub(crate) fn rows_in(backup: &[u8]) -> BTreeMap<String, usize> {
    let mut rest = backup.strip_prefix(b"keystead-backup 2\n").unwrap();
    let (mut rows, mut table) = (BTreeMap::new(), String::new());
    loop {
        let length = u32::from_be_bytes(rest[1..5].try_into().unwrap()) as usize;
        match (rest[0], &rest[5..5 + length]) {
            (b'T', name) => table = String::from_utf8(name.to_vec()).unwrap(),
            (b'R', _) => *rows.entry(table.clone()).or_default() += 1,
            (b'E', checksum) => {
                assert_eq!(checksum, Digest::of(&backup[..backup.len() - rest.len()]).as_bytes());
                return rows;
            }
            _ => {}
        }
        rest = &rest[5 + length..];
    }
}
