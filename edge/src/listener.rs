//! A server's public ports.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpListener;

use crate::{Tls, bind};

/// The port for HTTP or HTTPS, and the one that redirects to it.
#[derive(Debug)]
pub struct Listener {
    pub(crate) main: TcpListener,
    pub(crate) tls: Option<Arc<Tls>>,
    pub(crate) redirect: Option<TcpListener>,
    address: SocketAddr,
}

impl Listener {
    /// Opens them. The error names the address.
    pub fn bind(address: SocketAddr, tls: Option<Tls>) -> io::Result<Self> {
        let main = bind(address)?;
        let redirect = tls.as_ref().and_then(|tls| tls.redirect_listen).map(bind).transpose()?;
        if let Some(redirect) = &redirect {
            tracing::info!("redirecting from http://{}", redirect.local_addr()?);
        }
        Ok(Self { address: main.local_addr()?, main, tls: tls.map(Arc::new), redirect })
    }

    /// The address of the main port.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}
