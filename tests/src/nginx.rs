//! A real nginx on a free loopback port.

use std::{
    env, fs,
    net::TcpListener,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::{Duration, Instant},
};

use tempfile::TempDir;

use crate::{PATIENCE, Process};

const SHIPPED: &str = include_str!("../../deploy/nginx.conf");

/// Finds a program that is not part of the project.
///
/// Where it is missing, this says that the test is skipped and gives none. If `CI` is set it panics.
pub fn system_tool(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut places = env::split_paths(&path).chain(["/usr/sbin".into()]).map(|folder| folder.join(name));
    let found = places.find(|place| place.is_file());
    if found.is_none() {
        assert!(env::var_os("CI").is_none(), "{name} is not installed");
        eprintln!("skipped: {name} is not installed");
    }
    found
}

/// For a program that cannot choose a port itself. Another test may take this one first.
pub(crate) fn free_address() -> String {
    let free = TcpListener::bind("127.0.0.1:0").and_then(|listener| listener.local_addr());
    free.expect("a free port").to_string()
}

/// A shipped `recipe` with each old text replaced by its new one.
pub fn adapted(recipe: &str, changes: &[(&str, &str)]) -> String {
    changes.iter().fold(recipe.to_owned(), |recipe, (old, new)| {
        assert!(recipe.contains(old), "the recipe no longer holds {old}");
        recipe.replace(old, new)
    })
}

/// A running nginx. Its constructors give none where [`system_tool`] finds none.
#[derive(Debug)]
pub struct Nginx {
    _process: Process,
    address: String,
    folder: TempDir,
}

impl Nginx {
    /// Runs `deploy/nginx.conf`, less its TLS, in front of `upstreams` such as `127.0.0.1:40123`.
    ///
    /// They need not be up yet, so a server can be given this proxy's URL as its public one.
    pub fn proxy(upstreams: &[&str]) -> Option<Self> {
        let servers: String = upstreams.iter().map(|address| format!("server {address};")).collect();
        let lines = SHIPPED.lines().filter(|line| !line.trim_start().starts_with("ssl_"));
        let shipped: String = lines.flat_map(|line| [line, "\n"]).collect();
        Self::with_config(|address| {
            let listen = format!("listen {address};");
            adapted(
                &shipped,
                &[
                    ("listen 443 ssl http2;", &listen),
                    ("server 127.0.0.1:6286;", &servers),
                    ("/var/log/nginx/", ""),
                ],
            )
        })
    }

    /// Runs the content of an `http` block, which `config` makes from the address to listen on.
    pub fn with_config(config: impl Fn(&str) -> String) -> Option<Self> {
        let program = system_tool("nginx")?;
        let deadline = Instant::now() + PATIENCE;
        loop {
            let address = free_address();
            let folder = TempDir::new().expect("a temporary folder");
            let mut process = launch(&program, folder.path(), &config(&address));
            while process.is_running() {
                // It is written once the port is open.
                if folder.path().join("nginx.pid").exists() {
                    return Some(Self { _process: process, address, folder });
                }
                assert!(Instant::now() < deadline, "nginx did not start:\n{}", process.stderr());
                thread::sleep(Duration::from_millis(10));
            }
            let log = process.wait().stderr;
            assert!(log.contains("Address already in use"), "nginx did not start:\n{log}");
        }
    }

    /// Its base URL.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The folder that its relative paths start at, such as those of its logs.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }
}

/// One process with no workers, so that killing it leaves nothing behind. It has as many connections as
/// Debian gives a worker.
fn launch(program: &Path, folder: &Path, http: &str) -> Process {
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{ worker_connections 768; }}\n\
         http {{ access_log off; {}\n{http}\n}}",
        temporary.concat()
    );
    fs::write(folder.join("nginx.conf"), config).expect("the folder is ours");
    Process::spawn(Command::new(program).args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder))
}
