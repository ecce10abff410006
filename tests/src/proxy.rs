//! A TCP proxy in front of a test server, which records what passes and breaks it on demand.
//!
//! It runs on threads of its own, so a test may block while traffic flows.

use std::{
    io::{Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use crate::PATIENCE;

/// What happens to a request in place of being served.
#[derive(Clone, Debug)]
pub enum Fault {
    /// The connection is closed, and the server never sees the request.
    DropRequest,
    /// The server handles the request, but the connection is closed in place of its reply.
    DropReply,
    /// The connection is closed once this many bytes of the reply have passed.
    CutReply(usize),
    /// The proxy itself answers with this status and body.
    Answer(u16, String),
}

/// The proxy. It stops when dropped.
#[derive(Debug)]
pub struct Proxy {
    address: SocketAddr,
    state: Shared,
}

#[derive(Clone, Debug, Default)]
struct Shared(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    /// The start of a request line, its fault, and how many more requests it strikes.
    rules: Vec<(String, Fault, usize)>,
    requests: Vec<String>,
    connections: Vec<TcpStream>,
    stopped: bool,
}

impl Proxy {
    /// A proxy for the loopback server at `upstream`, given as an address or an `http://` URL.
    pub fn to(upstream: &str) -> Self {
        let upstream: SocketAddr = upstream.trim_start_matches("http://").parse().expect("an address");
        assert!(upstream.ip().is_loopback(), "tests stay on loopback");
        let listener = TcpListener::bind("127.0.0.1:0").expect("a free port");
        let proxy = Self { address: listener.local_addr().expect("it is bound"), state: Shared::default() };
        let state = proxy.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !state.lock().stopped) {
                let state = state.clone();
                thread::spawn(move || relay(&client, upstream, &state).map(|()| close(&client)));
            }
        });
        proxy
    }

    /// Its base URL.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Applies `fault` to the next `times` requests whose first line starts with `start`, such as
    /// `POST /v1/sessions`. An empty `start` matches all.
    pub fn inject(&self, start: &str, fault: Fault, times: usize) {
        self.state.lock().rules.push((start.to_owned(), fault, times));
    }

    /// Cuts every connection, and drops every request until [`Self::heal`].
    pub fn go_down(&self) {
        self.inject("", Fault::DropRequest, usize::MAX);
        self.cut();
    }

    /// Withdraws all faults.
    pub fn heal(&self) {
        self.state.lock().rules.clear();
    }

    /// Cuts the connections that are open now.
    pub fn cut(&self) {
        self.state.lock().connections.drain(..).for_each(|connection| close(&connection));
    }

    /// How many requests so far had a first line that starts with `start`, faulted ones included.
    pub fn count(&self, start: &str) -> usize {
        self.state.lock().requests.iter().filter(|line| line.starts_with(start)).count()
    }

    /// Waits until [`Self::count`] reaches `count`.
    pub async fn seen(&self, start: &str, count: usize) {
        let deadline = Instant::now() + PATIENCE;
        while self.count(start) < count {
            assert!(Instant::now() < deadline, "fewer than {count} requests start with {start:?}");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.lock().stopped = true;
        self.cut();
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.address);
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("no holder panics")
    }

    /// Records the request that `bytes` begin, if they begin one, and picks its fault. Our clients do not
    /// pipeline, so a request always starts a read.
    fn inspect(&self, bytes: &[u8]) -> Option<Fault> {
        let line = std::str::from_utf8(bytes.split(|byte| *byte == b'\r').next()?).ok()?;
        let line = line.strip_suffix("HTTP/1.1")?;
        let mut state = self.lock();
        state.requests.push(line.to_owned());
        let (_, fault, times) =
            state.rules.iter_mut().find(|rule| rule.2 > 0 && line.starts_with(&rule.0))?;
        *times -= 1;
        Some(fault.clone())
    }
}

fn relay(mut client: &TcpStream, upstream: SocketAddr, state: &Shared) -> std::io::Result<()> {
    let mut server = TcpStream::connect(upstream)?;
    let (mut from_server, mut to_client) = (server.try_clone()?, client.try_clone()?);
    [&server, client].into_iter().try_for_each(|socket| socket.set_nodelay(true))?;
    state.lock().connections.push(client.try_clone()?);
    let left_to_pass = &AtomicUsize::new(usize::MAX);
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut buffer = [0; 16 << 10];
            while let Ok(count @ 1..) = from_server.read(&mut buffer) {
                let passing = count.min(left_to_pass.load(Ordering::SeqCst));
                left_to_pass.fetch_sub(passing, Ordering::SeqCst);
                if to_client.write_all(&buffer[..passing]).is_err() || passing < count {
                    break;
                }
            }
            close(&to_client);
        });
        let mut buffer = [0; 16 << 10];
        let mut is_answered = false;
        while let Ok(count @ 1..) = client.read(&mut buffer) {
            match state.inspect(&buffer[..count]) {
                Some(Fault::DropRequest) => break,
                Some(Fault::DropReply) => left_to_pass.store(0, Ordering::SeqCst),
                Some(Fault::CutReply(bytes)) => left_to_pass.store(bytes, Ordering::SeqCst),
                Some(Fault::Answer(status, body)) => {
                    let head = format!("connection: close\r\ncontent-length: {}", body.len());
                    let _ =
                        client.write_all(format!("HTTP/1.1 {status} \r\n{head}\r\n\r\n{body}").as_bytes());
                    // Reading on until the client hangs up keeps a reset from overtaking the answer.
                    is_answered = true;
                }
                None => {}
            }
            if !is_answered && server.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        close(&server);
    });
    Ok(())
}

fn close(connection: &TcpStream) {
    let _ = connection.shutdown(Shutdown::Both);
}
