//! Reading the database's URL. No message here quotes it.

use std::{net::IpAddr, sync::Arc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio_postgres::config::{Config, Host, SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

const FORM: &str = "expected postgres://user:password@host:port/name, with the password percent-encoded";

/// TLS is the default for any host but this machine, and always checks the server's certificate and name.
pub(super) fn parse(url: &str) -> Result<(Config, Option<String>)> {
    // With a second `@`, part of a password would be taken for the host and sent to a resolver.
    let has_scheme = url.starts_with("postgres://") || url.starts_with("postgresql://");
    ensure!(has_scheme && url.matches('@').count() <= 1, FORM);
    let after_password = url.find('@').unwrap_or(0);
    let (base, query) =
        url.split_at(url[after_password..].find('?').map_or(url.len(), |at| after_password + at));
    let (mut mode, mut roots, mut options): (Option<SslMode>, Option<String>, Vec<&str>) = Default::default();
    for option in query.trim_start_matches('?').split('&').filter(|option| !option.is_empty()) {
        match option.split_once('=').unwrap_or((option, "")) {
            ("sslmode", "disable") => mode = Some(SslMode::Disable),
            ("sslmode", "require" | "verify-ca" | "verify-full") => mode = Some(SslMode::Require),
            ("sslmode", "allow" | "prefer") | ("sslrootcert", "system") => {}
            ("sslmode", _) => bail!("sslmode is disable or verify-full"),
            ("sslrootcert", path) => {
                roots = Some(percent_encoding::percent_decode_str(path).decode_utf8_lossy().into_owned());
            }
            _ => options.push(option),
        }
    }
    let mut config: Config = format!("{base}?{}", options.join("&"))
        .parse()
        .map_err(|_| anyhow!("it is malformed or has an unknown option: {FORM}"))?;
    let is_local = config.get_hosts().iter().all(is_this_machine)
        && config.get_hostaddrs().iter().all(IpAddr::is_loopback);
    config.ssl_mode(mode.unwrap_or(if is_local && roots.is_none() {
        SslMode::Disable
    } else {
        SslMode::Require
    }));
    // A standby lags, and would let a revoked session live on.
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    if config.get_application_name().is_none() {
        config.application_name("keystead");
    }
    Ok((config, roots))
}

fn is_this_machine(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name.eq_ignore_ascii_case("localhost") || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        #[cfg(unix)]
        Host::Unix(_) => true,
    }
}

/// Trusts the certificates in the file `roots`, or else the system's.
pub(super) fn tls(config: &Config, roots: Option<&str>) -> Result<MakeRustlsConnect> {
    let mut trusted = RootCertStore::empty();
    if config.get_ssl_mode() != SslMode::Disable {
        trusted.add_parsable_certificates(match roots {
            Some(path) => CertificateDer::pem_file_iter(path)
                .and_then(Iterator::collect)
                .context("cannot read the file that sslrootcert names")?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        ensure!(!trusted.is_empty(), "there is no certificate to trust; name a PEM file in sslrootcert");
    }
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(MakeRustlsConnect::new(builder.with_root_certificates(trusted).with_no_client_auth()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_required_beyond_this_machine_unless_switched_off() {
        for (url, mode) in [
            ("postgres://u@127.0.0.1/db", SslMode::Disable),
            ("postgresql://u:p?w@[::1]:5/db?sslmode=prefer", SslMode::Disable),
            ("postgres:///db?host=/run/postgresql&user=u", SslMode::Disable),
            ("postgres://u@localhost/db?sslmode=verify-full", SslMode::Require),
            ("postgres://u@localhost/db?sslrootcert=ca.pem", SslMode::Require),
            ("postgres://u@localhost/db?hostaddr=192.0.2.1", SslMode::Require),
            ("postgres://u@localhost,db.example/db", SslMode::Require),
            ("postgres://u@db.example/db?sslmode=prefer", SslMode::Require),
            ("postgres://u@db.example/db?connect_timeout=3&sslmode=disable", SslMode::Disable),
        ] {
            assert_eq!(parse(url).unwrap().0.get_ssl_mode(), mode, "{url}");
        }
    }

    #[test]
    fn a_bad_url_is_refused_without_being_quoted() {
        for url in [
            "",
            "host=localhost password=hunter2",
            "mysql://u:hunter2@localhost/db",
            "postgres://u:a@hunter2@localhost/db",
            "postgres://u:hunter2/db",
            "postgres://localhost/db?hunter2=1",
            "postgres://localhost/db?sslmode=hunter2",
        ] {
            assert!(!format!("{:#}", parse(url).expect_err(url)).contains("hunter2"), "{url}");
        }
    }
}
