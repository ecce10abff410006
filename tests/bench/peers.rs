//! Installs and starts Pubky's servers, with all that would leave loopback switched off.

use std::{
    fs,
    net::{TcpStream, UdpSocket},
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use axum::{Router, body::Bytes, http::StatusCode};
use keystead_protocol::SecretKey;
use keystead_tests::Process;
use tempfile::TempDir;
use tokio::{net::TcpListener, task::JoinSet};

use crate::{
    postgres::Postgres,
    system::free_port,
    target::{Homeserver, PATIENCE, Target},
};

/// The binaries that could be installed.
#[derive(Default)]
pub(crate) struct Peers {
    pub(crate) homeserver: Option<PathBuf>,
    pub(crate) relay: Option<PathBuf>,
}

impl Peers {
    pub(crate) fn install(folder: &Path) -> Self {
        let install = |name: &str, version: &str| {
            let program = folder.join("bin").join(name);
            if !program.is_file() {
                let mut cargo = Command::new(env!("CARGO"));
                cargo.args(["install", name, "--version", version, "--locked", "--root"]).arg(folder);
                // As in our own release profile.
                cargo
                    .env("CARGO_PROFILE_RELEASE_LTO", "thin")
                    .env("CARGO_PROFILE_RELEASE_CODEGEN_UNITS", "1");
                if !cargo.status().is_ok_and(|status| status.success()) {
                    eprintln!("could not install {name}, so it is left out");
                    return None;
                }
            }
            Some(program)
        };
        Self { homeserver: install("pubky-homeserver", "0.17.1"), relay: install("http-relay", "0.7.0") }
    }
}

pub(crate) async fn homeserver(program: &Path, postgres: &Postgres) -> Result<Homeserver> {
    let database_url = postgres.create_database("peer")?;
    // It does not start until it has published its record. A relay takes that, and a DHT node is mute.
    let (pkarr, dht) = (TcpListener::bind("127.0.0.1:0").await?, UdpSocket::bind("127.0.0.1:0")?);
    let (folder, port, key) = (TempDir::new()?, free_port()?, SecretKey::generate());
    let config = format!(
        r#"
        general = {{ signup_mode = "open", database_url = "{database_url}" }}
        admin = {{ enabled = false }}
        logging = {{ level = "error", module_levels = [] }}
        [drive]
        icann_listen_socket = "127.0.0.1:{port}"
        pubky_listen_socket = "127.0.0.1:0"
        rate_limits = []
        [pkdns]
        dht_bootstrap_nodes = ["{}"]
        dht_relay_nodes = ["http://{}"]
        user_keys_republisher_interval = 0
        "#,
        dht.local_addr()?,
        pkarr.local_addr()?,
    );
    fs::write(folder.path().join("config.toml"), config)?;
    let seed: String = key.seed().expose().iter().map(|byte| format!("{byte:02x}")).collect();
    fs::write(folder.path().join("secret"), seed)?;
    let mut tasks = JoinSet::new();
    let takes_all = Router::new().fallback(async |_: Bytes| StatusCode::NO_CONTENT);
    tasks.spawn(axum::serve(pkarr, takes_all).into_future());
    let mut command = Command::new(program);
    let mut target = start("pubky-homeserver", command.arg("--data-dir").arg(folder.path()), port).await?;
    target.database = Some(postgres.pid());
    Ok(Homeserver { target: target.keeping((folder, dht, tasks)), key: key.public_key() })
}

pub(crate) async fn relay(program: &Path, on_disk: bool) -> Result<Target> {
    let (folder, port, mut command) = (TempDir::new()?, free_port()?, Command::new(program));
    command.args(["--quiet", "--bind", "127.0.0.1", "--port", &port.to_string(), "--max-entries", "20000"]);
    if on_disk {
        command.arg("--persist-db").arg(folder.path().join("relay.sqlite"));
    }
    Ok(start("http-relay", &mut command, port).await?.keeping(folder))
}

pub(crate) async fn start(name: &'static str, command: &mut Command, port: u16) -> Result<Target> {
    // No proxy or log setting reaches it.
    let mut process = Process::spawn(command.env_clear());
    let (address, deadline) = (format!("127.0.0.1:{port}"), Instant::now() + PATIENCE);
    while TcpStream::connect(&address).is_err() {
        let is_starting = process.is_running() && Instant::now() < deadline;
        ensure!(is_starting, "{name} did not start:\n{}{}", process.stdout(), process.stderr());
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let mut target = Target::new(name, address, process);
    target.is_peer = true;
    Ok(target)
}
