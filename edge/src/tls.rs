//! HTTPS: the settings, the handshake, and keeping the certificate current.

mod acme;
mod certificate;
mod files;
mod read_ahead;
mod redirect;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use url::Url;

use self::certificate::Certificate;
use self::read_ahead::ReadAhead;
use crate::Clock;
use crate::connection::Protocol;

/// How often the files and the time are looked at.
const TICK: Duration = Duration::from_secs(1);

/// How often a warning is repeated in the log.
const REMINDER: Duration = Duration::from_secs(6 * 3600);

const ALPN_ACME: &[u8] = b"acme-tls/1";

/// Where a server's certificate comes from. With none of these, it speaks plain HTTP.
#[derive(Clone, Debug, Default, clap::Args)]
#[command(about = None, long_about = None)]
#[non_exhaustive]
pub struct TlsSettings {
    /// Serve HTTPS with a certificate from this ACME authority, whose terms you thereby accept: letsencrypt, or a directory's URL.
    #[arg(long, env = "KEYSTEAD_ACME", value_name = "AUTHORITY", value_parser = acme::parse_directory)]
    pub acme: Option<Url>,

    /// Serve HTTPS with this PEM certificate, followed by its chain. A renewed one is picked up with no restart.
    #[arg(long, env = "KEYSTEAD_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,

    /// The PEM private key of --tls-cert.
    #[arg(long, env = "KEYSTEAD_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,

    /// Address and port for plain HTTP that only redirects to HTTPS, such as 0.0.0.0:80. Off unless set.
    #[arg(long, env = "KEYSTEAD_REDIRECT_LISTEN", value_name = "ADDR")]
    pub redirect_listen: Option<SocketAddr>,
}

impl TlsSettings {
    /// `https` or `http`.
    #[doc(hidden)]
    pub fn scheme(&self) -> &'static str {
        if self.acme.is_some() || self.tls_cert.is_some() { "https" } else { "http" }
    }
}

/// What a server tells [`Tls::open`] of itself.
pub struct Site<'a> {
    /// The flag that gives its public URL, for messages.
    pub flag: &'a str,
    /// That URL if it is set, and then the other hosts that it serves.
    pub urls: Vec<Url>,
    /// Where an authority's account and certificates can rest.
    pub data_dir: Option<&'a Path>,
    /// Whether a proxy is in front, which need not reach it by a public name.
    pub is_proxied: bool,
}

/// A server's HTTPS.
pub struct Tls {
    acceptor: TlsAcceptor,
    certificates: Arc<Certificates>,
    source: Source,
    urls: Vec<Url>,
    /// Those that the certificate must be for.
    names: Vec<String>,
    clock: Clock,
    pub(crate) redirect_listen: Option<SocketAddr>,
}

enum Source {
    Files(files::Files),
    Acme(acme::Acme),
}

#[derive(Debug, Default)]
struct Certificates {
    current: RwLock<Option<Certificate>>,
    /// What proves each name to an authority, while it is asking.
    challenges: RwLock<HashMap<String, Arc<CertifiedKey>>>,
}

impl Tls {
    /// None for plain HTTP. It reads the certificate, but writes, binds and contacts nothing.
    pub fn open(settings: &TlsSettings, site: Site<'_>, clock: Clock) -> Result<Option<Self>> {
        let Site { flag, urls, data_dir, is_proxied } = site;
        let mut names: Vec<String> = urls
            .iter()
            .filter_map(Url::host_str)
            .map(|host| host.trim_matches(['[', ']', '.']).into())
            .collect();
        names.retain(|_| !is_proxied || settings.acme.is_some());
        let (source, current) = match (&settings.acme, &settings.tls_cert, &settings.tls_key) {
            (None, None, None) => {
                ensure!(settings.redirect_listen.is_none(), "--redirect-listen needs --acme or --tls-cert");
                return Ok(None);
            }
            (None, Some(chain), Some(key)) => {
                let files = files::Files::new(chain, key, names.clone());
                let first = files.load(clock.now())?;
                (Source::Files(files), Some(first))
            }
            (Some(directory), None, None) => {
                ensure!(!names.is_empty(), "--acme needs {flag}, which says what the certificate is for");
                let folder = data_dir.context(
                    "--acme needs a data folder to keep the certificate in; a cluster uses --tls-cert",
                )?;
                let acme = acme::Acme::new(directory, names.clone(), folder)?;
                let kept = acme.kept()?;
                (Source::Acme(acme), kept)
            }
            _ => bail!("give either --acme, or both --tls-cert and --tls-key"),
        };
        ensure!(settings.redirect_listen.is_none() || !urls.is_empty(), "--redirect-listen needs {flag}");
        if let Some(url) = urls.iter().find(|url| url.scheme() != "https") {
            bail!("the server speaks HTTPS, so {url} must start with https://");
        }
        let certificates =
            Arc::new(Certificates { current: RwLock::new(current), ..Certificates::default() });
        let mut config = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(certificates.clone());
        config.alpn_protocols = [b"h2", &b"http/1.1"[..], b"http/1.0", ALPN_ACME].map(Vec::from).into();
        config.ticketer = aws_lc_rs::Ticketer::new()?;
        let (acceptor, redirect_listen) = (Arc::new(config).into(), settings.redirect_listen);
        Ok(Some(Self { acceptor, certificates, source, urls, names, clock, redirect_listen }))
    }

