//! Plain HTTP, with no SDK in between.

use std::time::Duration;

use keystead_protocol::ServerUrl;
use reqwest::{Certificate, Client, Method, RequestBuilder, Response, header::HeaderMap, redirect::Policy};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};

use crate::tls;

/// How long anything is waited for. It ends a hung test, and is far beyond what a loaded machine needs.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// A client that uses no proxy and follows no redirect.
pub fn http() -> Client {
    Client::builder()
        .no_proxy()
        .tls_certs_only([Certificate::from_der(tls::CERTIFICATE.cert.der()).unwrap()])
        .redirect(Policy::none())
        .timeout(PATIENCE)
        .build()
        .unwrap()
}

#[derive(Clone)]
pub struct Http {
    pub url: ServerUrl,
    client: Client,
    pub bearer: Option<String>,
    headers: HeaderMap,
    pub query: Vec<(&'static str, String)>,
}

impl Http {
    pub fn new(url: ServerUrl) -> Self {
        Self { url, client: http(), bearer: None, headers: HeaderMap::new(), query: Vec::new() }
    }

    pub fn with_bearer(&self, bearer: &str) -> Self {
        Self { bearer: Some(bearer.to_owned()), ..self.clone() }
    }

    pub fn always_header(&self, name: &'static str, value: &str) -> Self {
        let mut http = self.clone();
        http.headers.insert(name, value.parse().unwrap());
        http
    }

    pub fn always_query(&self, name: &'static str, value: &str) -> Self {
        Self { query: vec![(name, value.to_owned())], ..self.clone() }
    }

    pub fn call(&self, method: &str, target: &str) -> Call {
        Call(self.request(method, target))
    }

    /// The same request, for [`status`] and the other functions that take a bare one.
    pub fn request(&self, method: &str, target: &str) -> RequestBuilder {
        let request = self
            .client
            .request(Method::from_bytes(method.as_bytes()).unwrap(), format!("{}{target}", self.url));
        self.bearer
            .iter()
            .fold(request, RequestBuilder::bearer_auth)
            .headers(self.headers.clone())
            .query(&self.query)
    }

    pub fn get(&self, target: &str) -> Call {
        self.call("GET", target)
    }

    pub fn delete(&self, target: &str) -> Call {
        self.call("DELETE", target)
    }

    pub fn put(&self, target: &str, body: impl Into<reqwest::Body>) -> Call {
        self.call("PUT", target).body(body)
    }

    pub fn post(&self, target: &str, body: impl Serialize) -> Call {
        self.call("POST", target).json(body)
    }

    /// Sends a request's head as it is, and leaves the body to the test.
    pub async fn begin(&self, method: &str, target: &str, headers: &str) -> Raw {
        let socket = TcpStream::connect(self.url.as_url().socket_addrs(|| None).unwrap()[0]).await.unwrap();
        let bearer = self
            .bearer
            .as_ref()
            .map(|bearer| format!("Authorization: Bearer {bearer}\r\n"))
            .unwrap_or_default();
        let mut socket: Box<dyn Socket> = match self.url.as_url().scheme() {
            "http" => Box::new(socket),
            // HTTP/2 has no transfer codings.
            _ if headers.contains("Transfer-Encoding") => Box::new(tls::connect(socket, "http/1.1").await),
            _ => return Raw(Box::new(tls::stream(socket, method, target, &(bearer + headers)).await)),
        };
        let head = format!("{method} {target} HTTP/1.1\r\nHost: localhost\r\n{bearer}{headers}\r\n");
        socket.write_all(head.as_bytes()).await.unwrap();
        Raw(socket)
    }

    /// Starts an upload of `length` bytes, and returns once the server has begun to read its body.
    pub async fn begin_upload(&self, target: &str, length: usize) -> Raw {
        let mut raw =
            self.begin("PUT", target, &format!("Content-Length: {length}\r\nExpect: 100-continue\r\n")).await;
        assert_eq!(raw.status().await, 100);
        raw
    }
}

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

pub struct Raw(pub Box<dyn Socket>);

impl Raw {
    pub async fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    pub async fn status(&mut self) -> u16 {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            head.push(tokio::time::timeout(PATIENCE, self.0.read_u8()).await.unwrap().unwrap());
        }
        str::from_utf8(&head[9..12]).unwrap().parse().unwrap()
    }
}

