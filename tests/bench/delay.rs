//! A TCP proxy that holds everything back for a while in each direction, as a distant server would.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;

/// It has threads of its own, as Tokio's timers are too coarse. They end with the benchmark.
pub(crate) struct Delay {
    pub(crate) port: u16,
    micros: Arc<AtomicU64>,
}

impl Delay {
    /// In front of `upstream` on loopback, with no delay yet.
    pub(crate) fn before(upstream: u16) -> Result<Self> {
        let (listener, micros) = (TcpListener::bind("127.0.0.1:0")?, Arc::new(AtomicU64::new(0)));
        let delay = Self { port: listener.local_addr()?.port(), micros: micros.clone() };
        let join = move |client: TcpStream| -> std::io::Result<()> {
            let server = TcpStream::connect(("127.0.0.1", upstream))?;
            carry(client.try_clone()?, server.try_clone()?, micros.clone())?;
            carry(server, client, micros.clone())
        };
        thread::spawn(move || listener.incoming().flatten().for_each(|client| drop(join(client))));
        Ok(delay)
    }

    pub(crate) fn set(&self, each_way: Duration) {
        self.micros.store(each_way.as_micros() as u64, Ordering::Relaxed);
    }
}

/// One thread reads on while the other waits, so that the delay does not limit the bandwidth.
fn carry(mut from: TcpStream, mut to: TcpStream, micros: Arc<AtomicU64>) -> std::io::Result<()> {
    to.set_nodelay(true)?;
    let (sender, held) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || {
        let mut buffer = vec![0; 256 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let due = Instant::now() + Duration::from_micros(micros.load(Ordering::Relaxed));
            sender.send((due, buffer[..count].to_vec())).ok();
        }
    });
    thread::spawn(move || {
        let pass_on = |(due, bytes): (Instant, Vec<u8>)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes)
        };
        held.into_iter().try_for_each(pass_on).ok();
        to.shutdown(Shutdown::Both).ok();
    });
    Ok(())
}
