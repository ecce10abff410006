//! HTTPS with no proxy: the operator's certificate, and one from Debian's `pebble`.

use std::{
    fs,
    net::{TcpListener, UdpSocket},
    path::Path,
    process::Command,
    thread,
    time::Duration,
};

use keystead_test_support::{
    tls::{CERTIFICATE, CertificateFiles},
    wire::{self, Http},
};
use keystead_tests::{
    Authenticator, PATIENCE, Process, command, copy_files, facts, files, fixture, on_postgres, system_tool,
};
use reqwest::{Certificate, Client, Version, tls::TlsInfo};
use serde_json::json;
use tempfile::TempDir;

const NAMES: [&str; 2] = ["home.localhost", "auth.localhost"];

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn with_files(program: &str, files: &CertificateFiles, folder: &TempDir, port: u16) -> Command {
    let mut command = command(program);
    command.current_dir(folder).args(["--listen", &format!("127.0.0.1:{port}")]);
    command.env("KEYSTEAD_TLS_CERT", &files.chain).env("KEYSTEAD_TLS_KEY", &files.key);
    command
}

fn after(process: &Process, label: &str) -> String {
    process.line_with(label).rsplit(' ').next().unwrap().to_owned()
}

#[tokio::test]
async fn the_command_line_and_an_app_do_the_main_job_over_https() {
    let (files, folder, port) = (CertificateFiles::default(), TempDir::new().unwrap(), free_port());
    let url = format!("https://localhost:{port}");
    let flags = ["--public-url", &url, "--signup", "open", "--redirect-listen", "127.0.0.1:0"];
    let server = Process::spawn(with_files("keystead-homeserver", &files, &folder, port).args(flags));
    server.line_with("listening on https://");

    let user = Authenticator::empty();
    let run = |arguments: &[&str]| {
        Process::spawn(user.command(arguments).env("SSL_CERT_FILE", &files.chain)).wait().ok()
    };
    run(&["init"]);
    let untrusting = user.run(&["signup", &url]).failed();
    assert!(untrusting.contains("certificate"), "{untrusting}");
    run(&["signup", &url]);
    let mut notes = Process::spawn(
        command("notes").args(["--relay", &format!("{url}/inbox")]).env("SSL_CERT_FILE", &files.chain),
    );
    run(&["approve", notes.line_with("keystead://").trim(), "--yes"]);
    assert!(notes.wait().ok().contains("Hello from Keystead!"));
    let (up, down) = (folder.path().join("up"), folder.path().join("down"));
    fs::write(&up, (0..9_000_000).map(|n: u32| (n % 251) as u8).collect::<Vec<_>>()).unwrap();
    run(&["put", up.to_str().unwrap(), "/priv/large"]);
    run(&["get", "/priv/large", down.to_str().unwrap()]);
    assert!(fs::read(up).unwrap() == fs::read(down).unwrap());

    let plain = Http::new(after(&server, "redirecting from").parse().unwrap());
    let moved = plain.get("//other.example/a?b").header("host", "other.example").expect(308).await;
    assert_eq!(moved.header("location"), format!("{url}//other.example/a?b"));
    plain.put("/a", "b").refused(403, "https_required").await;
    plain.with_bearer("secret").get("/a").refused(403, "https_required").await;

    fs::write(&files.key, "half a file").unwrap();
    assert!(server.line_with("still serving the earlier certificate").contains("the key is not a PEM"));
    assert_eq!(wire::ok(wire::http().get(format!("{url}/info"))).await.version(), Version::HTTP_2);
}

#[tokio::test]
async fn the_relay_and_the_gate_speak_https_too() {
    let (files, folder) = (CertificateFiles::default(), TempDir::new().unwrap());
    fs::write(folder.path().join("allow"), "").unwrap();
    let gate = [
        "--site=https://localhost",
        "--relay=https://localhost/inbox",
        "--allow=allow",
        "--secret-file=secret",
    ];
    for (program, flags, path) in
        [("keystead-relay", &[][..], "/"), ("keystead-gate", &gate, "/_keystead/sign-in")]
    {
        let server = Process::spawn(with_files(program, &files, &folder, 0).args(flags));
        let reply = wire::ok(wire::http().get(after(&server, "listening on") + path)).await;
        assert_eq!(reply.version(), Version::HTTP_2);
        assert_eq!(reply.headers().contains_key("strict-transport-security"), program == "keystead-gate");
    }
}