    pub(crate) fn handshake(
        &self,
        stream: TcpStream,
    ) -> impl Future<Output = io::Result<(impl AsyncRead + AsyncWrite + Unpin + use<>, Protocol)>> + use<>
    {
        let (input, output) = stream.into_split();
        let accepted = self.acceptor.accept(tokio::io::join(ReadAhead::new(input), output));
        async {
            let stream = accepted.await?;
            match stream.get_ref().1.alpn_protocol() {
                Some(b"h2") => Ok((stream, Protocol::Http2)),
                // The handshake itself was the answer.
                Some(ALPN_ACME) => Err(io::ErrorKind::Unsupported.into()),
                _ => Ok((stream, Protocol::Http1)),
            }
        }
    }

    /// Browsers apply HSTS to every port of a host, so it is sent only by the server that has the default one.
    pub(crate) fn is_strict(&self) -> bool {
        self.urls.first().is_some_and(|url| url.port().is_none())
    }

    pub(crate) fn redirects(&self) -> axum::Router {
        redirect::router(self.urls.clone())
    }

    /// Replaces the certificate whenever there is a newer one. It never returns.
    pub(crate) async fn keep_current(&self) {
        let renewals = async {
            match &self.source {
                Source::Files(files) => files.watch(&self.certificates, &self.clock).await,
                Source::Acme(acme) => acme.renew(&self.certificates, &self.clock).await,
            }
        };
        let reminders = async {
            loop {
                if self.certificates.current.read().is_some()
                    && let Ok(Some(warning)) | Err(warning) = self.health()
                {
                    tracing::warn!("{warning}");
                }
                tokio::time::sleep(REMINDER).await;
            }
        };
        tokio::join!(renewals, reminders);
    }

    pub(crate) fn days_left(&self) -> f64 {
        let ends = self.certificates.current.read().as_ref().map(|current| current.ends);
        ends.unwrap_or_default().saturating_sub(self.clock.now()).as_secs_f64() / 86_400.0
    }

    pub(crate) fn health(&self) -> Result<Option<String>, String> {
        let (now, days) = (self.clock.now(), self.days_left());
        let current = self.certificates.current.read();
        let current = current.as_ref().ok_or("there is no certificate yet")?;
        // One from before a change of names serves until there is another. The server's own name comes first.
        current.check(self.names.get(..1).unwrap_or_default(), now).map_err(|fault| fault.to_string())?;
        let lack = current.check(&self.names, now).err().map(|fault| fault.to_string());
        Ok(lack.or_else(|| {
            current.is_overdue(now).then(|| format!("the certificate expires in {days:.1} days"))
        }))
    }
}

impl Certificates {
    fn install(&self, certificate: Certificate) {
        tracing::info!(expires = certificate.end_date(), "serving a new certificate");
        *self.current.write() = Some(certificate);
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        if hello.alpn().is_some_and(|offered| offered.eq([ALPN_ACME])) {
            return self.challenges.read().get(hello.server_name()?).cloned();
        }
        self.current.read().as_ref().map(|current| current.certified.clone())
    }
}

impl std::fmt::Debug for Tls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tls").finish_non_exhaustive()
    }
}
