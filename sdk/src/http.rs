//! Every request goes through here: guarded, bounded in size and time, and without its URL in any error.

use std::{
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use keystead_protocol::{
    Homeserver, PublicKey, ServerUrl, Timestamp,
    api::{self, ServerInfo},
};
pub(crate) use reqwest::Method;
use reqwest::header::{HeaderMap, HeaderValue};
use serde::{Serialize, de::DeserializeOwned};
use url::Url;

use crate::{
    Client, Error, ErrorKind, Result,
    discovery::key_host,
    error::{causes, root_cause},
    guard::Reach,
    pools::Reuse,
    retry::Patience,
};

/// How long an ordinary call may take, body included.
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// How long a body may fall silent. Event streams send a comment every 15 seconds.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// Room for a page of 1,000 entries with the longest paths.
pub(crate) const MAX_REPLY_BYTES: usize = 8 << 20;

const MAX_REFUSAL_BYTES: usize = 16 << 10;

/// A relay, homeserver or site, and how far its URL may lead.
#[derive(Clone, Debug)]
pub(crate) struct Server {
    client: Client,
    url: ServerUrl,
    reach: Reach,
    /// With the `Date` of the reply that brought it.
    info: Arc<OnceLock<(ServerInfo, Option<Timestamp>)>>,
}

impl Client {
    /// Asks the homeserver at `url` for its key.
    pub async fn homeserver(&self, url: impl fmt::Display) -> Result<Homeserver> {
        let server = self.server(&url.to_string().parse()?, Reach::Chosen);
        Ok(Homeserver { key: server.key().await?, url: server.url().clone() })
    }

    /// The server at `url`, to be contacted only within `reach`.
    pub(crate) fn server(&self, url: &ServerUrl, reach: Reach) -> Server {
        Server { client: self.clone(), url: url.clone(), reach, info: Arc::default() }
    }
}

impl Server {
    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    pub(crate) fn url(&self) -> &ServerUrl {
        &self.url
    }

    pub(crate) fn reach(&self) -> Reach {
        self.reach
    }

    /// A call to `path`, which starts with `/` and is already percent-encoded.
    pub(crate) fn call(&self, method: Method, path: &str) -> Call {
        Call::new(&self.client, self.reach, method, self.url.join(path))
    }

    /// `GET /info`, asked once. A Pubky homeserver from before that route has no features.
    pub(crate) async fn info(&self) -> Result<&ServerInfo> {
        if let Some((info, _)) = self.info.get() {
            return Ok(info);
        }
        // A relay would take `info` for the name of an inbox, and wait for a message.
        if let Some(base) = ["/inbox", "/link"].iter().find_map(|relay| self.url.as_str().strip_suffix(relay))
            && self.url.as_url().path() != "/"
        {
            let url = &self.url;
            return Err(Error::invalid_input(format!(
                "{url} is a relay's URL; its homeserver would be {base}"
            )));
        }
        let fetch = || async {
            let reply = self.call(Method::GET, "/info").send().await?;
            Ok((reply.date("date"), reply.json().await?))
        };
        let (date, info) = match Patience::BRIEF.run(fetch).await {
            Ok(told) => told,
            Err(error) if matches!(error.status(), Some(400 | 404)) => (None, ServerInfo::new(Vec::new())),
            Err(error) => return Err(error),
        };
        Ok(&self.info.get_or_init(|| (info, date)).0)
    }

    /// The time at which [`Self::info`] was answered, by the clock of the server or its proxy.
    pub(crate) fn info_date(&self) -> Option<Timestamp> {
        self.info.get()?.1
    }

    /// Whether it has Keystead's own routes, and not only Pubky's.
    pub(crate) async fn is_native(&self) -> Result<bool> {
        self.has_feature("keystead-v1").await
    }

    pub(crate) async fn has_feature(&self, name: &str) -> Result<bool> {
        Ok(self.info().await?.features.iter().any(|feature| feature == name))
    }

    /// The homeserver's key: its host name if that is one, else what it says of itself.
    pub(crate) async fn key(&self) -> Result<PublicKey> {
        match key_host(self.url.as_url()) {
            Some(key) => Ok(key),
            None => self.info().await?.public_key.ok_or_else(|| {
                Error::new(ErrorKind::Unsupported, format!("{} does not tell a homeserver key", self.url))
            }),
        }
    }
}

/// A request being put together.
pub(crate) struct Call {
    client: Client,
    reach: Reach,
    request: reqwest::Request,
    reuse: Reuse,
    fault: Option<Error>,
}

impl Call {
    pub(crate) fn new(client: &Client, reach: Reach, method: Method, url: Url) -> Self {
        let request = reqwest::Request::new(method, url);
        Self { client: client.clone(), reach, request, reuse: Reuse::Allowed, fault: None }
            .timeout(Some(CALL_TIMEOUT))
    }

    pub(crate) fn header(mut self, name: &'static str, value: &str) -> Self {
        match HeaderValue::from_str(value) {
            Ok(mut value) => {
                value.set_sensitive(matches!(name, "authorization" | "cookie"));
                self.request.headers_mut().insert(name, value);
            }
            Err(_) => {
                self.fault = Some(Error::invalid_input(format!("the {name} holds a control character")))
            }
        }
        self
    }

    pub(crate) fn query(mut self, name: &str, value: impl ToString) -> Self {
        self.request.url_mut().query_pairs_mut().append_pair(name, &value.to_string());
        self
    }

    /// Adds the parameter if it has a value.
    pub(crate) fn query_some(self, name: &str, value: Option<impl ToString>) -> Self {
        value.into_iter().fold(self, |call, value| call.query(name, value))
    }

    pub(crate) fn body(mut self, body: impl Into<reqwest::Body>) -> Self {
        *self.request.body_mut() = Some(body.into());
        self
    }

    pub(crate) fn json(mut self, body: &impl Serialize) -> Self {
        match serde_json::to_vec(body) {
            Ok(json) => return self.header("content-type", "application/json").body(json),
            Err(fault) => self.fault = Some(Error::invalid_input(fault)),
        }
        self
    }

    /// Limits the whole call. With none, the caller must bound the wait for the reply's head.
    pub(crate) fn timeout(mut self, timeout: Option<Duration>) -> Self {
        *self.request.timeout_mut() = timeout;
        self
    }

    /// Sends the call on a connection that carries no other.
    pub(crate) fn on_own_connection(self) -> Self {
        Self { reuse: Reuse::Never, ..self }
    }

    /// Marks a long poll or a stream of events.
    pub(crate) fn staying_open(self) -> Self {
        Self { reuse: Reuse::InTurn, ..self }
    }

    pub(crate) fn method(&self) -> &Method {
        self.request.method()
    }

    /// A copy to send again, unless the body is a stream.
    pub(crate) fn try_clone(&self) -> Option<Self> {
        let request = self.request.try_clone()?;
        Some(Self { client: self.client.clone(), request, fault: self.fault.clone(), ..*self })
    }

    /// Sends the call. Any status but 2xx is an error.
    pub(crate) async fn send(self) -> Result<Reply> {
        self.send_any().await?.accepted().await
    }

    /// Sends the call and returns the reply, whatever its status.
    pub(crate) async fn send_any(self) -> Result<Reply> {
        let Self { client, reach, mut request, reuse, fault } = self;
        fault.map_or(Ok(()), Err)?;
        let host = request.url().authority().rsplit('@').next().unwrap_or_default().to_owned();
        let pool = client.pool(request.url_mut(), reach, reuse).await?;
        match pool.execute(request).await {
            Ok(response) => Ok(Reply { host, response }),
            Err(fault) => Err(failure(&host, fault)),
        }
    }
}

/// A reply whose body has not been read.
pub(crate) struct Reply {
    host: String,
    response: reqwest::Response,
}

impl Reply {
    pub(crate) fn status(&self) -> u16 {
        self.response.status().as_u16()
    }

    pub(crate) fn headers(&self) -> &HeaderMap {
        self.response.headers()
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers().get(name)?.to_str().ok()
    }

    pub(crate) fn date(&self, name: &str) -> Option<Timestamp> {
        httpdate::parse_http_date(self.header(name)?).ok().map(Into::into)
    }

    /// The entity tag. A homeserver's are all strong, so a weak one is the work of a proxy.
    pub(crate) fn etag(&self) -> Option<String> {
        Some(self.header("etag")?.trim_start_matches("W/").to_owned())
    }

    /// This reply if its status is 2xx, else the refusal that it holds.
    pub(crate) async fn accepted(self) -> Result<Self> {
        if self.response.status().is_success() {
            return Ok(self);
        }
        let (host, status) = (self.host.clone(), self.status());
        let retry_after = self.header("retry-after").and_then(|seconds| seconds.parse().ok());
        let body = match self.header("location") {
            Some(_) if status < 400 => Bytes::from_static(b"a redirect, which is not followed"),
            _ => self.bytes(MAX_REFUSAL_BYTES).await.unwrap_or_default(),
        };
        Err(Error::refusal(&host, status, retry_after.map(Duration::from_secs), &body))
    }

    /// The next part of the body, or none at its end.
    pub(crate) async fn chunk(&mut self) -> Result<Option<Bytes>> {
        match tokio::time::timeout(IDLE_TIMEOUT, self.response.chunk()).await {
            Ok(chunk) => chunk.map_err(|fault| failure(&self.host, fault)),
            Err(_) => Err(silence(&self.host)),
        }
    }

    /// The whole body, if it is at most `limit` bytes.
    pub(crate) async fn bytes(mut self, limit: usize) -> Result<Bytes> {
        let mut body = Vec::new();
        let mut fits = self.response.content_length().is_none_or(|length| length <= limit as u64);
        while fits {
            let Some(chunk) = self.chunk().await? else { return Ok(body.into()) };
            body.extend_from_slice(&chunk);
            fits = body.len() <= limit;
        }
        Err(Error::invalid_reply(format!("the reply from {} is larger than {limit} bytes", self.host)))
    }

    pub(crate) async fn json<T: DeserializeOwned>(self) -> Result<T> {
        Ok(self.json_within(MAX_REPLY_BYTES).await?.0)
    }

    /// The body as JSON, and its size, if that is at most `limit` bytes.
    pub(crate) async fn json_within<T: DeserializeOwned>(self, limit: usize) -> Result<(T, usize)> {
        let context = format!("unexpected reply from {}", self.host);
        let body = self.bytes(limit).await?;
        let value = api::from_json(&body)
            .map_err(|fault| Error::from(fault).explained(ErrorKind::InvalidReply, context))?;
        Ok((value, body.len()))
    }
}

pub(crate) fn silence(host: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Unavailable, format!("{host} did not answer in time"))
}

/// Names the host and the cause, but not the URL: an inbox id or a share link is a secret.
fn failure(host: &str, fault: reqwest::Error) -> Error {
    let fault = fault.without_url();
    if let Some(ours) = causes(&fault).find_map(|cause| cause.downcast_ref::<Error>()) {
        return ours.clone();
    }
    if fault.is_timeout() {
        return silence(host);
    }
    let what = if fault.is_connect() { "could not reach" } else { "lost the connection to" };
    Error::new(ErrorKind::Unavailable, format!("{what} {host}: {}", root_cause(&fault)))
}
