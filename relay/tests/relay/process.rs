use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, BufReader, Read, Seek};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use tempfile::TempDir;
use tokio::task::JoinSet;

use crate::support::{Client, is, outcome, until};

/// The shell makes a write past the file size limit fail, as on a full disk, rather than end the process.
fn command(folder: &Path) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", "trap '' XFSZ; exec \"$@\"", "sh", env!("CARGO_BIN_EXE_keystead-relay")]).env_clear();
    command.args(["--listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0", "--data-dir"]).arg(folder);
    command
}

struct Process {
    child: Child,
    log: fs::File,
    relay: Client,
    monitor: Client,
}

impl Process {
    fn start(command: &mut Command) -> Self {
        let log = tempfile::tempfile().unwrap();
        let mut child = command.stdout(Stdio::piped()).stderr(log.try_clone().unwrap()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut client = |prefix| Client::new(lines.next().unwrap().unwrap().strip_prefix(prefix).unwrap());
        Self { relay: client("listening on "), monitor: client("metrics on "), child, log }
    }

    fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.child.id());
        assert!(Command::new("/bin/sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Waits for a clean exit, and returns the log.
    async fn exited(mut self) -> String {
        until(async || self.child.try_wait().unwrap().is_some()).await;
        assert!(self.child.wait().unwrap().success());
        let mut log = String::new();
        self.log.rewind().unwrap();
        self.log.read_to_string(&mut log).unwrap();
        log
    }
}

/// Dropping is `kill -9`.
impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

fn refusal(command: &mut Command) -> String {
    let output = command.stderr(Stdio::piped()).output().unwrap();
    assert!(matches!(output.status.code(), Some(1 | 2)) && output.stdout.is_empty(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[tokio::test]
async fn a_signal_ends_open_polls_and_a_restart_keeps_every_state() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path().join("new/data");
    for signal in ["TERM", "INT"] {
        let process = Process::start(command(&folder).args(["--relay-poll-timeout", "1h"]));
        assert_eq!(process.relay.ask("GET /").await, is(200, "Http Relay"));
        assert_eq!(process.relay.ask("GET /metrics").await, is(404, "not_found"));
        process.relay.post("kept", signal).await;
        process.relay.post_once("once", "first").await;
        process.relay.ask("DELETE /inbox/once").await;
        let polls = ["GET /inbox/a", "GET /link/b", "GET /inbox/kept/await"]
            .map(|line| process.relay.begin(line, ""));
        until(async || process.monitor.ask("GET /metrics").await.1.contains("relay_waiters 3\n")).await;
        process.signal(signal);
        for poll in polls {
            assert_eq!(poll.await.unwrap(), is(503, "shutting_down"));
        }
        process.exited().await;
    }
    let process = Process::start(&mut command(&folder));
    assert_eq!(process.relay.ask("GET /inbox/kept").await, is(200, "INT"));
    assert_eq!(process.relay.post("once", "other").await, is(412, "inbox_taken"));
    assert_eq!(process.relay.post_once("once", "first").await, is(200, ""));
    assert_eq!(process.relay.ask("GET /inbox/once/ack").await, is(200, "true"));
    let mode = std::os::unix::fs::MetadataExt::mode(&fs::metadata(folder.join("relay.redb")).unwrap());
    assert_eq!(mode & 0o777, 0o600);
}

#[tokio::test]
async fn kill_9_under_load_loses_no_post_and_revives_no_acknowledged_one() {
    let folder = TempDir::new().unwrap();
    let start = || {
        Process::start(command(folder.path()).args(["--rate-limits", "off", "--relay-message-life", "1d"]))
    };
    // For each id, whether the relay confirmed an acknowledgement too.
    let confirmed = Arc::new(Mutex::new(HashMap::new()));
    for round in 1..=5 {
        let process = start();
        let mut writers = JoinSet::<reqwest::Result<()>>::new();
        for writer in 0..8 {
            let (relay, confirmed) = (process.relay.clone(), confirmed.clone());
            writers.spawn(async move {
                for n in 0..u32::MAX {
                    let (id, acknowledge) = (format!("{round}-{writer}-{n}"), n % 2 == 1);
                    for body in ["replaced".to_owned(), id.clone()] {
                        assert_eq!(
                            outcome(relay.request(&format!("POST /inbox/{id}")).body(body)).await?.0,
                            200
                        );
                    }
                    if acknowledge {
                        assert_eq!(outcome(relay.request(&format!("DELETE /inbox/{id}"))).await?.0, 200);
                    }
                    confirmed.lock().unwrap().insert(id, acknowledge);
                }
                Ok(())
            });
        }
        until(async || confirmed.lock().unwrap().len() >= round * 40).await;
        drop(process);
        writers.join_all().await;
    }
    let process = start();
    let confirmed = confirmed.lock().unwrap().clone();
    for (id, acknowledged) in confirmed {
        let (suffix, expected) = if acknowledged { ("/ack", "true") } else { ("", id.as_str()) };
        assert_eq!(process.relay.ask(&format!("GET /inbox/{id}{suffix}")).await, is(200, expected));
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_failing_disk_gives_no_false_success_and_heals() {
    let folder = TempDir::new().unwrap();
    let process = Process::start(&mut command(folder.path()));
    let limit = |soft| {
        let pid = process.child.id().try_into().unwrap();
        rlimit::prlimit(pid, rlimit::Resource::FSIZE, Some((soft, rlimit::INFINITY)), None).unwrap();
    };
    process.relay.post("before", "kept").await;
    limit(0);
    assert_eq!(process.relay.post("during", "lost").await, is(503, "store_unavailable"));
    assert_eq!(process.relay.ask("DELETE /inbox/before").await, is(503, "store_unavailable"));
    assert_eq!(process.relay.ask("GET /inbox/during/ack").await.0, 404);
    assert_eq!(process.relay.ask("GET /inbox/before").await, is(200, "kept"));
    assert_eq!(process.monitor.ask("GET /health").await.0, 503);
    limit(rlimit::INFINITY);
    until(async || process.monitor.ask("GET /health").await.0 == 200).await;
    assert_eq!(process.relay.post("after", "kept").await, is(200, ""));
    drop(process);
    let process = Process::start(&mut command(folder.path()));
    for id in ["before", "after"] {
        assert_eq!(process.relay.ask(&format!("GET /inbox/{id}")).await, is(200, "kept"));
    }
}

#[tokio::test]
async fn an_unusable_folder_is_named_and_left_untouched() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("relay.redb");
    let process = Process::start(&mut command(folder.path()));
    process.relay.post("a", &"message".repeat(9)).await;
    assert!(refusal(&mut command(folder.path())).contains("in use by another server"));
    process.signal("TERM");
    process.exited().await;

    let good = fs::read(&file).unwrap();
    let mut altered = good.clone();
    for at in (0..good.len()).filter(|at| good[*at..].starts_with(b"message")) {
        altered[at] ^= 1;
    }
    let database = redb::Database::open(&file).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction
        .open_table(redb::TableDefinition::<&str, u32>::new("meta"))
        .unwrap()
        .insert("format", 2)
        .unwrap();
    transaction.commit().unwrap();
    drop(database);
    for (name, bytes, message) in [
        ("newer", fs::read(&file).unwrap(), "newer release"),
        ("altered", altered, "is damaged"),
        ("halved", good[..good.len() / 2].to_vec(), "is damaged"),
        ("stump", good[..100].to_vec(), "is damaged"),
        ("foreign", b"not a database".repeat(999), "is damaged"),
    ] {
        fs::write(&file, &bytes).unwrap();
        let said = refusal(&mut command(folder.path()));
        assert!(said.contains(message), "{name}: {said}");
        assert!(fs::read(&file).unwrap() == bytes, "{name} was changed");
    }
    assert!(refusal(&mut command(&file)).contains("cannot use"));
}

#[tokio::test]
async fn flags_beat_variables_which_beat_the_file() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("relay.toml");
    let template = command(folder.path()).arg("--print-config").output().unwrap().stdout;
    fs::write(&file, [b"address-rate = '100/1m'\n", &*template].concat()).unwrap();
    let mut command = command(folder.path());
    let limit = async |command: &mut Command| {
        let process = Process::start(command);
        process.relay.request("GET /").send().await.unwrap().headers().get("ratelimit-limit").cloned()
    };
    assert_eq!(limit(command.env("KEYSTEAD_CONFIG", &file)).await.unwrap(), "100");
    assert_eq!(limit(command.env("KEYSTEAD_ADDRESS_RATE", "200/1m")).await.unwrap(), "200");
    assert_eq!(limit(command.args(["--address-rate", "300/1m"])).await.unwrap(), "300");
    assert_eq!(limit(command.env("KEYSTEAD_RATE_LIMITS", "off")).await, None);
    fs::write(&file, "\nlisen = '127.0.0.1:0'").unwrap();
    assert!(refusal(&mut command).contains("relay.toml, line 2: unknown setting \"lisen\""));
}

#[tokio::test]
async fn logs_carry_the_request_id_and_no_secret() {
    for (level, expected) in [("info", 1), ("debug", 4)] {
        let folder = TempDir::new().unwrap();
        let flags = ["--log-format", "json", "--log-level", level, "--relay-max-inboxes", "1"];
        let process = Process::start(command(folder.path()).args(flags));
        process.relay.post("hush?key=hush", "hush").await;
        process.relay.ask("GET /hush-hush-hush-hush-hush").await;
        process.relay.ask("GET /priv/hush").await;
        let full = process.relay.request("POST /inbox/hush2").send().await.unwrap();
        process.signal("TERM");
        let log = process.exited().await;
        assert!(!log.contains("hush"), "{log}");
        let lines = log.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        let requests: Vec<_> = lines.filter(|line| line["message"] == "request").collect();
        assert_eq!(requests.len(), expected, "{log}");
        let last = &requests[expected - 1];
        assert_eq!([&last["level"], &last["area"], &last["code"]], ["ERROR", "inbox", "relay_full"]);
        assert_eq!(last["request_id"], full.headers()["x-request-id"].to_str().unwrap());
    }
}
