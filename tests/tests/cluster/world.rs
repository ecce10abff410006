//! A cluster's services, and its nodes as real processes.

use std::{ops::Deref, path::PathBuf, process::Command, time::Duration};

use keystead_homeserver::{Clock, Config, Homeserver, SignupPolicy};
use keystead_tests::{PATIENCE, Process, SERVICE_PASSWORD, Service, command};
use serde_json::Value;
use tempfile::TempDir;

use crate::{
    harness::Site,
    wire::{Call, Http},
};

/// Above the size up to which a body lives in the database.
pub(crate) const LARGE: usize = 100_000;

/// Picks the nodes' rows of `pg_stat_activity`.
pub(crate) const NODES: &str = "application_name = 'keystead'";
const HOLDER: &str = "query LIKE 'BEGIN;%pg_sleep(600)'";

pub(crate) struct Cluster {
    pub(crate) postgres: Service,
    pub(crate) redis: Option<Service>,
    /// Without it, blobs go to a folder.
    pub(crate) s3: Option<Service>,
    pub(crate) folder: TempDir,
}

impl Cluster {
    pub(crate) fn new() -> Self {
        Self { postgres: Service::postgres(), redis: None, s3: None, folder: TempDir::new().unwrap() }
    }

    pub(crate) fn with_redis(self) -> Self {
        Self { redis: Some(Service::redis()), ..self }
    }

    pub(crate) async fn with_s3(self) -> Self {
        let cluster = Self { s3: Some(Service::moto()), ..self };
        cluster.bucket().put("/files", "").expect(200).await;
        cluster
    }

    /// moto wants to see a signature, but does not check it.
    pub(crate) fn bucket(&self) -> Http {
        let signed = "AWS4-HMAC-SHA256 Credential=test/20260101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";
        Http::new(self.s3_endpoint().unwrap().parse().unwrap()).always_header("authorization", signed)
    }

    pub(crate) async fn objects(&self) -> Vec<String> {
        let listing = self.bucket().get("/files?list-type=2").expect(200).await.text();
        listing
            .split("<Key>")
            .skip(1)
            .map(|rest| format!("/files/{}", rest.split('<').next().unwrap()))
            .collect()
    }

    fn s3_endpoint(&self) -> Option<String> {
        self.s3.as_ref().map(|s3| format!("http://127.0.0.1:{}", s3.port()))
    }

    pub(crate) fn database_url(&self) -> String {
        format!("postgres://keystead:{SERVICE_PASSWORD}@127.0.0.1:{}/postgres", self.postgres.port())
    }

    pub(crate) fn key_file(&self) -> PathBuf {
        self.folder.path().join("server.key")
    }

    pub(crate) fn psql(&self, statement: &str) -> Command {
        let mut psql = Command::new("psql");
        psql.args([&self.database_url(), "-XAtqc", statement]);
        psql
    }

    pub(crate) fn sql(&self, statement: &str) -> String {
        Process::spawn(&mut self.psql(statement)).wait().ok().trim().to_owned()
    }

    /// Runs `statement` in a transaction that keeps its locks until [`Self::release`].
    pub(crate) async fn hold(&self, statement: &str) -> Process {
        let holder = Process::spawn(&mut self.psql(&format!("BEGIN; {statement}; SELECT pg_sleep(600)")));
        self.until_sessions(1, &format!("{HOLDER} AND wait_event = 'PgSleep'")).await;
        holder
    }

    pub(crate) fn release(&self, mut holder: Process) {
        self.sql(&format!("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE {HOLDER}"));
        holder.wait();
    }

    /// Waits until `count` of PostgreSQL's sessions pass `filter`.
    pub(crate) async fn until_sessions(&self, count: usize, filter: &str) {
        let query = format!("SELECT count(*) FROM pg_stat_activity WHERE {filter}");
        until(async || self.sql(&query) == count.to_string()).await;
    }

    /// Asserts that `check` finds no fault, and gives its report.
    #[track_caller]
    pub(crate) fn check(&self) -> Value {
        serde_json::from_str(&Process::spawn(&mut self.command(&["check", "--json"])).wait().ok()).unwrap()
    }

    fn blob_folder_url(&self) -> String {
        format!("file://{}/blobs", self.folder.path().display())
    }

