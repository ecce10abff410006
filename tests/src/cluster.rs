//! PostgreSQL, Redis and an S3 server as child processes on loopback, for tests that restart them.
//!
//! `.ci/services` installs them and puts them on the path.

use std::{
    env, fs,
    net::TcpListener,
    os::unix::{fs::MetadataExt, fs::chown, process::CommandExt},
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use tempfile::TempDir;

use crate::{PATIENCE, Process};

/// The password of the database's user, and the S3 secret key. No output may hold it.
pub const SERVICE_PASSWORD: &str = "hunter2-hunter2";

/// Makes a service's command from its folder and its port.
type Launch = Box<dyn Fn(&Path, u16) -> Command + Send + Sync>;

/// A running service, with a folder of its own.
pub struct Service {
    process: Process,
    launch: Launch,
    /// What it prints once it serves.
    ready: &'static str,
    /// The signal that ends it at once, with its children, as a crash would.
    fatal: &'static str,
    port: u16,
    folder: TempDir,
}

impl Service {
    /// PostgreSQL with a password, a collation that is not byte order, and TLS for `localhost` that
    /// `ca.pem` in its folder vouches for.
    pub fn postgres() -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        fs::write(folder.path().join("password"), SERVICE_PASSWORD).expect("the folder is ours");
        let new_key = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        for line in [
            "initdb data -U keystead -A scram-sha-256 --pwfile password -E UTF8 --no-sync --locale C \
             --locale-provider icu --icu-locale en",
            &format!("openssl {new_key} -subj /CN=ca -keyout ca.key -out ca.pem"),
            &format!(
                "openssl {new_key} -subj /CN=localhost -keyout data/server.key -out data/server.crt -CA ca.pem \
                 -CAkey ca.key -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE"
            ),
        ] {
            Process::spawn(&mut unprivileged(folder.path(), line)).wait().ok();
        }
        // The server's default is unsafe on purpose: a node must ask for durable commits itself.
        Self::start(folder, "ready to accept connections", "QUIT", |folder, port| {
            let settings =
                "-c ssl=on -c unix_socket_directories= -c synchronous_commit=off -c wal_writer_delay=10s";
            unprivileged(folder, &format!("postgres -D data -h 127.0.0.1 -p {port} {settings}"))
        })
    }

    /// Redis, which syncs each change before it answers.
    pub fn redis() -> Self {
        Self::start(TempDir::new().expect("a temporary folder"), "Ready to accept", "KILL", |folder, port| {
            let settings = format!("--appendonly yes --appendfsync always --requirepass {SERVICE_PASSWORD}");
            command_in(folder, &format!("redis-server --bind 127.0.0.1 --port {port} {settings}"))
        })
    }

    /// moto's S3 server. It keeps its objects in memory.
    pub fn moto() -> Self {
        Self::start(TempDir::new().expect("a temporary folder"), "Running on", "KILL", |_, port| {
            let mut command = Command::new(env::var_os("KEYSTEAD_TEST_MOTO").unwrap_or("moto_server".into()));
            command.args(["-H", "127.0.0.1", "-p", &port.to_string()]);
            command.env("MOTO_EC2_LOAD_DEFAULT_AMIS", "false").env("AWS_EC2_METADATA_DISABLED", "true");
            command
        })
    }

    fn start(
        folder: TempDir,
        ready: &'static str,
        fatal: &'static str,
        launch: impl Fn(&Path, u16) -> Command + Send + Sync + 'static,
    ) -> Self {
        let free = || {
            TcpListener::bind("127.0.0.1:0").and_then(|socket| socket.local_addr()).expect("a port").port()
        };
        let (process, port) = spawn_until_ready(&launch, folder.path(), ready, free);
        Self { process, launch: Box::new(launch), ready, fatal, port, folder }
    }

    /// Its port on 127.0.0.1.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Its folder.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// Ends it with no chance to save anything.
    pub fn crash(&mut self) {
        self.process.signal(self.fatal);
        self.process.wait();
    }

    /// Starts it again after a crash, on the same port and folder.
    pub fn restart(&mut self) {
        self.process = spawn_until_ready(&self.launch, self.folder.path(), self.ready, || self.port).0;
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.crash();
    }
}

/// The system may lend the port to some outgoing connection before the service binds it.
fn spawn_until_ready(
    launch: &dyn Fn(&Path, u16) -> Command,
    folder: &Path,
    ready: &str,
    port: impl Fn() -> u16,
) -> (Process, u16) {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let port = port();
        let process = Process::spawn(&mut launch(folder, port));
        if process.try_line_with(ready).is_some() {
            return (process, port);
        }
        let log = process.stdout() + &process.stderr();
        assert!(log.contains("in use") && Instant::now() < deadline, "it did not start:\n{log}");
        thread::sleep(Duration::from_millis(200));
    }
}

fn command_in(folder: &Path, line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().expect("a program"));
    command.args(words).current_dir(folder).env("LC_ALL", "C");
    command
}

/// PostgreSQL refuses to run as root, so root hands the folder to `nobody`.
fn unprivileged(folder: &Path, line: &str) -> Command {
    const NOBODY: u32 = 65534;
    let mut command = command_in(folder, line);
    if is_root() {
        chown(folder, Some(NOBODY), Some(NOBODY)).expect("root may");
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

fn is_root() -> bool {
    tempfile::tempfile().and_then(|file| file.metadata()).expect("a temporary file").uid() == 0
}
