//! A certificate that the operator keeps current.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

use super::{Certificate, Certificates, TICK};
use crate::{Clock, files};

#[derive(Clone)]
pub(super) struct Files {
    chain: PathBuf,
    key: PathBuf,
    names: Vec<String>,
}

impl Files {
    pub(super) fn new(chain: &Path, key: &Path, names: Vec<String>) -> Self {
        Self { chain: chain.to_owned(), key: key.to_owned(), names }
    }

    pub(super) fn load(&self, now: Duration) -> Result<Certificate> {
        let [chain, key] = [&self.chain, &self.key]
            .map(|path| files::read(path).with_context(|| format!("cannot read {}", path.display())));
        let certificate =
            Certificate::parse(&chain?, &key?).and_then(|new| new.check(&self.names, now).map(|()| new));
        certificate.with_context(|| {
            format!("cannot use --tls-cert {} with --tls-key {}", self.chain.display(), self.key.display())
        })
    }

    /// Reads the files rather than their times, which a replaced link or a copy can leave as they were.
    pub(super) async fn watch(&self, certificates: &Certificates, clock: &Clock) {
        // A fault is told once it has lasted a tick, since the two files are not replaced at one moment.
        let (mut seen, mut told) = (None, None);
        loop {
            tokio::time::sleep(TICK).await;
            let (files, now) = (self.clone(), clock.now());
            let Ok(loaded) = tokio::task::spawn_blocking(move || files.load(now)).await else { continue };
            let fault = loaded.as_ref().err().map(|fault| format!("{fault:#}"));
            if let Ok(new) = loaded
                && certificates
                    .current
                    .read()
                    .as_ref()
                    .is_none_or(|old| old.certified.cert != new.certified.cert)
            {
                certificates.install(new);
            }
            if fault == seen && fault != told {
                fault
                    .iter()
                    .for_each(|fault| tracing::error!("still serving the earlier certificate: {fault}"));
                told.clone_from(&fault);
            }
            seen = fault;
        }
    }
}
