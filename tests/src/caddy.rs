//! A real Caddy on a free loopback port.

use std::{fs, process::Command};

use tempfile::TempDir;

use crate::{
    Process,
    nginx::{adapted, free_address, system_tool},
};

const SHIPPED: &str = include_str!("../../deploy/Caddyfile");

/// Switches off the admin endpoint, and all that would reach a public host.
const OFFLINE: &str = "admin off\nauto_https off\nocsp_stapling off\nlog default {";

/// A running Caddy.
#[derive(Debug)]
pub struct Caddy {
    _process: Process,
    url: String,
    _folder: TempDir,
}

impl Caddy {
    /// Runs `deploy/Caddyfile`, less its TLS, in front of `upstream` such as `127.0.0.1:40123`.
    ///
    /// It gives none where [`system_tool`] finds none.
    pub fn proxy(upstream: &str) -> Option<Self> {
        let program = system_tool("caddy")?;
        loop {
            let (url, folder) =
                (format!("http://{}", free_address()), TempDir::new().expect("a temporary folder"));
            let site = format!("{url} {{\nbind 127.0.0.1");
            let changes =
                [("log default {", OFFLINE), ("127.0.0.1:6286", upstream), ("keystead.example {", &site)];
            fs::write(folder.path().join("Caddyfile"), adapted(SHIPPED, &changes))
                .expect("the folder is ours");
            let mut command = Command::new(&program);
            command.arg("run").current_dir(&folder).env_clear().env("HOME", folder.path());
            let process = Process::spawn(&mut command);
            if process.try_line_with("serving initial configuration").is_some() {
                return Some(Self { _process: process, url, _folder: folder });
            }
            let log = process.stderr();
            assert!(log.contains("address already in use"), "Caddy did not start:\n{log}");
        }
    }

    /// Its base URL.
    pub fn url(&self) -> String {
        self.url.clone()
    }
}
