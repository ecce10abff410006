//! An HTTP client for the bucket that limits how long a request may stand still, not how long it may take.
//!
//! The S3 client's own read timeout will not do. It runs from the start of an upload to the answer, and in
//! a download it also counts the time that our own reader takes.

use std::{io, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use object_store::{
    ClientOptions, PutPayload,
    client::{
        HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse,
        HttpResponseBody, HttpService, ReqwestConnector,
    },
};
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until, timeout},
};

/// The step in which an upload's progress is seen.
const PIECE_BYTES: usize = 16 << 10;

/// What the socket has taken may still be on its way, unseen: as much as Linux's largest send buffer. A
/// store that answers other requests gets one more timeout for each [`UNSEEN_BYTES_PER_TIMEOUT`] of it.
const UNSEEN_BYTES: usize = 4 << 20;
const UNSEEN_BYTES_PER_TIMEOUT: usize = 512 << 10;

/// Makes clients that give up on a store which is silent for this long.
#[derive(Debug)]
pub(super) struct SilenceLimit(pub(super) Duration);

impl HttpConnector for SilenceLimit {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Client { inner: ReqwestConnector::default().connect(options)?, limit: self.0 }))
    }
}

#[derive(Debug)]
struct Client {
    inner: HttpClient,
    limit: Duration,
}

#[async_trait]
impl HttpService for Client {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let (probe, (progress, mut sent)) = (probe_beside(&request), watch::channel(0));
        let (head, body) = request.into_parts();
        let mut answer =
            Box::pin(self.inner.execute(HttpRequest::from_parts(head, counted(body, &progress).await?)));
        loop {
            let bytes = *sent.borrow_and_update();
            tokio::select! {
                biased;
                answer = &mut answer => return Ok(answer?.map(|body| limited(body, self.limit))),
                _ = sent.changed() => {}
                fault = self.give_up(&probe, bytes) => return Err(fault),
            }
        }
    }
}

impl Client {
    /// Ends once a request that has `sent` so much has stood still for too long. The S3 client retries a
    /// `Timeout`, which is worth it only if the store answers at all.
    async fn give_up(&self, probe: &HttpRequest, sent: usize) -> HttpError {
        let unseen = sent.min(UNSEEN_BYTES) as f64 / UNSEEN_BYTES_PER_TIMEOUT as f64;
        let deadline = Instant::now() + self.limit.mul_f64(1.0 + unseen);
        sleep(self.limit / 2).await;
        if timeout(self.limit / 2, self.inner.execute(probe.clone())).await.is_err() {
            return timed_out(HttpErrorKind::Unknown, "the store is silent");
        }
        sleep_until(deadline).await;
        timed_out(HttpErrorKind::Timeout, "the request stands still")
    }
}

/// An unsigned `GET /` to the same host. Even a refusal shows that the store is there.
fn probe_beside(request: &HttpRequest) -> HttpRequest {
    let (mut probe, mut address) =
        (HttpRequest::new(HttpRequestBody::empty()), request.uri().clone().into_parts());
    address.path_and_query = "/".parse().ok();
    *probe.uri_mut() = address.try_into().unwrap_or_else(|_| request.uri().clone());
    probe
}

/// Cuts an object's content into pieces that add their size to `sent` when the connection is done with them.
async fn counted(body: HttpRequestBody, sent: &watch::Sender<usize>) -> Result<HttpRequestBody, HttpError> {
    if body.as_bytes().is_some() {
        return Ok(body);
    }
    let whole = body.collect().await?.to_bytes();
    let piece = |bytes| Bytes::from_owner(Piece { bytes: whole.slice_ref(bytes), sent: sent.clone() });
    Ok(whole.chunks(PIECE_BYTES).map(piece).collect::<PutPayload>().into())
}

struct Piece {
    bytes: Bytes,
    sent: watch::Sender<usize>,
}

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.sent.send_modify(|sent| *sent += self.bytes.len());
    }
}

/// Fails when the reader has waited for `limit` for more of `body`.
fn limited(body: HttpResponseBody, limit: Duration) -> HttpResponseBody {
    HttpResponseBody::new(StreamBody::new(stream::try_unfold(body, move |mut body| async move {
        let frame = timeout(limit, body.frame()).await;
        let frame = frame.map_err(|_| timed_out(HttpErrorKind::Timeout, "the answer stands still"))?;
        Ok(frame.transpose()?.map(|frame| (frame, body)))
    })))
}

fn timed_out(kind: HttpErrorKind, message: &'static str) -> HttpError {
    HttpError::new(kind, io::Error::new(io::ErrorKind::TimedOut, message))
}

#[cfg(test)]
mod tests {
    use futures_util::StreamExt;
    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::TcpListener,
    };

    use super::*;

    const LIMIT: Duration = Duration::from_secs(2);

    /// Asks a server that gives its connections these `replies` in turn, and then says no more.
    async fn ask(replies: &'static [&str]) -> Result<HttpResponse, HttpError> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let mut request = HttpRequest::new(HttpRequestBody::empty());
        *request.uri_mut() = url.parse().unwrap();
        tokio::spawn(async move {
            let mut open = Vec::new();
            for reply in replies {
                let (mut connection, _) = listener.accept().await.unwrap();
                assert!(connection.read(&mut [0; 1024]).await.unwrap() > 0);
                connection.write_all(reply.as_bytes()).await.unwrap();
                open.push(connection);
            }
            std::future::pending::<()>().await;
        });
        // Naming it as the proxy too keeps the environment's proxy out.
        let options = ClientOptions::new().with_allow_http(true).with_proxy_url(url);
        SilenceLimit(LIMIT).connect(&options).unwrap().execute(request).await
    }

    #[tokio::test]
    async fn a_request_that_stands_still_is_retried_only_if_the_store_answers_another() {
        let (silent, alive) = tokio::join!(ask(&[]), ask(&["", "HTTP/1.1 403 \r\n\r\n"]));
        let kinds = [silent, alive].map(|outcome| outcome.unwrap_err().kind());
        assert_eq!(kinds, [HttpErrorKind::Unknown, HttpErrorKind::Timeout]);
    }

    #[tokio::test]
    async fn a_download_waits_for_its_reader_but_not_for_a_silent_store() {
        let answer = ask(&["HTTP/1.1 200 \r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n1\r\nb\r\n"]).await;
        let mut chunks = answer.unwrap().into_body().bytes_stream();
        assert_eq!(chunks.next().await.unwrap().unwrap(), "a");
        sleep(LIMIT).await;
        assert_eq!(chunks.next().await.unwrap().unwrap(), "b");
        assert_eq!(chunks.next().await.unwrap().unwrap_err().kind(), HttpErrorKind::Timeout);
    }
}
