//! What a server asks of the operating system when it starts.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpSocket};
use tokio_util::sync::CancellationToken;

/// Room for a crowd that reconnects at once. The kernel lowers it to its own maximum.
const BACKLOG: u32 = 16_384;

/// Opens a listening socket. The error names the address.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // On Windows this option would let another process take over the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")))
}

/// Returns a token that SIGTERM or SIGINT cancels. The handlers are in place when it returns.
pub fn shutdown_on_signal() -> io::Result<CancellationToken> {
    #[cfg(unix)]
    let signals = {
        use tokio::signal::unix::{SignalKind, signal};
        [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]
    };
    #[cfg(windows)]
    let signals = [tokio::signal::windows::ctrl_c()?];

    let shutdown = CancellationToken::new();
    for mut signal in signals {
        let shutdown = shutdown.clone();
        tokio::spawn(async move {
            signal.recv().await;
            shutdown.cancel();
        });
    }
    Ok(shutdown)
}

/// Raises the open-files limit, and returns how many of the wanted connections fit under it.
pub(crate) fn room_for_connections(wanted: usize) -> usize {
    let Ok(files) = rlimit::increase_nofile_limit(u64::MAX) else { return wanted };
    // The rest is for stores, uploads and the admin listener.
    let room = usize::try_from(files - files / 8).unwrap_or(usize::MAX);
    if room < wanted {
        tracing::info!(files, connections = room, "the open-files limit lowers --max-connections");
    }
    room.min(wanted)
}
