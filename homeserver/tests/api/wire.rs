//! Plain HTTP, with no SDK in between.

use std::time::Duration;

use keystead_protocol::ServerUrl;
use reqwest::{Method, RequestBuilder, header::HeaderMap};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

/// Only reached when a test is about to fail.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(crate) struct Http {
    pub(crate) url: ServerUrl,
    client: reqwest::Client,
    pub(crate) bearer: Option<String>,
    headers: HeaderMap,
    pub(crate) query: Vec<(&'static str, String)>,
}

impl Http {
    pub(crate) fn new(url: ServerUrl) -> Self {
        let client =
            reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE).build().unwrap();
        Self { url, client, bearer: None, headers: HeaderMap::new(), query: Vec::new() }
    }

    pub(crate) fn with_bearer(&self, bearer: &str) -> Self {
        Self { bearer: Some(bearer.to_owned()), ..self.clone() }
    }

    pub(crate) fn always_header(&self, name: &'static str, value: &str) -> Self {
        let mut http = self.clone();
        http.headers.insert(name, value.parse().unwrap());
        http
    }

    pub(crate) fn always_query(&self, name: &'static str, value: &str) -> Self {
        Self { query: vec![(name, value.to_owned())], ..self.clone() }
    }

    pub(crate) fn call(&self, method: &str, target: &str) -> Call {
        let request = self
            .client
            .request(Method::from_bytes(method.as_bytes()).unwrap(), format!("{}{target}", self.url));
        Call(
            self.bearer
                .iter()
                .fold(request, RequestBuilder::bearer_auth)
                .headers(self.headers.clone())
                .query(&self.query),
        )
    }

    pub(crate) fn get(&self, target: &str) -> Call {
        self.call("GET", target)
    }

    pub(crate) fn delete(&self, target: &str) -> Call {
        self.call("DELETE", target)
    }

    pub(crate) fn put(&self, target: &str, body: impl Into<reqwest::Body>) -> Call {
        self.call("PUT", target).body(body)
    }

    pub(crate) fn post(&self, target: &str, body: impl Serialize) -> Call {
        self.call("POST", target).json(body)
    }

    /// Sends a request's head as it is, and leaves the body to the test.
    pub(crate) async fn begin(&self, method: &str, target: &str, headers: &str) -> Raw {
        let mut socket =
            TcpStream::connect(self.url.as_url().socket_addrs(|| None).unwrap()[0]).await.unwrap();
        let bearer = self
            .bearer
            .as_ref()
            .map(|bearer| format!("Authorization: Bearer {bearer}\r\n"))
            .unwrap_or_default();
        let head = format!("{method} {target} HTTP/1.1\r\nHost: localhost\r\n{bearer}{headers}\r\n");
        socket.write_all(head.as_bytes()).await.unwrap();
        Raw(socket)
    }

    /// Starts an upload of `length` bytes, and returns once the server has begun to read its body.
    pub(crate) async fn begin_upload(&self, target: &str, length: usize) -> Raw {
        let mut raw =
            self.begin("PUT", target, &format!("Content-Length: {length}\r\nExpect: 100-continue\r\n")).await;
        assert_eq!(raw.status().await, 100);
        raw
    }
}

pub(crate) struct Raw(pub(crate) TcpStream);

impl Raw {
    pub(crate) async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    pub(crate) async fn status(&mut self) -> u16 {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            head.push(tokio::time::timeout(PATIENCE, self.0.read_u8()).await.unwrap().unwrap());
        }
        str::from_utf8(&head[9..12]).unwrap().parse().unwrap()
    }
}

#[must_use]
pub(crate) struct Call(RequestBuilder);

impl Call {
    pub(crate) fn header(self, name: &str, value: &str) -> Self {
        Self(self.0.header(name, value))
    }

    pub(crate) fn body(self, body: impl Into<reqwest::Body>) -> Self {
        Self(self.0.body(body))
    }

    pub(crate) fn json(self, body: impl Serialize) -> Self {
        Self(self.0.json(&body))
    }

    pub(crate) fn query(self, name: &str, value: impl Serialize) -> Self {
        Self(self.0.query(&[(name, value)]))
    }

    /// The response, with its body still to come.
    pub(crate) async fn open(self) -> reqwest::Response {
        self.0.send().await.unwrap()
    }

    pub(crate) async fn send(self) -> Answer {
        let response = self.open().await;
        Answer {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.bytes().await.unwrap().into(),
        }
    }

    pub(crate) async fn expect(self, status: u16) -> Answer {
        let answer = self.send().await;
        assert_eq!(answer.status, status, "{}", answer.text());
        answer
    }

    pub(crate) async fn read<T: DeserializeOwned>(self) -> T {
        let answer = self.send().await;
        assert!(answer.status < 300, "{}", answer.text());
        answer.json()
    }

    /// Expects a problem document, and returns it.
    pub(crate) async fn refused(self, status: u16, code: &str) -> Value {
        let answer = self.expect(status).await;
        assert_eq!(
            (answer.header("content-type"), answer.outcome().as_str()),
            ("application/problem+json", code),
            "{}",
            answer.text()
        );
        answer.json()
    }

    pub(crate) async fn events(self) -> Events {
        let response = self.open().await;
        assert_eq!(
            (response.status().as_u16(), response.headers()["content-type"].to_str().unwrap()),
            (200, "text/event-stream")
        );
        let mut events = Events { response, unread: String::new() };
        assert_eq!(events.next().await.unwrap().0, "ready");
        events
    }
}

pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Vec<u8>,
}

impl Answer {
    pub(crate) fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub(crate) fn json<T: DeserializeOwned>(&self) -> T {
        serde_json::from_slice(&self.body).unwrap_or_else(|fault| panic!("{fault}: {}", self.text()))
    }

    /// `ok`, or the problem's code.
    pub(crate) fn outcome(&self) -> String {
        if self.status < 300 {
            "ok".to_owned()
        } else {
            self.json::<Value>()["code"].as_str().unwrap().to_owned()
        }
    }
}

pub(crate) struct Events {
    response: reqwest::Response,
    unread: String,
}

impl Events {
    /// The next event's name and data, or `None` at the stream's end.
    pub(crate) async fn next(&mut self) -> Option<(String, Value)> {
        loop {
            while let Some((block, rest)) = self.unread.clone().split_once("\n\n") {
                self.unread = rest.to_owned();
                let field = |name| block.lines().find_map(|line| line.strip_prefix(name));
                if let Some(data) = field("data: ") {
                    return Some((
                        field("event: ").unwrap_or("message").to_owned(),
                        serde_json::from_str(data).unwrap(),
                    ));
                }
            }
            self.unread += str::from_utf8(&self.response.chunk().await.unwrap()?).unwrap();
        }
    }

    pub(crate) async fn path(&mut self) -> String {
        self.next().await.unwrap().1["path"].as_str().unwrap().to_owned()
    }

    pub(crate) async fn expect_cut_off(mut self) {
        let (name, data) = self.next().await.unwrap();
        assert_eq!((name.as_str(), data["code"].as_str()), ("problem", Some("invalid_session")));
        assert!(self.next().await.is_none());
    }
}
