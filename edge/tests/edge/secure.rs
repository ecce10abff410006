//! HTTPS from the operator's files.

use std::fs;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use keystead_edge::{Clock, Site, Tls, TlsSettings};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, date_time_ymd};
use rustls::crypto::aws_lc_rs;
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::support::{PATIENCE, Server};

const DAY: Duration = Duration::from_secs(86_400);

/// A folder with `chain` and `key`, and the authority that signs them.
struct Files {
    folder: TempDir,
    authority: CertifiedIssuer<'static, KeyPair>,
}

pub(crate) struct Secure {
    pub(crate) server: Server,
    files: Files,
}

impl Files {
    fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, "the authority");
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let files = Self { folder: TempDir::new().unwrap(), authority };
        files.write(&files.issue("localhost", 1970..3000));
        files
    }

    /// A certificate and its key, as PEM.
    fn issue(&self, name: &str, years: std::ops::Range<i32>) -> [String; 2] {
        let (key, mut params) =
            (KeyPair::generate().unwrap(), CertificateParams::new([name.to_owned()]).unwrap());
        (params.not_before, params.not_after) =
            (date_time_ymd(years.start, 1, 1), date_time_ymd(years.end, 1, 1));
        [params.signed_by(&key, &self.authority).unwrap().pem(), key.serialize_pem()]
    }

    fn write(&self, pair: &[impl AsRef<[u8]>; 2]) {
        ["chain", "key"]
            .iter()
            .zip(pair)
            .for_each(|(name, pem)| fs::write(self.folder.path().join(name), pem).unwrap());
    }

    fn open(&self, clock: &Clock) -> anyhow::Result<Option<Tls>> {
        let mut settings = TlsSettings::default();
        [settings.tls_cert, settings.tls_key] =
            ["chain", "key"].map(|name| Some(self.folder.path().join(name)));
        let site = Site {
            flag: "--url",
            urls: vec!["https://localhost".parse().unwrap()],
            data_dir: None,
            is_proxied: false,
        };
        Tls::open(&settings, site, clock.clone())
    }
}

impl Secure {
    pub(crate) fn start(flags: &str) -> Self {
        let files = Files::new();
        Self { server: Server::start_with(flags, |clock| files.open(clock).unwrap()), files }
    }

    pub(crate) async fn connect(&self, protocol: &str) -> TlsStream<TcpStream> {
        let mut roots = RootCertStore::empty();
        roots.add(self.files.authority.der().clone()).unwrap();
        let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
        let mut config = config
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        let socket = TcpStream::connect(self.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), socket).await.unwrap()
    }
}

impl Deref for Secure {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

#[test]
fn a_certificate_that_no_client_would_take_is_named_at_the_start() {
    let (files, clock) = (Files::new(), Clock::manual(40 * 365 * 86_400));
    let [chain, key] = files.issue("localhost", 2000..2020);
    for (pair, cause) in [
        (files.issue("localhost", 2000..2001), "expired on Mon, 01 Jan 2001"),
        (files.issue("localhost", 2020..2021), "not valid before Wed, 01 Jan 2020"),
        (files.issue("other.example", 2000..2020), "not for localhost"),
        (
            [chain.clone(), files.issue("localhost", 2000..2020)[1].clone()],
            "not that of the first certificate",
        ),
        ([files.authority.pem() + &chain, key.clone()], "not that of the first certificate"),
        ([key.clone(), chain.clone()], "certificate is not PEM"),
        ([chain.clone() + &chain[..99], key.clone()], "cut short"),
        ([chain.clone() + &"\n".repeat(1 << 20), key.clone()], "over 1 MiB"),
        ([chain.clone(), key.replace("PRIVATE", "ENCRYPTED PRIVATE")], "without a passphrase"),
    ] {
        files.write(&pair);
        let message = format!("{:#}", files.open(&clock).unwrap_err());
        assert!(message.contains(cause) && !message.contains(&key[30..60]), "{message}");
    }
    let pasted = |pem: &str| format!("\u{feff}  {}", pem.replace('\n', " \r\n  "));
    files.write(&[
        pasted(&chain).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        pasted(&key).into_bytes(),
    ]);
    assert!(files.open(&clock).unwrap().is_some());
}

#[tokio::test]
async fn health_warns_before_the_certificate_expires_and_fails_after() {
    let files = Files::new();
    files.write(&files.issue("localhost", 1970..1971));
    let server = Server::start_with("", |clock| files.open(clock).unwrap());
    server.clock.advance(350 * DAY - server.clock.now());
    assert_eq!(server.edge.health("ok").unwrap(), "ok");
    server.clock.advance(2 * DAY);
    assert_eq!(server.edge.health("ok").unwrap(), "ok\nwarning: the certificate expires in 13.0 days\n");
    server.until_metric("certificate_days_left 13.00000").await;
    server.clock.advance(13 * DAY);
    assert_eq!(server.edge.health("ok").unwrap_err().code(), "no_certificate");
}

#[tokio::test]
async fn a_renewed_certificate_is_served_with_no_restart() {
    let server = Secure::start("");
    let served =
        async || server.connect("http/1.1").await.get_ref().1.peer_certificates().unwrap()[0].clone();
    let first = served().await;
    server.files.write(&server.files.issue("localhost", 1970..3001));
    let renewed = async {
        while served().await == first {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(PATIENCE, renewed).await.unwrap();
}
