//! The `keystead` command, with a home folder of its own.

use std::{path::Path, process::Command};

use tempfile::TempDir;

use crate::{Finished, Process, command};

/// The passphrase of every test key store.
pub const PASSPHRASE: &str = "correct horse battery staple";

/// One person's machine.
#[derive(Debug)]
pub struct Authenticator {
    home: TempDir,
}

impl Authenticator {
    /// A machine with no key yet.
    pub fn empty() -> Self {
        Self { home: TempDir::new().expect("a temporary folder") }
    }

    /// A machine with a new key and an account on the open homeserver at `url`.
    pub fn signed_up(url: &str) -> Self {
        let authenticator = Self::empty();
        authenticator.run(&["init"]).ok();
        authenticator.run(&["signup", url]).ok();
        authenticator
    }

    /// Its `KEYSTEAD_HOME`.
    pub fn home(&self) -> &Path {
        self.home.path()
    }

    /// `keystead` with `arguments`, to adjust and then give to [`Process::spawn`].
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = command("keystead");
        command.args(arguments).env("KEYSTEAD_HOME", self.home()).env("KEYSTEAD_PASSPHRASE", PASSPHRASE);
        command
    }

    /// Starts `keystead` with `arguments` and no terminal.
    pub fn spawn(&self, arguments: &[&str]) -> Process {
        Process::spawn(&mut self.command(arguments))
    }

    /// Runs `keystead` with `arguments` to its end. This blocks the calling thread.
    pub fn run(&self, arguments: &[&str]) -> Finished {
        self.spawn(arguments).wait()
    }
}
