//! HTTP/2: each bound of a connection, on a stream.

use std::time::Duration;

use axum::http::{Request, Response};
use bytes::Bytes;
use h2::client::{Builder, ResponseFuture, SendRequest};
use h2::{Reason, RecvStream, SendStream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinHandle;

use crate::secure::Secure;
use crate::support::{Client, PATIENCE};

struct Streams {
    sender: SendRequest<Bytes>,
    pings: h2::PingPong,
    connection: JoinHandle<Result<(), h2::Error>>,
}

impl Streams {
    async fn open(server: &Secure) -> Self {
        Self::with(server, &Builder::new()).await
    }

    async fn with(server: &Secure, builder: &Builder) -> Self {
        let (sender, mut connection) = builder.handshake(server.connect("h2").await).await.unwrap();
        Self { sender, pings: connection.ping_pong().unwrap(), connection: tokio::spawn(connection) }
    }

    async fn begin(&self, line: &str, headers: &[(&str, &str)]) -> (ResponseFuture, SendStream<Bytes>) {
        let (method, path) = line.split_once(' ').unwrap();
        let request = Request::builder().method(method).uri(format!("https://localhost{path}"));
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        self.sender
            .clone()
            .ready()
            .await
            .unwrap()
            .send_request(request.body(()).unwrap(), method != "POST")
            .unwrap()
    }

    async fn ask(&self, line: &str, headers: &[(&str, &str)]) -> Result<Response<RecvStream>, h2::Error> {
        self.begin(line, headers).await.0.await
    }

    async fn status(&self, line: &str, headers: &[(&str, &str)]) -> u16 {
        self.ask(line, headers).await.unwrap().status().as_u16()
    }
}

async fn text(reply: Response<RecvStream>) -> Result<String, h2::Error> {
    let (mut body, mut text) = (reply.into_body(), String::new());
    while let Some(data) = tokio::time::timeout(PATIENCE, body.data()).await.unwrap().transpose()? {
        text += str::from_utf8(&data).unwrap();
    }
    Ok(text)
}

#[tokio::test]
async fn streams_count_as_connections_in_all_and_for_each_address() {
    for flags in ["--max-connections 3 --rate-limits off", "--max-connections-per-address 3"] {
        let server = Secure::start(flags);
        let (first, second) = (Streams::open(&server).await, Streams::open(&server).await);
        let held =
            [first.ask("GET /events", &[]).await.unwrap(), first.ask("GET /events", &[]).await.unwrap()];
        let _last = second.ask("GET /events", &[]).await.unwrap();
        assert_eq!(second.ask("GET /", &[]).await.unwrap_err().reason(), Some(Reason::REFUSED_STREAM));
        drop(held);
        server.until_metric("connections 2").await;
        assert_eq!(second.status("GET /", &[]).await, 200);
    }
}

#[tokio::test]
async fn a_streams_headers_and_body_are_bounded() {
    let server = Secure::start("--max-header-size 2KiB");
    let streams = Streams::open(&server).await;
    assert_eq!(streams.status("GET /", &[("a", &"x".repeat(1700))]).await, 200);
    assert_eq!(streams.status("GET /", &[("a", &"x".repeat(2100))]).await, 431);
    assert_eq!(streams.status("POST /count", &[("content-length", "65537")]).await, 413);
    let (reply, mut body) = streams.begin("POST /count", &[]).await;
    body.send_data(vec![0; 65_537].into(), false).unwrap();
    assert_eq!(reply.await.unwrap().status(), 413);

    // A body that is shorter than it said, or is given up, must not pass for a whole one.
    let (reply, mut body) = streams.begin("POST /count", &[("content-length", "9")]).await;
    body.send_data("short".into(), true).unwrap();
    assert!(reply.await.is_err());
    let (_reply, mut body) = streams.begin("POST /count", &[]).await;
    body.send_data("short".into(), false).unwrap();
    assert_eq!(streams.status("GET /", &[]).await, 200);
    body.send_reset(Reason::NO_ERROR);
    server.until_metric("connections 1").await;
    assert_eq!(streams.status("GET /", &[]).await, 200);
    server.until_metric("responses_total{class=\"2xx\"} 3").await;
}

#[tokio::test]
async fn a_stream_that_stalls_either_way_is_ended_alone() {
    let server = Secure::start("--stall-timeout 300ms");
    let streams = Streams::with(&server, Builder::new().initial_connection_window_size(1 << 20)).await;
    let events = streams.ask("GET /events", &[]).await.unwrap();
    assert_eq!(streams.status("POST /count", &[]).await, 408);
    let unread = streams.ask("GET /endless", &[]).await.unwrap();
    server.until_metric("connections_timed_out_total 1").await;
    assert!(text(unread).await.is_err());
    server.release.cancel();
    assert_eq!(text(events).await.unwrap(), "event");
}

#[tokio::test]
async fn a_reply_that_gets_no_window_keeps_its_place_until_it_times_out() {
    for (timeout, metric) in [("1h", "connections 5"), ("200ms", "connections_timed_out_total 5")] {
        let server = Secure::start(&format!("--stall-timeout {timeout}"));
        let (streams, mut replies) =
            (Streams::with(&server, Builder::new().initial_window_size(0)).await, Vec::new());
        for _ in 0..5 {
            replies.push(streams.ask("GET /", &[]).await.unwrap());
        }
        server.until_metric(metric).await;
    }
}

#[tokio::test]
async fn each_stream_counts_against_the_rate_even_if_it_is_reset() {
    let server = Secure::start("--address-rate 3/1h");
    let streams = Streams::open(&server).await;
    for count in 1..=3 {
        let (_reply, mut stream) = streams.begin("GET /wait", &[]).await;
        server.until_metric(&format!("requests_total {count}")).await;
        stream.send_reset(Reason::CANCEL);
    }
    let refusal = streams.ask("HEAD /", &[]).await.unwrap();
    assert_eq!((refusal.status().as_u16(), text(refusal).await.unwrap()), (429, String::new()));
    server.until_metric("connections 1").await;
}

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// A frame as RFC 9113 section 4.1 lays it out.
fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Sends `frames` after the preface, and returns all that comes until the server closes the connection.
async fn until_closed(server: &Secure, frames: Vec<u8>) -> Vec<u8> {
    let (mut socket, mut received) = (server.connect("h2").await, Vec::new());
    socket.write_all(&[PREFACE, &frame(4, 0, 0, &[])[..], &frames].concat()).await.ok();
    tokio::time::timeout(PATIENCE, socket.read_to_end(&mut received)).await.expect("still open").ok();
    received
}

#[tokio::test]
async fn frames_that_wait_for_a_slow_route_are_copied_out_of_the_connections_buffers() {
    let server = Secure::start("");
    let streams = Streams::open(&server).await;
    let (reply, mut body) = streams.begin("POST /pieces", &[]).await;
    for number in 1..=100 {
        body.send_data(vec![b'x'; 300].into(), number == 100).unwrap();
    }
    // Streams take turns, so by its end these requests have come after the last frame.
    for _ in 0..100 {
        assert_eq!(streams.status("GET /", &[]).await, 200);
    }
    server.release.cancel();
    assert_eq!(text(reply.await.unwrap()).await.unwrap(), "1");
}

/// Sends until the server's windows have stayed shut over many other requests. Gives the whole MiB that went.
async fn fill(streams: &Streams, line: &str) -> (usize, SendStream<Bytes>) {
    let ((_reply, mut body), mut sent, mut quiet) = (streams.begin(line, &[]).await, 0, 0);
    while quiet < 100 {
        body.reserve_capacity(1 << 20);
        let room = body.capacity();
        if room > 0 {
            body.send_data(vec![0; room].into(), false).unwrap();
        }
        (sent, quiet) = (sent + room, if room > 0 { 0 } else { quiet + 1 });
        assert_eq!(streams.status("GET /", &[]).await, 200);
    }
    (sent >> 20, body)
}

#[tokio::test]
async fn only_as_many_connections_get_a_wide_window_as_the_upload_buffer_has_room_for() {
    let server = Secure::start("--upload-buffer 31MiB");
    let (first, second) = (Streams::open(&server).await, Streams::open(&server).await);
    // A body that no route wants earns none.
    let unread = fill(&second, "POST /hold").await;
    let (wide, narrow) = (fill(&first, "POST /tire").await, fill(&second, "POST /tire").await);
    assert!(matches!((unread.0, wide.0, narrow.0), (1, 8 | 9, 1 | 2)), "{:?}", (unread.0, wide.0, narrow.0));

    let (reply, mut small) = first.begin("POST /count", &[]).await;
    small.send_data("abc".into(), true).unwrap();
    assert_eq!(text(reply.await.unwrap()).await.unwrap(), "3");
    let more = [fill(&first, "POST /hold").await, fill(&first, "POST /hold").await];
    assert!(wide.0 + more[0].0 + more[1].0 <= 17, "{} {}", more[0].0, more[1].0);

    first.connection.abort();
    server.until_metric("connections 2").await;
    assert_eq!(fill(&second, "POST /hold").await.0, 8);
}

#[tokio::test]
async fn a_flood_of_resets_or_of_tiny_frames_loses_its_connection() {
    const ENHANCE_YOUR_CALM: [u8; 4] = [0, 0, 0, 11];
    // GET, https and / from the static table.
    const GET: [u8; 3] = [0x82, 0x87, 0x84];
    let server = Secure::start("--header-timeout 1h --idle-timeout 1h");
    let reset = |n: u32| [frame(1, 5, 2 * n + 1, &GET), frame(3, 0, 2 * n + 1, &[0, 0, 0, 8])].concat();
    let endless = [frame(1, 0, 1, &GET), frame(9, 0, 1, &[]).repeat(1000)].concat();
    let crumbs = [request(1, 4, "POST", "/hold", None), frame(0, 0, 1, b"x").repeat(20_000)].concat();
    for frames in [(0..1000).flat_map(reset).collect(), endless, crumbs] {
        assert!(until_closed(&server, frames).await.windows(4).any(|bytes| bytes == ENHANCE_YOUR_CALM));
    }
}

/// A request whose method and headers are literals, for `https://localhost/PATH`.
fn request(stream: u32, flags: u8, method: &str, path: &str, header: Option<(&str, &str)>) -> Vec<u8> {
    // RFC 7541 section 5.1, for lengths below 16,511.
    let text = |text: &str| match text.len() {
        length @ ..127 => [&[length as u8], text.as_bytes()].concat(),
        length => [&[127, (length - 127) as u8 | 128, ((length - 127) >> 7) as u8], text.as_bytes()].concat(),
    };
    let fields = [(":method", method), (":scheme", "https"), (":path", path)].into_iter().chain(header);
    frame(
        1,
        flags,
        stream,
        &fields.flat_map(|(name, value)| [vec![0], text(name), text(value)].concat()).collect::<Vec<_>>(),
    )
}

#[tokio::test]
async fn replies_with_no_body_keep_their_places_while_the_client_reads_nothing() {
    let server = Secure::start("--max-connections 50");
    let (mut socket, echoed) = (server.connect("h2").await, "~".repeat(16_000));
    socket.write_all(&[PREFACE, &frame(4, 0, 0, &[])].concat()).await.unwrap();
    for stream in (1..).step_by(2) {
        let preflight = request(stream, 5, "OPTIONS", "/", Some(("access-control-request-method", &echoed)));
        socket.write_all(&preflight).await.unwrap();
        tokio::task::yield_now().await;
        if server.edge.metrics().contains("connections 50\n") {
            break;
        }
    }
    tokio::time::sleep(Duration::from_millis(50)).await;
    assert!(server.edge.metrics().contains("connections 50\n"));
}

#[tokio::test]
async fn a_slow_handshake_or_head_does_not_hold_a_connection() {
    let server = Secure::start("--header-timeout 1s --idle-timeout 1h");
    let mut slow = Client::connect(server.address).await;
    slow.write([22, 3, 1, 60, 0]).await;
    until_closed(&server, frame(1, 0, 1, &[0x82])).await;
    while slow.write([0]).await {
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    server.until_metric("connections_timed_out_total 2").await;
}

#[tokio::test]
async fn pings_do_not_keep_an_idle_connection_but_a_poll_does() {
    let server = Secure::start("--idle-timeout 1s");
    let (mut idle, busy) = (Streams::open(&server).await, Streams::open(&server).await);
    let (poll, _) = busy.begin("GET /wait", &[]).await;
    assert_eq!(idle.status("GET /", &[]).await, 200);
    let pinging = async {
        while idle.pings.ping(h2::Ping::opaque()).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(PATIENCE, pinging).await.unwrap();
    server.release.cancel();
    assert_eq!(poll.await.unwrap().status(), 200);
}

#[tokio::test]
async fn a_shutdown_lets_open_streams_finish() {
    let server = Secure::start("--shutdown-timeout 1h");
    let streams = Streams::open(&server).await;
    let (poll, events) =
        (streams.begin("GET /wait", &[]).await.0, streams.ask("GET /events", &[]).await.unwrap());
    // Enough work that the address must take turns.
    let (slow, mut body) = streams.begin("POST /costly", &[]).await;
    server.until_metric("requests_total 3").await;
    let silent = server.connect("h2").await;
    server.shutdown.cancel();
    server.release.cancel();
    assert_eq!((poll.await.unwrap().status().as_u16(), text(events).await.unwrap()), (200, "event".into()));
    body.send_data(Bytes::new(), true).unwrap();
    assert_eq!(slow.await.unwrap().status(), 200);
    tokio::time::timeout(PATIENCE, streams.connection).await.unwrap().unwrap().ok();
    drop(silent);
    tokio::time::timeout(PATIENCE, server.server.task).await.unwrap().unwrap();
}
