use std::net::SocketAddr;
use std::time::Duration;

use axum::body::Body;
use axum::routing::{get, post};
use axum::{Extension, Router};
use futures_util::StreamExt;
use keystead_edge::{
    CancellationToken, ClientAddress, Clock, Edge, EdgeSettings, Listener, Tls, config, read_body,
};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

/// Only a hung test waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Parser)]
struct Flags {
    #[command(flatten)]
    edge: EdgeSettings,
}

pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    pub(crate) edge: Edge,
    pub(crate) clock: Clock,
    pub(crate) shutdown: CancellationToken,
    /// Lets `/wait`, `/pieces` and `/events` finish.
    pub(crate) release: CancellationToken,
    pub(crate) task: JoinHandle<()>,
}

pub(crate) fn routes(release: CancellationToken) -> Router {
    let (events, late) = (release.clone(), release.clone());
    let chunk = || Ok::<_, std::io::Error>(&[b'x'; 65_536][..]);
    Router::new()
        .route("/", get(async || ([("vary", "Cookie")], "hello")))
        .route("/who", get(async |Extension(client): Extension<ClientAddress>| client.ip().to_string()))
        .route(
            "/count",
            post(async |body: Body| read_body(body, 65_536).await.map(|body| body.len().to_string())),
        )
        .route("/hold", post(async |_unread: Body| std::future::pending::<()>().await))
        .route(
            "/tire",
            post(async |body: Body| {
                let (mut pieces, mut read) = (body.into_data_stream(), 0);
                while read <= 1 << 20 {
                    read += pieces.next().await.unwrap().unwrap().len();
                }
                std::future::pending::<()>().await;
            }),
        )
        .route(
            "/pieces",
            post(async move |body: Body| {
                late.cancelled().await;
                body.into_data_stream().count().await.to_string()
            }),
        )
        .route(
            "/costly",
            post(async |body: Body| {
                read_body(body, 1).await.map(|_| std::thread::sleep(Duration::from_millis(20)))
            }),
        )
        .route("/wait", get(move || release.cancelled_owned()))
        .route("/panic", get(async || -> () { panic!("a secret") }))
        .route(
            "/endless",
            get(move || async move { Body::from_stream(futures_util::stream::repeat_with(chunk)) }),
        )
        .route(
            "/events",
            get(move || async move {
                Body::from_stream(futures_util::stream::once(async move {
                    events.cancelled().await;
                    Ok::<_, std::io::Error>("event")
                }))
            }),
        )
}

pub(crate) fn listen() -> (tokio::net::TcpListener, SocketAddr) {
    let listener = keystead_edge::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

impl Server {
    pub(crate) fn start(flags: &str) -> Self {
        Self::start_with(flags, |_| None)
    }

    pub(crate) fn start_with(flags: &str, tls: impl FnOnce(&Clock) -> Option<Tls>) -> Self {
        let flags: Flags =
            config::try_parse_from(["test"].into_iter().chain(flags.split_whitespace())).unwrap();
        let (clock, shutdown, release) =
            (Clock::manual(1_000), CancellationToken::new(), CancellationToken::new());
        let edge = Edge::new(flags.edge, clock.clone());
        let listener = Listener::bind(([127, 0, 0, 1], 0).into(), tls(&clock)).unwrap();
        let address = listener.address();
        let task = tokio::spawn(edge.serve_site(listener, routes(release.clone()), shutdown.clone()));
        Self { address, edge, clock, shutdown, release, task }
    }

    pub(crate) async fn send(&self, line: &str, headers: &[&str]) -> Client {
        let mut client = Client::connect(self.address).await;
        client.send(line, headers).await;
        client
    }

    pub(crate) async fn ask(&self, line: &str, headers: &[&str]) -> Reply {
        self.send(line, headers).await.reply().await
    }

    pub(crate) async fn until_metric(&self, line: &str) {
        let line = format!("keystead_http_{line}");
        let reached = async {
            while !self.edge.metrics().lines().any(|have| have == line) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        assert!(
            tokio::time::timeout(PATIENCE, reached).await.is_ok(),
            "no {line} in {}",
            self.edge.metrics()
        );
    }
}

pub(crate) struct Client(BufReader<TcpStream>);

impl Client {
    pub(crate) async fn connect(address: SocketAddr) -> Self {
        // Blocking, so that the server's timers cannot start before the test has written.
        let stream = std::net::TcpStream::connect(address).unwrap();
        stream.set_nonblocking(true).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(TcpStream::from_std(stream).unwrap()))
    }

    pub(crate) async fn write(&mut self, bytes: impl AsRef<[u8]>) -> bool {
        self.0.write_all(bytes.as_ref()).await.is_ok()
    }

    pub(crate) async fn send(&mut self, line: &str, headers: &[&str]) {
        let headers: String = headers.iter().flat_map(|header| [*header, "\r\n"]).collect();
        self.write(format!("{line} HTTP/1.1\r\nhost: test\r\n{headers}\r\n")).await;
    }

    pub(crate) async fn reply(&mut self) -> Reply {
        let mut reply = Reply { head: String::new(), body: String::new() };
        while !reply.head.ends_with("\r\n\r\n") {
            let read = tokio::time::timeout(PATIENCE, self.0.read_line(&mut reply.head)).await;
            assert_ne!(read.unwrap().unwrap(), 0, "closed without a reply");
        }
        let length = reply.header("content-length").parse().unwrap_or(0);
        (&mut self.0).take(length).read_to_string(&mut reply.body).await.unwrap();
        reply
    }

    /// All that comes until the server closes the connection.
    pub(crate) async fn rest(&mut self) -> String {
        let mut rest = String::new();
        tokio::time::timeout(PATIENCE, self.0.read_to_string(&mut rest)).await.expect("still open").ok();
        rest
    }
}

pub(crate) struct Reply {
    pub(crate) head: String,
    pub(crate) body: String,
}

impl Reply {
    pub(crate) fn status(&self) -> u16 {
        self.head[9..12].parse().unwrap()
    }

    pub(crate) fn header(&self, name: &str) -> String {
        let values = self.head.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        values.collect::<Vec<_>>().join(", ")
    }

    pub(crate) fn problem(&self) -> (u16, String) {
        let problem: serde_json::Value = serde_json::from_str(&self.body).unwrap();
        (self.status(), problem["code"].as_str().unwrap().to_owned())
    }
}
