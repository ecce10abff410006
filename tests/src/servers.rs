//! Homeservers and relays as real processes, each with a data folder of its own.

use std::{
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use keystead_test_support::database;
use tempfile::TempDir;

use crate::{Finished, PATIENCE, Process, command};

const HOMESERVER: &str = "keystead-homeserver";
const RELAY: &str = "keystead-relay";
const LISTENING: &str = "listening on http://";

/// A running `keystead-homeserver` or `keystead-relay`.
#[derive(Debug)]
pub struct Server {
    // Declared before the folder, so that it is killed before the folder is removed.
    process: Process,
    program: &'static str,
    flags: Vec<String>,
    address: String,
    data: TempDir,
}

impl Server {
    /// A homeserver with open sign-up and no rate limits.
    pub fn homeserver() -> Self {
        Self::homeserver_with(&[])
    }

    /// A homeserver with more `flags`, which win over the defaults of [`Self::homeserver`].
    pub fn homeserver_with(flags: &[&str]) -> Self {
        Self::start(HOMESERVER, flags)
    }

    /// A relay on its own, with a data folder and no rate limits.
    pub fn relay() -> Self {
        Self::relay_with(&[])
    }

    /// A relay with more `flags`.
    pub fn relay_with(flags: &[&str]) -> Self {
        Self::start(RELAY, flags)
    }

    fn start(program: &'static str, flags: &[&str]) -> Self {
        let data = TempDir::new().expect("a temporary folder");
        let flags: Vec<String> = flags.iter().map(|flag| (*flag).to_owned()).collect();
        let process = Process::spawn(&mut server_command(program, data.path(), "127.0.0.1:0", &flags));
        let line = process.line_with(LISTENING);
        let address = line.rsplit(LISTENING).next().expect("a split has a part").to_owned();
        Self { process, program, flags, address, data }
    }

    /// Its address, such as `127.0.0.1:40123`.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Its base URL.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The URL of its inboxes.
    pub fn inbox_url(&self) -> String {
        format!("{}/inbox", self.url())
    }

    /// Its data folder.
    pub fn data_dir(&self) -> &Path {
        self.data.path()
    }

    /// Its current process, for what that has printed.
    pub fn process(&self) -> &Process {
        &self.process
    }

    /// Ends it as `kill -9` does.
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Asks it to stop with SIGTERM, and waits until it has.
    pub fn terminate(&mut self) -> Finished {
        self.process.signal("TERM");
        self.process.wait()
    }

    /// Kills it if it is running, and starts it again on the same port and data.
    pub fn restart(&mut self) {
        self.kill();
        let deadline = Instant::now() + PATIENCE;
        loop {
            let mut command = server_command(self.program, self.data.path(), &self.address, &self.flags);
            self.process = Process::spawn(&mut command);
            if self.process.try_line_with(LISTENING).is_some() {
                return;
            }
            // The system may have lent the port to some outgoing connection meanwhile.
            let log = self.process.stderr();
            assert!(log.contains("in use") && Instant::now() < deadline, "it did not start again:\n{log}");
            thread::sleep(Duration::from_millis(200));
        }
    }
}

/// Whether homeservers keep their rows in PostgreSQL, and only their key and blobs in their folder.
pub fn on_postgres() -> bool {
    std::env::var_os("KEYSTEAD_TEST_DATABASE_URL").is_some()
}

/// If the homeserver that was given the folder `data` runs on PostgreSQL, all the bytes of its rows.
pub fn database_dump(data: &Path) -> Option<String> {
    sql(data, "SELECT encode(key || value, 'escape') FROM keystead_rows")
}

/// Runs `statement` on the tables of that homeserver, if it runs on PostgreSQL.
pub fn sql(data: &Path, statement: &str) -> Option<String> {
    let [(_, url), ..] = database::cluster_flags(data)?;
    Some(Process::spawn(Command::new("psql").args([url.as_str(), "-XAtc", statement])).wait().ok())
}

/// `keystead-homeserver` with `arguments`, on the folder `data` and the back end under test.
pub fn homeserver_command(data: &Path, arguments: &[&str]) -> Command {
    let mut command = command(HOMESERVER);
    command.args(arguments).arg("--data-dir").arg(data);
    command.args(
        database::cluster_flags(data).iter().flatten().flat_map(|(flag, value)| [flag, value.as_str()]),
    );
    command
}

/// The one place where a test server's settings are made. Defaults are variables, so that flags win.
fn server_command(program: &str, data: &Path, address: &str, flags: &[String]) -> Command {
    let mut command = if program == HOMESERVER { homeserver_command(data, &[]) } else { command(program) };
    command.args(["--listen", address]).args(flags).env("KEYSTEAD_RATE_LIMITS", "off");
    if program == RELAY {
        command.arg("--data-dir").arg(data);
        return command;
    }
    if !flags.iter().any(|flag| flag.starts_with("--signup")) {
        command.args(["--signup", "open"]);
    }
    if let Some(redis) = std::env::var("KEYSTEAD_TEST_REDIS_URL").ok().filter(|_| on_postgres()) {
        command.args(["--redis-url", &format!("{redis}?prefix={}", data.display())]);
    }
    command
}
