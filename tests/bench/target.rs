//! A server under test, and its users. Only Pubky's routes are used here, so both sides get the same.

use std::{
    any::Any,
    process::Command,
    rc::Rc,
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use keystead_protocol::{
    Capabilities, PublicKey, SecretKey, Timestamp,
    pubky::{GrantProof, GrantSessionReply, SignedGrant},
    random, text,
};
use keystead_test_support::tls::CERTIFICATE;
use keystead_tests::{Process, Server, command};
use reqwest::{Certificate, Client, RequestBuilder, Response};
use serde_json::Value;
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{
    postgres::Postgres,
    system::Pid,
    wrk::{Load, head},
};

pub(crate) const BODY_BYTES: usize = 1024;
const CONNECTIONS: usize = 64;
pub(crate) const USERS: usize = 32;
pub(crate) const GRANT_LIFE: Duration = Duration::from_secs(24 * 3600);

/// How long a reply is waited for, outside wrk.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// Long runs would otherwise sign one user in more often than the default allows.
const FLAGS: [&str; 2] = ["--max-grants", "10000000"];

pub(crate) static HTTP: LazyLock<Client> = LazyLock::new(|| {
    let builder = Client::builder()
        .no_proxy()
        .tls_certs_only(Certificate::from_der(CERTIFICATE.cert.der()))
        .http1_only()
        .read_timeout(PATIENCE);
    builder.redirect(reqwest::redirect::Policy::none()).build().expect("the settings are valid")
});

pub(crate) struct Target {
    pub(crate) name: &'static str,
    pub(crate) is_peer: bool,
    pub(crate) scheme: &'static str,
    pub(crate) address: String,
    pub(crate) pid: Pid,
    /// PostgreSQL's first process, if the server uses it.
    pub(crate) database: Option<Pid>,
    /// How many wrk opens.
    pub(crate) connections: usize,
    /// Dropping this stops the server.
    _running: Box<dyn Any>,
}

impl Target {
    pub(crate) fn new(name: &'static str, address: String, process: Process) -> Self {
        Self {
            name,
            is_peer: false,
            scheme: "http",
            address,
            pid: Pid(process.id()),
            database: None,
            connections: CONNECTIONS,
            _running: Box::new(process),
        }
    }

    /// Starts one of Keystead's servers with no data folder.
    pub(crate) fn start(command: &mut Command) -> Self {
        let process = Process::spawn(command.args(["--listen", "127.0.0.1:0", "--rate-limits", "off"]));
        let line = process.line_with("listening on");
        let target = Self::new("Keystead", line.rsplit('/').next().unwrap_or_default().to_owned(), process);
        Self { scheme: if line.contains("https:") { "https" } else { "http" }, ..target }
    }

    /// Takes `server` over.
    pub(crate) fn owning(server: Server) -> Self {
        Self::of(&server).keeping(server)
    }

    /// Leaves `server` with the caller.
    pub(crate) fn of(server: &Server) -> Self {
        let (address, pid) = (server.address().to_owned(), Pid(server.process().id()));
        Self {
            name: "Keystead",
            is_peer: false,
            scheme: "http",
            address,
            pid,
            database: None,
            connections: CONNECTIONS,
            _running: Box::new(()),
        }
    }

    /// Keeps `more` until the server has stopped.
    pub(crate) fn keeping(self, more: impl Any) -> Self {
        Self { _running: Box::new((self._running, more)), ..self }
    }

    /// Drops `first` before the server is killed.
    pub(crate) fn stopping_first(self, first: impl Any) -> Self {
        Self { _running: Box::new((first, self._running)), ..self }
    }

    pub(crate) fn url(&self) -> String {
        format!("{}://{}", self.scheme, self.address)
    }

    /// Opens a connection, and sends `request` or the start of one.
    pub(crate) async fn begin(&self, request: &str) -> Result<TcpStream> {
        let mut stream = TcpStream::connect(&self.address).await?;
        stream.write_all(request.as_bytes()).await?;
        Ok(stream)
    }
}

pub(crate) struct Homeserver {
    pub(crate) target: Target,
    pub(crate) key: PublicKey,
}

pub(crate) struct User {
    pub(crate) root: SecretKey,
    pub(crate) key: PublicKey,
    pub(crate) bearer: String,
}

impl Homeserver {
    /// A fresh Keystead on its embedded store.
    pub(crate) async fn keystead() -> Result<Self> {
        Self::at(Target::owning(Server::homeserver_with(&FLAGS))).await
    }

    /// Fresh Keystead nodes on one database, which share wrk's connections. They need the feature `cluster`.
    pub(crate) async fn nodes<const N: usize>(postgres: &Postgres) -> Result<[Self; N]> {
        let (folder, database) = (Rc::new(TempDir::new()?), postgres.create_database("keystead")?);
        let mut nodes: Vec<Self> = Vec::new();
        for _ in 0..N {
            let mut node = command("keystead-homeserver");
            node.args(FLAGS).args(["--signup", "open", "--database-url", &database]);
            node.arg(format!("--blob-url=file://{}/blobs", folder.path().display()));
            let mut target = Target::start(node.arg("--key-file").arg(folder.path().join("key")));
            (target.name, target.database) = ("Keystead on PostgreSQL", Some(postgres.pid()));
            target.connections /= N;
            nodes.push(Self::at(target.keeping(folder.clone())).await?);
        }
        nodes.try_into().ok().context("a node is missing")
    }

    /// Asks a Keystead for its key.
    pub(crate) async fn at(target: Target) -> Result<Self> {
        let info: Value = expect(200, HTTP.get(format!("{}/info", target.url()))).await?.json().await?;
        Ok(Self { key: info["public_key"].as_str().context("/info has no key")?.parse()?, target })
    }

    /// Signs up and signs in.
    pub(crate) async fn users(&self, count: usize) -> Result<Vec<User>> {
        let post = |path: &str, proof: GrantProof| HTTP.post(self.target.url() + path).json(&proof);
        let user = async |_| {
            let root = SecretKey::generate();
            expect(204, post("/auth/grant/signup", GrantProof::for_signup(&root, self.key, now())?)).await?;
            let reply = expect(200, post("/auth/grant/session", self.new_grant(&root)?)).await?;
            let bearer = reply.json::<GrantSessionReply>().await?.token.expose().to_owned();
            Ok(User { key: root.public_key(), root, bearer })
        };
        stream::iter(0..count).map(user).buffered(USERS).try_collect().await
    }

    pub(crate) fn new_grant(&self, root: &SecretKey) -> Result<GrantProof> {
        let (client, all) = (SecretKey::generate(), Capabilities::root());
        let grant = SignedGrant::sign(root, "bench.example", client.public_key(), &all, now(), GRANT_LIFE)?;
        Ok(grant.prove(&client, self.key, now())?)
    }

    pub(crate) async fn put(&self, user: &User, path: &str, body: String) -> Result<()> {
        let url = self.target.url() + &user.at(path);
        expect(201, HTTP.put(url).bearer_auth(&user.bearer).body(body)).await.map(drop)
    }

    /// Stores a body of the usual size at each path.
    pub(crate) async fn fill(&self, files: impl Iterator<Item = (&User, String)>) -> Result<()> {
        let body = filler(BODY_BYTES);
        let put = async |(user, path): (&User, String)| self.put(user, &path, body.clone()).await;
        stream::iter(files).map(put).buffer_unordered(256).try_collect().await
    }

    /// Checks that reading `path` gives what a run is meant to measure.
    pub(crate) async fn expect_lines(&self, path: &str, count: usize) -> Result<()> {
        let text = expect(200, HTTP.get(self.target.url() + path)).await?.text().await?;
        ensure!(text.lines().count() == count, "{path} does not give {count} lines");
        Ok(())
    }
}

impl User {
    pub(crate) fn at(&self, path: &str) -> String {
        format!("/storage/{}{path}", self.key)
    }

    pub(crate) fn authorization(&self) -> String {
        format!("Authorization: Bearer {}\r\n", self.bearer)
    }

    /// The head of an upload.
    pub(crate) fn put(&self, path: &str, length: usize) -> String {
        head("PUT", &self.at(path), &self.authorization(), length)
    }

    /// A read without the bearer.
    pub(crate) fn public_get(&self, path: &str) -> String {
        head("GET", &self.at(path), "", 0)
    }
}

impl Load {
    pub(crate) fn writes(requests: Vec<String>) -> Self {
        Self { requests, body: filler(BODY_BYTES), status: 201, once: false }
    }

    /// Each request makes a new file, for each of `users` in turn.
    pub(crate) fn new_files(users: &[User]) -> Self {
        static RUNS: AtomicU32 = AtomicU32::new(0);
        let path = format!("/pub/bench/{:04}/{{n}}", RUNS.fetch_add(1, Ordering::Relaxed));
        Self::writes(users.iter().map(|user| user.put(&path, BODY_BYTES)).collect())
    }
}

pub(crate) async fn expect(status: u16, request: RequestBuilder) -> Result<Response> {
    let reply = request.send().await?;
    let (found, url) = (reply.status(), reply.url().clone());
    ensure!(found == status, "{url} gave {found}: {}", reply.text().await?);
    Ok(reply)
}

/// Reads the start of the reply to [`Target::begin`].
pub(crate) async fn expect_status(status: u16, stream: &mut TcpStream) -> Result<()> {
    let mut start = [0; 12];
    tokio::time::timeout(PATIENCE, stream.read_exact(&mut start)).await??;
    ensure!(start == format!("HTTP/1.1 {status}").as_bytes(), "a reply began {}", start.escape_ascii());
    Ok(())
}

/// Random text of `length` bytes.
pub(crate) fn filler(length: usize) -> String {
    text::to_base64url(&random::<768>()).repeat(length.div_ceil(1024))[..length].to_owned()
}

pub(crate) fn now() -> Timestamp {
    SystemTime::now().into()
}