#[test]
fn tls_settings_that_cannot_work_are_named() {
    let acme = "--acme=https://127.0.0.1:1/dir";
    let files = CertificateFiles::default();
    let both = format!("--tls-cert={} --tls-key={}", files.chain.display(), files.key.display());
    for (flags, cause) in [
        ("--acme=http://127.0.0.1:1/dir".to_owned(), "the https URL of an ACME directory"),
        (acme.to_owned(), "--acme needs --public-url"),
        (format!("{acme} --public-url=https://home.example"), "--acme needs a data folder"),
        (format!("{acme} --public-url=https://127.0.0.1 --data-dir=none"), "127.0.0.1 is an address"),
        (format!("{acme} {both}"), "either --acme, or both"),
        ("--tls-cert=a".to_owned(), "either --acme, or both"),
        ("--tls-cert=missing --tls-key=b".to_owned(), "cannot read missing"),
        ("--redirect-listen=127.0.0.1:0".to_owned(), "needs --acme or --tls-cert"),
        (format!("{both} --redirect-listen=127.0.0.1:0"), "--redirect-listen needs --public-url"),
        (format!("{both} --public-url=http://localhost"), "must start with https://"),
        (format!("{both} --public-url=https://other.example"), "not for other.example"),
    ] {
        let message = Process::spawn(command("keystead-relay").arg("--check-config").args(flags.split(' ')))
            .wait()
            .failed();
        assert!(message.contains(cause), "{flags}: {message}");
    }
}

/// A DNS server that gives every name the address 127.0.0.1. Returns its own address.
fn loopback_dns() -> String {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((_, peer)) = socket.recv_from(&mut query) {
            let end = 12 + query[12..].iter().position(|byte| *byte == 0).unwrap() + 5;
            let wants_ipv4 = query[end - 4..end - 2] == [0, 1];
            let head = [query[0], query[1], 0x85, 0x80, 0, 1, 0, wants_ipv4.into(), 0, 0, 0, 0];
            let answer: &[u8] =
                if wants_ipv4 { &[0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 1, 0, 4, 127, 0, 0, 1] } else { &[] };
            socket.send_to(&[&head, &query[12..end], answer].concat(), peer).unwrap();
        }
    });
    address
}

/// An authority on loopback that validates names at `port`, and whose certificates last `life` seconds.
struct Pebble {
    process: Process,
    directory: String,
    root: Certificate,
    files: CertificateFiles,
}

impl Pebble {
    async fn start(port: u16, life: u32) -> Option<Self> {
        // A cluster keeps no ACME account.
        let program = system_tool("pebble").filter(|_| !on_postgres())?;
        let (files, [api, management]) =
            (CertificateFiles::default(), [(); 2].map(|()| format!("127.0.0.1:{}", free_port())));
        let config = json!({ "pebble": {
            "listenAddress": api, "managementListenAddress": management, "certificate": files.chain, "privateKey": files.key,
            "httpPort": port, "tlsPort": port, "certificateValidityPeriod": life,
        }});
        let path = files.chain.with_file_name("pebble.json");
        fs::write(&path, config.to_string()).unwrap();
        let mut command = Command::new(program);
        command.env_clear().env("PEBBLE_VA_NOSLEEP", "1").env("PEBBLE_WFE_NONCEREJECT", "0");
        let process = Process::spawn(command.arg("-config").arg(path).args(["-dnsserver", &loopback_dns()]));
        process.line_with("ACME directory available");
        let fetch = async |url: String| {
            eventually(async || wire::http().get(&url).send().await.ok()?.bytes().await.ok()).await
        };
        let directory = format!("https://{api}/dir");
        fetch(directory.clone()).await;
        let root = Certificate::from_pem(&fetch(format!("https://{management}/roots/0")).await).unwrap();
        Some(Self { process, directory, root, files })
    }

    /// A homeserver that also serves an authenticator.
    fn homeserver(&self, folder: &Path, port: u16) -> Process {
        fs::create_dir_all(folder.join("site")).unwrap();
        fs::write(folder.join("site/index.html"), "the authenticator").unwrap();
        let [home, auth] = NAMES.map(|name| format!("https://{name}:{port}"));
        let mut command = command("keystead-homeserver");
        command.current_dir(folder).env("SSL_CERT_FILE", &self.files.chain).args(["--acme", &self.directory]);
        command.args(["--listen", &format!("127.0.0.1:{port}"), "--public-url", &home, "--data-dir", "data"]);
        Process::spawn(command.args([
            "--authenticator-url",
            &auth,
            "--authenticator-dir",
            "site",
            "--rate-limits",
            "off",
        ]))
    }

    /// Trusts this authority alone, and keeps at most `idle` connections.
    fn client(&self, idle: usize) -> Client {
        let client = Client::builder()
            .no_proxy()
            .tls_certs_only([self.root.clone()])
            .tls_info(true)
            .pool_max_idle_per_host(idle);
        NAMES
            .iter()
            .fold(client, |client, name| client.resolve(name, ([127, 0, 0, 1], 0).into()))
            .build()
            .unwrap()
    }
}

