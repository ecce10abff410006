//! How a subcommand reaches the admin routes: over the running server's listener, or in this process.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use axum::{
    Router,
    body::{Body, to_bytes},
    http::{Method, Request, header},
};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use keystead_protocol::{
    SecretKey, SecretText,
    api::{Page, Problem},
    random, text,
};
use keystead_rules::Store;
use keystead_store::{DataFolder, files::create_private_folder};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    net::TcpStream,
    time::{Instant, sleep, timeout_at},
};
use tower::ServiceExt;

use crate::{
    admin::{
        self,
        access::{self, Access},
    },
    backup,
    config::Config,
    http::App,
    wiring::{self, Intent},
};

/// How long to wait for a server that is starting or stopping, or for another command.
const PATIENCE: Duration = Duration::from_secs(30);

/// Far above a page of any list.
const MAX_REPLY: usize = 16 << 20;

pub(super) enum Connection {
    Remote(SendRequest<Body>, Access),
    Local(Router, Arc<App>, Option<DataFolder>),
}

impl Connection {
    /// Only with `create` does it set up a folder where there is none.
    pub(super) async fn open(config: Config, create: bool) -> Result<Self> {
        // Any number of processes may open a cluster's store, so a command needs no running node.
        if !config.cluster.is_off() {
            let intent = if create { Intent::SetUpIfNew } else { Intent::RefuseIfNew };
            let opened = wiring::cluster_store(&config, intent).await?;
            return Self::local(config, opened, None);
        }
        let path = &config.data_dir;
        // A node's folder holds nothing but the way to its listener.
        if !DataFolder::exists(path)?
            && let Ok(Ok(node)) = timeout_at(Instant::now() + PATIENCE, Self::to_server(path)).await
        {
            return Ok(node);
        }
        if create {
            create_private_folder(path)
                .with_context(|| format!("cannot create the data folder {}", path.display()))?;
        } else if !DataFolder::exists(path)? {
            bail!("{} is not a Keystead data folder; name the server's with --data-dir", path.display());
        }
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            if let Some(folder) = DataFolder::try_lock(path)? {
                let is_new = !DataFolder::exists(path)?;
                folder.prepare(config.verify_limit)?;
                if is_new {
                    eprintln!(
                        "WARNING: this invite is for a NEW server, which has never run. No other server takes \
                         it.\nIf you meant one that exists, delete the new folder and name that server's \
                         with --data-dir."
                    );
                }
                let opened = wiring::embedded_store(&config, &folder)?;
                return Self::local(config, opened, Some(folder));
            }
            if let Ok(Ok(remote)) = timeout_at(deadline, Self::to_server(path)).await {
                return Ok(remote);
            }
            sleep(Duration::from_millis(100)).await;
        }
        bail!(
            "the data folder {} is in use, but no server answers at the address in its {}",
            path.display(),
            access::FILE
        )
    }

    fn local(config: Config, (store, key): (Store, SecretKey), folder: Option<DataFolder>) -> Result<Self> {
        backup::refuse_unfinished(&store)?;
        let url = config.url(config.listen)?;
        let app = Arc::new(App::new(config, url, store, key, None));
        Ok(Self::Local(admin::router(&app), app, folder))
    }

    /// Connects to the listener that the folder names, and makes it prove itself on that same connection.
    pub(super) async fn to_server(folder: &Path) -> Result<Self> {
        let access = Access::read(folder).with_context(|| format!("cannot read its {}", access::FILE))?;
        let stream = TcpStream::connect(access.address).await?;
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let challenge = text::to_base64url(&random::<16>());
        let hello = Request::get(format!("{}?challenge={challenge}", access::HELLO))
            .header(header::HOST, access.address.to_string());
        let reply = sender.send_request(hello.body(Body::empty())?).await?;
        let proof = to_bytes(Body::new(reply.into_body()), 1024).await?;
        let is_ours = SecretText::new(String::from_utf8_lossy(&proof)) == access.proof(&challenge);
        ensure!(is_ours, "another program listens on {}", access.address);
        Ok(Self::Remote(sender, access))
    }

    /// Returns the body of a 2xx reply. A refusal becomes an error with the server's words.
    pub(super) async fn send(&mut self, method: Method, target: &str, body: Body) -> Result<Body> {
        let request = Request::builder().method(method).uri(target);
        let reply = match self {
            Self::Local(router, ..) => router.clone().oneshot(request.body(body)?).await?,
            Self::Remote(sender, access) => {
                let request = (request.header(header::HOST, access.address.to_string()))
                    .header(access::HEADER, access.secret.expose());
                let gone = "lost the connection to the server";
                sender.ready().await.context(gone)?;
                sender.send_request(request.body(body)?).await.context(gone)?.map(Body::new)
            }
        };
        let (status, body) = (reply.status(), reply.into_body());
        if status.is_success() {
            return Ok(body);
        }
        let problem = serde_json::from_slice::<Problem>(&to_bytes(body, MAX_REPLY).await?);
        Err(anyhow!(
            problem.ok().map_or_else(|| format!("the server answered {status}"), |problem| problem.detail)
        ))
    }

    pub(super) async fn call<T: DeserializeOwned>(
        &mut self,
        method: Method,
        target: &str,
        body: Option<&impl Serialize>,
    ) -> Result<T> {
        let body = body.map(serde_json::to_vec).transpose()?.map_or_else(Body::empty, Body::from);
        let reply = to_bytes(self.send(method, target, body).await?, MAX_REPLY).await?;
        serde_json::from_slice(&reply).context("the server's reply is not understood; is it of this version?")
    }

    /// Calls a route that takes no body.
    pub(super) async fn ask<T: DeserializeOwned>(&mut self, method: Method, target: &str) -> Result<T> {
        self.call(method, target, None::<&()>).await
    }

    /// Every item of a list.
    pub(super) async fn list<T: DeserializeOwned>(&mut self, target: &str) -> Result<Vec<T>> {
        let (mut items, mut next) = (Vec::new(), Some(String::new()));
        while let Some(cursor) = next {
            let page: Page<T> =
                self.ask(Method::GET, &format!("{target}?limit=1000&cursor={cursor}")).await?;
            items.extend(page.items);
            next = page.next;
        }
        Ok(items)
    }

    pub(super) async fn close(self) {
        if let Self::Local(_, app, _folder) = self {
            app.store.raw().close().await;
        }
    }
}