#[must_use]
pub struct Call(RequestBuilder);

impl Call {
    pub fn header(self, name: &str, value: &str) -> Self {
        Self(self.0.header(name, value))
    }

    pub fn body(self, body: impl Into<reqwest::Body>) -> Self {
        Self(self.0.body(body))
    }

    pub fn json(self, body: impl Serialize) -> Self {
        Self(self.0.json(&body))
    }

    pub fn query(self, name: &str, value: impl Serialize) -> Self {
        Self(self.0.query(&[(name, value)]))
    }

    /// The response, with its body still to come.
    pub async fn open(self) -> Response {
        self.0.send().await.unwrap()
    }

    pub async fn send(self) -> Answer {
        let response = self.open().await;
        Answer {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.bytes().await.unwrap().into(),
        }
    }

    pub async fn expect(self, status: u16) -> Answer {
        let answer = self.send().await;
        assert_eq!(answer.status, status, "{}", answer.text());
        answer
    }

    pub async fn read<T: DeserializeOwned>(self) -> T {
        let answer = self.send().await;
        assert!(answer.status < 300, "{}", answer.text());
        answer.json()
    }

    /// Expects a problem document, and returns it.
    pub async fn refused(self, status: u16, code: &str) -> Value {
        let answer = self.expect(status).await;
        assert_eq!(
            (answer.header("content-type"), answer.outcome().as_str()),
            ("application/problem+json", code),
            "{}",
            answer.text()
        );
        answer.json()
    }

    pub async fn events(self) -> Events {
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

pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json<T: DeserializeOwned>(&self) -> T {
        serde_json::from_slice(&self.body).unwrap_or_else(|fault| panic!("{fault}: {}", self.text()))
    }

    /// `ok`, or the problem's code.
    pub fn outcome(&self) -> String {
        if self.status < 300 {
            "ok".to_owned()
        } else {
            self.json::<Value>()["code"].as_str().unwrap().to_owned()
        }
    }
}

pub struct Events {
    response: Response,
    unread: String,
}

impl Events {
    /// The next event's name and data, or `None` at the stream's end.
    pub async fn next(&mut self) -> Option<(String, Value)> {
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

    pub async fn path(&mut self) -> String {
        self.next().await.unwrap().1["path"].as_str().unwrap().to_owned()
    }

    pub async fn expect_cut_off(mut self) {
        let (name, data) = self.next().await.unwrap();
        assert_eq!((name.as_str(), data["code"].as_str()), ("problem", Some("invalid_session")));
        assert!(self.next().await.is_none());
    }
}

pub async fn status(request: RequestBuilder) -> u16 {
    Call(request).open().await.status().as_u16()
}

/// `ok`, or the problem's code.
pub async fn outcome(request: RequestBuilder) -> String {
    Call(request).send().await.outcome()
}

/// The status and code of a refusal, like `401 replayed`.
pub async fn problem(request: RequestBuilder) -> String {
    let answer = Call(request).send().await;
    format!("{} {}", answer.status, answer.outcome())
}

/// A 2xx response, with its body still to come.
pub async fn ok(request: RequestBuilder) -> Response {
    let response = Call(request).open().await;
    assert!(response.status().is_success(), "{}", response.text().await.unwrap());
    response
}

/// The body of a 2xx response.
pub async fn text(request: RequestBuilder) -> String {
    ok(request).await.text().await.unwrap()
}

/// The body of a 2xx response, or none if the server failed or is gone. A refusal is a fault of the test's.
pub async fn attempt(request: RequestBuilder) -> Option<Vec<u8>> {
    let reply = request.send().await.ok()?;
    let (status, body) = (reply.status(), reply.bytes().await.ok()?);
    assert!(!status.is_client_error(), "{}", String::from_utf8_lossy(&body));
    status.is_success().then(|| body.into())
}
