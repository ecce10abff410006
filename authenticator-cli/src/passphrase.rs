//! Getting a passphrase from the environment or the terminal.

use std::env::{self, VarError};

use anyhow::{Context as _, Result, bail, ensure};
use zeroize::Zeroizing;

use crate::terminal::Terminal;

/// What a passphrase protects.
pub(crate) struct Protected {
    name: &'static str,
    file: &'static str,
    /// The variables that scripts pass it in. The first that is set wins.
    variables: &'static [&'static str],
}

pub(crate) const KEY: Protected =
    Protected { name: "key", file: "key file", variables: &["KEYSTEAD_PASSPHRASE"] };

pub(crate) const NEW: Protected = Protected { variables: &["KEYSTEAD_NEW_PASSPHRASE"], ..KEY };

pub(crate) const RECOVERY_FILE: Protected = Protected {
    name: "recovery file",
    file: "recovery file",
    variables: &["KEYSTEAD_RECOVERY_PASSPHRASE", "KEYSTEAD_PASSPHRASE"],
};

impl Protected {
    /// Gets a passphrase that `open` succeeds with. It gives none for a wrong one.
    pub(crate) fn open<T>(&self, open: impl Fn(&str) -> Result<Option<T>>) -> Result<T> {
        let wrong = || format!("wrong passphrase, or the {} was altered", self.file);
        if let Some(passphrase) = self.in_environment()? {
            return open(&passphrase)?.with_context(wrong);
        }
        let terminal = self.terminal()?;
        for lead in ["", "That is wrong. ", "That is wrong. One more try. "] {
            if let Some(opened) =
                open(&terminal.ask_secret(&format!("{lead}Passphrase of the {}: ", self.name))?)?
            {
                return Ok(opened);
            }
        }
        bail!(wrong())
    }

    /// A passphrase for something new. At a terminal it is asked for twice.
    pub(crate) fn choose(&self) -> Result<Zeroizing<String>> {
        const EMPTY: &str = "the passphrase is empty, which would leave the key unprotected";
        if let Some(passphrase) = self.in_environment()? {
            ensure!(!passphrase.is_empty(), EMPTY);
            return Ok(passphrase);
        }
        let terminal = self.terminal()?;
        for lead in ["", "They differ. ", "They differ. One more try. "] {
            let first = terminal.ask_secret(&format!("{lead}Choose a passphrase for the {}: ", self.name))?;
            ensure!(!first.is_empty(), EMPTY);
            if first == terminal.ask_secret("Repeat it: ")? {
                return Ok(first);
            }
        }
        bail!("the two passphrases differ")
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