    /// The homeserver with this cluster's settings as variables, so that `flags` win.
    pub(crate) fn command(&self, flags: &[&str]) -> Command {
        let mut command = command("keystead-homeserver");
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("AWS_")) {
            command.env_remove(name);
        }
        let in_folder = self.blob_folder_url();
        // Whatever a fault in the node makes the S3 client do, it stays on loopback.
        let endpoint = self.s3_endpoint().unwrap_or("http://127.0.0.1:1".to_owned());
        command.current_dir(self.folder.path()).args(flags).env("KEYSTEAD_KEY_FILE", self.key_file()).envs([
            ("KEYSTEAD_DATABASE_URL", &*self.database_url()),
            ("KEYSTEAD_BLOB_URL", if self.s3.is_some() { "s3://files/keystead" } else { &in_folder }),
            ("KEYSTEAD_LISTEN", "127.0.0.1:0"),
            ("KEYSTEAD_SIGNUP", "open"),
            ("KEYSTEAD_RATE_LIMITS", "off"),
            ("KEYSTEAD_STORE_TIMEOUT", "60s"),
            ("AWS_ACCESS_KEY_ID", "test"),
            ("AWS_SECRET_ACCESS_KEY", SERVICE_PASSWORD),
            ("AWS_ENDPOINT_URL", &endpoint),
            ("AWS_METADATA_ENDPOINT", &endpoint),
        ]);
        command.envs(self.redis.as_ref().map(|redis| ("KEYSTEAD_REDIS_URL", redis_url(redis))));
        command
    }

    /// Starts `N` nodes at the same moment.
    pub(crate) fn nodes<const N: usize>(&self, flags: &[&str]) -> [Node; N] {
        [(); N].map(|()| Process::spawn(&mut self.command(flags))).map(Node::new)
    }

    /// Starts a node, and gives a client of its admin listener too.
    pub(crate) fn node_with_admin(&self, flags: &[&str]) -> (Node, Http) {
        let folder = TempDir::new_in(self.folder.path()).unwrap().keep();
        let node = Node::new(Process::spawn(self.command(flags).arg("--data-dir").arg(&folder)));
        let file: Value = serde_json::from_slice(&std::fs::read(folder.join("admin.json")).unwrap()).unwrap();
        let [address, secret] = ["address", "secret"].map(|name| file[name].as_str().unwrap());
        (
            node,
            Http::new(format!("http://{address}").parse().unwrap()).always_header("x-admin-password", secret),
        )
    }

    /// Starts a node in this process, on a clock that the test moves. It sweeps all the time.
    pub(crate) async fn node_on(&self, clock: &Clock) -> (Homeserver, Site) {
        let mut config = Config::new(self.folder.path().join("unused"));
        (config.listen, config.signup) = (([127, 0, 0, 1], 0).into(), SignupPolicy::Open);
        (config.clock, config.sweep_interval) = (clock.clone(), Duration::from_millis(50));
        config.edge.rate_limits = keystead_edge::Switch::Off;
        config.cluster.database_url = self.database_url().parse().ok();
        config.cluster.blob_url = self.blob_folder_url().parse().ok();
        (config.cluster.key_file, config.cluster.store_timeout) = (Some(self.key_file()), PATIENCE);
        let node = Homeserver::start(config).await.unwrap();
        let site = Site::new(node.url().clone(), node.public_key(), clock.clone());
        (node, site)
    }
}

pub(crate) fn redis_url(redis: &Service) -> String {
    format!("redis://:{SERVICE_PASSWORD}@127.0.0.1:{}", redis.port())
}

pub(crate) struct Node {
    pub(crate) process: Process,
    site: Site,
}

impl Node {
    pub(crate) fn new(process: Process) -> Self {
        let last_word = |needle| process.line_with(needle).rsplit(' ').next().unwrap().to_owned();
        let (url, key) = (last_word("listening on"), last_word("public key"));
        Self { site: Site::new(url.parse().unwrap(), key.parse().unwrap(), Clock::system()), process }
    }

    pub(crate) fn address(&self) -> String {
        self.url.to_string().replace("http://", "")
    }
}

impl Deref for Node {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.site
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let log = self.process.stdout() + &self.process.stderr();
        if std::thread::panicking() {
            eprintln!("{log}");
        } else {
            assert!(!log.contains(SERVICE_PASSWORD) && !log.contains("panicked"), "{log}");
        }
    }
}

pub(crate) async fn until(mut reached: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !reached().await {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(PATIENCE, wait).await.expect("it never happened");
}

/// Repeats a call for as long as it gets 503, and expects `status` after that.
pub(crate) async fn recovers(status: u16, call: impl Fn() -> Call) {
    until(async || {
        let answer = call().send().await;
        assert!([status, 503].contains(&answer.status), "{}", answer.text());
        answer.status == status
    })
    .await;
}

/// Makes all `calls` at once, and counts those that succeed. The others must get the problem `code`.
pub(crate) async fn winners(code: &str, calls: impl IntoIterator<Item = Call>) -> usize {
    let outcomes: Vec<String> = futures_util::future::join_all(calls.into_iter().map(Call::send))
        .await
        .iter()
        .map(|a| a.outcome())
        .collect();
    assert!(outcomes.iter().all(|outcome| outcome == "ok" || outcome == code), "{outcomes:?}");
    outcomes.iter().filter(|outcome| *outcome == "ok").count()
}
