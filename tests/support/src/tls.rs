//! A certificate for loopback, and raw requests over TLS.

use std::{
    env, fs,
    future::poll_fn,
    path::PathBuf,
    sync::{Arc, LazyLock},
};

use bytes::Bytes;
use rcgen::{CertifiedKey, KeyPair};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream},
    net::TcpStream,
};
use tokio_rustls::{
    TlsConnector,
    client::TlsStream,
    rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs},
};

/// Self-signed, and for each name that the suites give a server.
pub static CERTIFICATE: LazyLock<CertifiedKey<KeyPair>> = LazyLock::new(|| {
    let names = ["127.0.0.1", "localhost", "auth.localhost", "home.example", "auth.example", "poser.example"];
    rcgen::generate_simple_self_signed(names.map(String::from)).unwrap()
});

/// Whether the servers in this process speak TLS, and so HTTP/2.
pub fn over_http2() -> bool {
    env::var_os("KEYSTEAD_TEST_HTTP2").is_some()
}

/// [`CERTIFICATE`] as files.
pub struct CertificateFiles {
    pub chain: PathBuf,
    pub key: PathBuf,
    _folder: TempDir,
}

impl Default for CertificateFiles {
    fn default() -> Self {
        let folder = TempDir::new().unwrap();
        let [chain, key] = ["chain.pem", "key.pem"].map(|name| folder.path().join(name));
        fs::write(&chain, CERTIFICATE.cert.pem()).unwrap();
        fs::write(&key, CERTIFICATE.signing_key.serialize_pem()).unwrap();
        Self { chain, key, _folder: folder }
    }
}

pub(crate) async fn connect(socket: TcpStream, protocol: &str) -> TlsStream<TcpStream> {
    let mut roots = RootCertStore::empty();
    roots.add(CERTIFICATE.cert.der().clone()).unwrap();
    let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let mut config = config
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![protocol.into()];
    TlsConnector::from(Arc::new(config)).connect("localhost".try_into().unwrap(), socket).await.unwrap()
}

/// Opens an HTTP/2 stream that reads like an HTTP/1.1 connection: what is written is the request's body, and
/// what is read is each status line and then the reply's body. Dropping it resets the stream.
pub(crate) async fn stream(socket: TcpStream, method: &str, target: &str, headers: &str) -> DuplexStream {
    let (client, connection) = h2::client::handshake(connect(socket, "h2").await).await.unwrap();
    tokio::spawn(connection);
    let request = http::Request::builder().method(method).uri(format!("https://localhost{target}"));
    let fields =
        headers.lines().filter_map(|line| line.split_once(": ")).filter(|(name, _)| *name != "Connection");
    let request = fields
        .fold(request, |request, (name, value)| request.header(name, value.as_bytes()))
        .body(())
        .unwrap();
    let length =
        request.headers().get("content-length").map(|length| length.to_str().unwrap().parse().unwrap());
    let mut left: usize = length.unwrap_or(0);
    let (mut reply, mut upload) = client.ready().await.unwrap().send_request(request, left == 0).unwrap();

    let (near, far) = tokio::io::duplex(1 << 16);
    let (mut input, mut output) = tokio::io::split(far);
    let send = async move {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = input.read(&mut buffer).await {
            left -= count;
            upload.send_data(Bytes::copy_from_slice(&buffer[..count]), left == 0).ok();
        }
    };
    let receive = async move {
        let line = |status: http::StatusCode| format!("HTTP/2.0 {}\r\n\r\n", status.as_u16());
        let relay = async {
            while let Some(Ok(early)) = poll_fn(|cx| reply.poll_informational(cx)).await {
                output.write_all(line(early.status()).as_bytes()).await.ok()?;
            }
            let (head, mut body) = reply.await.ok()?.into_parts();
            output.write_all(line(head.status).as_bytes()).await.ok()?;
            while let Some(Ok(data)) = body.data().await {
                output.write_all(&data).await.ok()?;
                body.flow_control().release_capacity(data.len()).ok()?;
            }
            Some(())
        };
        relay.await;
        output.shutdown().await.ok();
        std::future::pending::<()>().await;
    };
    tokio::spawn(async {
        tokio::select! {
            () = send => {}
            () = receive => {}
        }
    });
    near
}
