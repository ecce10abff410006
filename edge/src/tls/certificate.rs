//! A certificate with its key, and what can be wrong with one.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, ensure};
use rustls::client::verify_server_name;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;

use crate::config::decode;

/// A warning starts with a quarter of the life left, but no earlier than this.
const LONGEST_WARNING: Duration = Duration::from_secs(14 * 86_400);

/// How far an authority's clock may be ahead of ours.
const MAX_LEAD: Duration = Duration::from_secs(300);

#[derive(Debug)]
pub(super) struct Certificate {
    pub(super) certified: Arc<CertifiedKey>,
    /// Since the Unix epoch, as is the next.
    starts: Duration,
    pub(super) ends: Duration,
}

impl Certificate {
    /// No error quotes either file, since one may be the key whichever flag named it.
    pub(super) fn parse(chain: &[u8], key: &[u8]) -> Result<Self> {
        let [chain, key] = [chain, key]
            .map(|pem| decode(pem).lines().flat_map(|line| [line.trim(), "\n"]).collect::<String>());
        let chain: Option<Vec<_>> =
            CertificateDer::pem_slice_iter(chain.as_bytes()).map(Result::ok).collect();
        let chain =
            chain.filter(|chain| !chain.is_empty()).context("the certificate is not PEM, or is cut short")?;
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .ok()
            .context("the key is not a PEM private key without a passphrase")?;
        let (_, leaf) =
            x509_parser::parse_x509_certificate(&chain[0]).ok().context("the certificate is damaged")?;
        let [starts, ends] = [leaf.validity().not_before, leaf.validity().not_after]
            .map(|time| Duration::from_secs(time.timestamp().try_into().unwrap_or(0)));
        let certified = CertifiedKey::from_der(chain, key, &aws_lc_rs::default_provider()).map_err(
            |fault| match fault {
                rustls::Error::InconsistentKeys(_) => anyhow!("the key is not that of the first certificate"),
                fault => anyhow!("they cannot be used: {fault}"),
            },
        )?;
        Ok(Self { certified: Arc::new(certified), starts, ends })
    }

    /// Whether a client that asks for any of `names` would take it now, if it trusts the issuer.
    pub(super) fn check(&self, names: &[String], now: Duration) -> Result<()> {
        ensure!(now < self.ends, "the certificate expired on {}", self.end_date());
        ensure!(self.starts <= now + MAX_LEAD, "the certificate is not valid before {}", date(self.starts));
        let leaf = ParsedCertificate::try_from(self.certified.end_entity_cert()?)?;
        for name in names {
            let is_named = ServerName::try_from(name.as_str())
                .is_ok_and(|name| verify_server_name(&leaf, &name).is_ok());
            ensure!(is_named, "the certificate is not for {name}");
        }
        Ok(())
    }

    /// With a third of its life left, as Let's Encrypt advises.
    pub(super) fn is_due(&self, now: Duration) -> bool {
        now + self.ends.saturating_sub(self.starts) / 3 >= self.ends
    }

    pub(super) fn is_overdue(&self, now: Duration) -> bool {
        now + (self.ends.saturating_sub(self.starts) / 4).min(LONGEST_WARNING) >= self.ends
    }

    pub(super) fn end_date(&self) -> String {
        date(self.ends)
    }
}

fn date(time: Duration) -> String {
    // httpdate panics beyond the year 9999.
    httpdate::fmt_http_date(UNIX_EPOCH + time.min(Duration::from_secs(253_402_300_799)))
}
