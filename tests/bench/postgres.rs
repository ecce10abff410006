//! A PostgreSQL of its own, with the default settings.

use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    path::PathBuf,
    process::Command,
};

use anyhow::Result;
use keystead_tests::Process;
use tempfile::TempDir;

use crate::{
    report::median,
    system::{Pid, free_port, output},
};

pub(crate) struct Postgres {
    process: Process,
    programs: PathBuf,
    /// Where clients connect, which may be a proxy.
    pub(crate) port: u16,
    _folder: TempDir,
}

impl Postgres {
    /// Gives none if it is not installed.
    pub(crate) fn start() -> Result<Option<Self>> {
        let Ok(programs) = output(Command::new("pg_config").arg("--bindir")).map(PathBuf::from) else {
            eprintln!("pg_config is missing, so what needs PostgreSQL is left out");
            return Ok(None);
        };
        let (folder, port) = (TempDir::new()?, free_port()?);
        // It refuses to run as root.
        let is_root = output(Command::new("id").arg("-u"))? == "0";
        let user: u32 = output(Command::new("id").arg("-u").args(is_root.then_some("nobody")))?.parse()?;
        chown(folder.path(), Some(user), None)?;
        let command = |name: &str| {
            let mut command = Command::new(programs.join(name));
            command.uid(user).current_dir(folder.path()).args(["-D", "data"]);
            command
        };
        output(command("initdb").args(["--auth=trust", "--username=postgres"]))?;
        let settings = format!("port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''");
        fs::write(folder.path().join("data/postgresql.auto.conf"), settings)?;
        let process = Process::spawn(&mut command("postgres"));
        process.line_with("ready to accept connections");
        Ok(Some(Self { process, programs, port, _folder: folder }))
    }

    /// Gives its URL. What earlier work left in memory is written out first.
    pub(crate) fn create_database(&self, name: &str) -> Result<String> {
        self.query("postgres", &format!("CREATE DATABASE {name}"))?;
        self.query("postgres", "CHECKPOINT").map(|_| self.url(name))
    }

    /// The bytes that a database takes.
    pub(crate) fn size(&self, name: &str) -> Result<f64> {
        Ok(self.query(name, "SELECT pg_database_size(current_database())")?.parse()?)
    }

    /// The median time that a trivial statement takes.
    pub(crate) fn round_trip_ms(&self) -> Result<f64> {
        let mut psql = Command::new(self.programs.join("psql"));
        psql.env("LC_ALL", "C").args(["-XAtq", "-c", "\\timing on"]).args(["-c", "SELECT 1"].repeat(201));
        let printed = output(psql.arg(self.url("postgres")))?;
        let times = printed.lines().filter_map(|line| line.strip_prefix("Time: ")?.split(' ').next());
        Ok(median(times.map(str::parse).collect::<Result<_, _>>()?))
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid(self.process.id())
    }

    fn query(&self, database: &str, statement: &str) -> Result<String> {
        output(Command::new(self.programs.join("psql")).args(["-XAtc", statement, &self.url(database)]))
    }

    fn url(&self, database: &str) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{database}", self.port)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.process.signal("QUIT");
        self.process.wait();
    }
}
