//! `admin.json`, which says where the admin listener is and holds its secret.
//!
//! The address outlives the server, and any local process may take the port next. So a subcommand sends
//! the secret only over a connection whose other end has first proved that it knows it.

use std::{fs, net::SocketAddr, path::Path, sync::Arc};

use axum::{
    Router,
    extract::Request,
    http::{StatusCode, Uri},
    middleware::{self, Next},
    response::IntoResponse,
    routing::get,
};
use keystead_edge::Problem;
use keystead_protocol::{Secret, SecretText, text};
use keystead_store::files::write_atomically;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::http::extract::Query;

pub(crate) const FILE: &str = "admin.json";
pub(crate) const HEADER: &str = "x-admin-password";
pub(crate) const HELLO: &str = "/v1/hello";

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(crate) struct Access {
    format: u32,
    pub(crate) address: SocketAddr,
    pub(crate) secret: SecretText,
    /// Tells the data folder from a copy of it, which holds the same file.
    #[serde(skip)]
    folder: [u64; 2],
}

impl Access {
    pub(crate) fn read(folder: &Path) -> Option<Self> {
        let json = Zeroizing::new(fs::read_to_string(folder.join(FILE)).ok()?);
        let access: Self = serde_json::from_str(text::trim(&json)).ok()?;
        let is_sound = access.format == FORMAT
            && access.address.ip().is_loopback()
            && access.secret.expose().parse::<Secret>().is_ok();
        is_sound.then(|| Self { folder: identity(folder), ..access })
    }

    /// Writes the file. The secret of an earlier start is kept, for scripts that hold it.
    pub(super) fn publish(folder: &Path, address: SocketAddr) -> Self {
        let secret = Self::read(folder).map_or_else(|| Secret::generate().to_text(), |old| old.secret);
        let access = Self { format: FORMAT, address, secret, folder: identity(folder) };
        let write = || {
            let json = Zeroizing::new(serde_json::to_string(&access)? + "\n");
            write_atomically(&folder.join(FILE), json.as_bytes())
        };
        // On a full disk the server should still start, and serve reads.
        if let Err(fault) = write() {
            tracing::error!(%fault, "cannot write {FILE}, so subcommands may not reach this server");
        }
        access
    }

    /// What only this listener can answer to `challenge`. The address in it keeps another from passing it on.
    pub(crate) fn proof(&self, challenge: &str) -> SecretText {
        let key = blake3::derive_key("keystead admin listener proof v1", self.secret.expose().as_bytes());
        let message = format!("{} {} {} {challenge}", self.address, self.folder[0], self.folder[1]);
        SecretText::new(text::to_base64url(blake3::keyed_hash(&key, message.as_bytes()).as_bytes()))
    }

    /// Puts `routes` behind the secret.
    pub(super) fn guard(self, routes: Router) -> Router {
        let access = Arc::new(self);
        let (secret, prover) = (access.secret.clone(), access);
        let hello = async move |uri: Uri| {
            prover.proof(&Query::of(&uri).text("challenge").unwrap_or_default()).expose().to_owned()
        };
        let admit = move |request: Request, next: Next| {
            let given = request.headers().get(HEADER).and_then(|value| value.to_str().ok());
            let is_operator = given.is_some_and(|given| SecretText::new(text::trim(given)) == secret);
            async move {
                if is_operator {
                    return next.run(request).await;
                }
                let detail = format!("send the secret from the data folder's {FILE} as X-Admin-Password");
                Problem::new(StatusCode::UNAUTHORIZED, "unauthenticated", detail).into_response()
            }
        };
        routes.layer(middleware::from_fn(admit)).route(HELLO, get(hello))
    }
}

fn identity(folder: &Path) -> [u64; 2] {
    #[cfg(unix)]
    if let Ok(folder) = fs::metadata(folder) {
        use std::os::unix::fs::MetadataExt;
        return [folder.dev(), folder.ino()];
    }
    [0, 0]
}