async fn eventually<T>(attempt: impl AsyncFn() -> Option<T>) -> T {
    let repeated = async {
        loop {
            match attempt().await {
                Some(outcome) => break outcome,
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    };
    tokio::time::timeout(PATIENCE, repeated).await.unwrap()
}

/// The certificate with which `name` answers.
async fn served(client: &Client, name: &str, port: u16) -> Vec<u8> {
    let reply = wire::ok(client.get(format!("https://{name}:{port}/"))).await;
    reply.extensions().get::<TlsInfo>().unwrap().peer_certificate().unwrap().to_vec()
}

#[tokio::test]
async fn a_certificate_is_renewed_under_load_with_no_failed_request() {
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let Some(pebble) = Pebble::start(port, 30).await else { return };
    let server = pebble.homeserver(folder.path(), port);
    server.line_with("serving a new certificate");
    let (kept, first) = (pebble.client(1), served(&pebble.client(0), NAMES[0], port).await);
    let load = async |name| {
        eventually(async || {
            served(&kept, name, port).await;
            // A new client, since a resumed session would show the old certificate.
            (served(&pebble.client(0), name, port).await != first).then_some(())
        })
        .await;
    };
    futures_util::future::join_all(NAMES.repeat(2).into_iter().map(load)).await;
    assert_eq!(served(&kept, NAMES[0], port).await, first);
    assert_eq!(pebble.process.stdout().matches("accounts in memory").count(), 1);
}

#[tokio::test]
async fn a_restart_asks_for_nothing_and_works_while_the_authority_is_down() {
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let Some(mut pebble) = Pebble::start(port, 90 * 86_400).await else { return };
    let mut server = pebble.homeserver(folder.path(), port);
    let own =
        eventually(async || fs::read_dir(folder.path().join("data/acme")).ok()?.next()?.ok()).await.path();
    eventually(async || own.join("certificate.pem").exists().then_some(())).await;
    let first = served(&pebble.client(0), NAMES[0], port).await;
    assert_ne!(first, CERTIFICATE.cert.der().to_vec());
    for file in fs::read_dir(&own).unwrap() {
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&file.unwrap().metadata().unwrap()) & 0o777, 0o600);
    }
    pebble.process.kill();
    server.kill();

    let server = pebble.homeserver(folder.path(), port);
    let admin = Http::new(after(&server, "admin   ").parse().unwrap());
    assert_eq!(served(&pebble.client(0), NAMES[1], port).await, first);
    assert_eq!(admin.get("/health").expect(200).await.text(), "ok\n");
    assert!(admin.get("/metrics").expect(200).await.text().contains("certificate_days_left 89.9"));
    assert!(!server.stderr().contains("asking for a certificate"));
    drop(server);

    let mut renamed = command("keystead-homeserver");
    renamed.current_dir(&folder).args([
        "--acme",
        &pebble.directory,
        "--data-dir=data",
        "--listen=127.0.0.1:0",
    ]);
    let server = Process::spawn(renamed.arg("--public-url=https://other.localhost"));
    let health = Http::new(after(&server, "admin   ").parse().unwrap()).get("/health").expect(503).await;
    assert!(health.text().contains("not for other.localhost"));
    fs::write(own.join("account.json"), "{").unwrap();
    assert!(
        Process::spawn(renamed.arg("--check-config")).wait().failed().contains("account.json is damaged")
    );
}

/// The fixture's certificate lasts a century, so the authority that it names is never asked.
#[tokio::test]
async fn an_account_and_a_certificate_that_a_release_saved_still_serve() {
    let folder = TempDir::new().unwrap();
    copy_files(&fixture("acme-1/data"), folder.path());
    let mut command = command("keystead-homeserver");
    command.args(["--acme", facts("acme-1")["directory"].as_str().unwrap(), "--listen=127.0.0.1:0"]);
    let server = Process::spawn(
        command.args(["--public-url=https://home.localhost", "--data-dir"]).arg(folder.path()),
    );
    let admin = Http::new(after(&server, "admin   ").parse().unwrap());
    assert_eq!(admin.get("/health").expect(200).await.text(), "ok\n");
}

#[tokio::test]
#[ignore = "run it once for a release that changes a format, and rename what it writes"]
async fn write_new_fixtures() {
    let (folder, port, place) = (TempDir::new().unwrap(), free_port(), fixture("new-acme"));
    let pebble = Pebble::start(port, 36_500 * 86_400).await.unwrap();
    let (_server, saved) = (pebble.homeserver(folder.path(), port), folder.path().join("data/acme"));
    eventually(async || files(&saved).into_iter().find(|file| file.ends_with("certificate.pem"))).await;
    copy_files(&saved, &place.join("data/acme"));
    fs::write(place.join("facts.json"), format!("{:#}\n", json!({ "directory": pebble.directory }))).unwrap();
}

#[tokio::test]
async fn a_failed_order_says_what_to_check() {
    let (folder, port) = (TempDir::new().unwrap(), free_port());
    let Some(mut pebble) = Pebble::start(free_port(), 3600).await else { return };
    let mut server = pebble.homeserver(folder.path(), port);
    let failure = server.line_with("will try again in 15 s");
    assert!(
        failure.contains("DNS of home.localhost and auth.localhost") && failure.contains("Failed to connect"),
        "{failure}"
    );
    Http::new(after(&server, "admin   ").parse().unwrap())
        .get("/health")
        .refused(503, "no_certificate")
        .await;

    pebble.process.kill();
    server.kill();
    pebble.homeserver(folder.path(), port).line_with("check that this machine reaches the authority");
}
