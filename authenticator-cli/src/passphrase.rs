//! Getting a passphrase from the environment or the terminal.

use std::env::{self, VarError};

use anyhow::{Context as _, Result, bail, ensure};
use zeroize::Zeroizing;

use crate::terminal::Terminal;

/// What a passphrase protects.
pub(crate) struct Protected {
    name: &'static str,
    /// The variables that scripts pass it in. The first that is set wins.
    variables: &'static [&'static str],
}

pub(crate) const KEY: Protected = Protected { name: "key", variables: &["KEYSTEAD_PASSPHRASE"] };

pub(crate) const RECOVERY_FILE: Protected =
    Protected { name: "recovery file", variables: &["KEYSTEAD_RECOVERY_PASSPHRASE", "KEYSTEAD_PASSPHRASE"] };

impl Protected {
    /// The passphrase of something that exists.
    pub(crate) fn existing(&self) -> Result<Zeroizing<String>> {
        match self.in_environment()? {
            Some(passphrase) => Ok(passphrase),
            None => self.terminal()?.ask_secret(&format!("Passphrase of the {}: ", self.name)),
        }
    }

    /// A passphrase for something new. At a terminal it is asked for twice.
    pub(crate) fn choose(&self) -> Result<Zeroizing<String>> {
        let passphrase = match self.in_environment()? {
            Some(passphrase) => passphrase,
            None => {
                let terminal = self.terminal()?;
                let first = terminal.ask_secret(&format!("Choose a passphrase for the {}: ", self.name))?;
                ensure!(first == terminal.ask_secret("Repeat it: ")?, "the two passphrases differ");
                first
            }
        };
        ensure!(!passphrase.is_empty(), "the passphrase is empty, which would leave the key unprotected");
        Ok(passphrase)
    }

    fn in_environment(&self) -> Result<Option<Zeroizing<String>>> {
        for variable in self.variables {
            match env::var(variable) {
                Ok(passphrase) => return Ok(Some(Zeroizing::new(passphrase))),
                Err(VarError::NotUnicode(_)) => bail!("{variable} is not UTF-8"),
                Err(VarError::NotPresent) => {}
            }
        }
        Ok(None)
    }

    fn terminal(&self) -> Result<Terminal> {
        Terminal::open().with_context(|| {
            format!("there is no terminal to ask for the passphrase; set {}", self.variables[0])
        })
    }
}
