use std::ops::Deref;
use std::time::Duration;

use keystead_edge::{CancellationToken, Clock, Edge, EdgeSettings, config};
use keystead_relay::{Relay, RelaySettings};
use reqwest::{Method, RequestBuilder};
use tempfile::TempDir;
use tokio::task::JoinHandle;

/// A status with the body or, for a problem, its code.
pub(crate) type Outcome = (u16, String);

pub(crate) fn is(status: u16, text: &str) -> Outcome {
    (status, text.to_owned())
}

pub(crate) async fn outcome(request: RequestBuilder) -> reqwest::Result<Outcome> {
    let response = request.send().await?;
    let (status, text) = (response.status(), response.text().await?);
    if status.is_success() {
        return Ok((status.as_u16(), text));
    }
    let problem: serde_json::Value = serde_json::from_str(&text).unwrap();
    Ok(is(status.as_u16(), problem["code"].as_str().unwrap()))
}

pub(crate) async fn until(mut reached: impl AsyncFnMut() -> bool) {
    let wait = async {
        while !reached().await {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.expect("it never happened");
}

#[derive(Clone)]
pub(crate) struct Client {
    http: reqwest::Client,
    pub(crate) url: String,
}

impl Client {
    pub(crate) fn new(url: &str) -> Self {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(Duration::from_secs(90));
        Self { http: http.build().unwrap(), url: url.to_owned() }
    }

    /// Builds a request from a line such as `GET /inbox/a`.
    pub(crate) fn request(&self, line: &str) -> RequestBuilder {
        let (method, path) = line.split_once(' ').unwrap();
        self.http.request(method.parse::<Method>().unwrap(), format!("{}{path}", self.url))
    }

    pub(crate) async fn ask(&self, line: &str) -> Outcome {
        outcome(self.request(line)).await.unwrap()
    }

    pub(crate) async fn post(&self, id: &str, body: &str) -> Outcome {
        outcome(self.request(&format!("POST /inbox/{id}")).body(body.to_owned())).await.unwrap()
    }

    pub(crate) async fn post_once(&self, id: &str, body: &str) -> Outcome {
        let request = self.request(&format!("POST /inbox/{id}")).header("if-none-match", "*");
        outcome(request.body(body.to_owned())).await.unwrap()
    }

    pub(crate) fn begin(&self, line: &str, body: &str) -> JoinHandle<Outcome> {
        let request = self.request(line).body(body.to_owned());
        tokio::spawn(async { outcome(request).await.unwrap() })
    }
}

#[derive(clap::Parser)]
struct Flags {
    #[command(flatten)]
    relay: RelaySettings,
    #[command(flatten)]
    edge: EdgeSettings,
}

/// A relay in this process, on a clock that the test moves.
pub(crate) struct Server {
    client: Client,
    pub(crate) relay: Relay,
    pub(crate) clock: Clock,
    pub(crate) folder: Option<TempDir>,
}

impl Server {
    /// One in memory, one on disk and, if the tests are given a Redis, one there. All must behave alike.
    pub(crate) async fn each(flags: &str) -> Vec<Self> {
        let local = [None, Some(TempDir::new().unwrap())]
            .map(|folder| Self::start(flags, folder, Clock::manual(1_000)));
        local.into_iter().chain(Self::on_redis(flags).await).collect()
    }

    #[cfg(not(feature = "cluster"))]
    async fn on_redis(_: &str) -> Option<Self> {
        None
    }

    #[cfg(feature = "cluster")]
    async fn on_redis(flags: &str) -> Option<Self> {
        let url = format!(
            "{}?prefix={}",
            std::env::var("KEYSTEAD_TEST_REDIS_URL").ok()?,
            getrandom::u64().unwrap()
        );
        let redis = keystead_edge::Redis::connect(&url.parse().unwrap()).await.unwrap();
        Some(Self::serve(flags, None, Clock::manual(1_000), |settings, clock, shutdown| {
            Relay::open_shared(settings, &redis, clock, shutdown)
        }))
    }

    pub(crate) fn start(flags: &str, folder: Option<TempDir>, clock: Clock) -> Self {
        let path = folder.as_ref().map(|folder| folder.path().to_owned());
        Self::serve(flags, folder, clock, |settings, clock, shutdown| {
            Relay::open(settings, path.as_deref(), clock, shutdown).unwrap()
        })
    }

    fn serve(
        flags: &str,
        folder: Option<TempDir>,
        clock: Clock,
        open: impl FnOnce(RelaySettings, Clock, CancellationToken) -> Relay,
    ) -> Self {
        let flags: Flags =
            config::try_parse_from(["test"].into_iter().chain(flags.split_whitespace())).unwrap();
        let shutdown = CancellationToken::new();
        let relay = open(flags.relay, clock.clone(), shutdown.clone());
        let listener = keystead_edge::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let client = Client::new(&format!("http://{}", listener.local_addr().unwrap()));
        let (edge, router) = (Edge::new(flags.edge, clock.clone()), relay.router());
        tokio::spawn(async move { edge.serve(listener, router, shutdown).await });
        Self { client, relay, clock, folder }
    }

    pub(crate) fn advance(&self, secs: u64) {
        self.clock.advance(Duration::from_secs(secs));
    }

    pub(crate) async fn until_gauge(&self, name: &str, value: usize) {
        until(async || self.relay.metrics().contains(&format!("\nkeystead_relay_{name} {value}\n"))).await;
    }
}

impl Deref for Server {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
