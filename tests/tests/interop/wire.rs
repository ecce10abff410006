//! Pubky's routes over plain HTTP, on a homeserver whose clock the test moves.

use std::{
    ops::Deref,
    sync::atomic::{AtomicU64, Ordering},
    time::{Duration, SystemTime},
};

use keystead_homeserver::Config;
use keystead_protocol::{
    SecretKey,
    pubky::{GrantProof, GrantSessionReply, SignedGrant, Token},
};
use keystead_test_support::harness::Server;
pub(crate) use keystead_test_support::{
    harness::DAY,
    wire::{ok, problem, status, text},
};
use reqwest::{RequestBuilder, Response};

pub(crate) struct Wire {
    host: Server,
    tokens: AtomicU64,
}

impl Deref for Wire {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.host
    }
}

/// A Pubky grant and the key that proves it.
pub(crate) struct App {
    pub(crate) grant: SignedGrant,
    pub(crate) key: SecretKey,
}

impl Wire {
    pub(crate) async fn start() -> Self {
        Self::start_with(|_| {}).await
    }

    pub(crate) async fn start_with(adjust: impl FnOnce(&mut Config)) -> Self {
        Self { host: Server::with(adjust).await, tokens: AtomicU64::new(0) }
    }

    pub(crate) async fn restart(self) -> Self {
        Self { host: self.host.restart(|_| {}).await, ..self }
    }

    /// Whether the database, or any file in the data folder, holds `text`.
    pub(crate) fn has_stored(&self, text: &str) -> bool {
        let folder = &self.config.data_dir;
        let mut files =
            folder.read_dir().unwrap().filter_map(|file| std::fs::read(file.unwrap().path()).ok());
        files.any(|bytes| String::from_utf8_lossy(&bytes).contains(text))
            || keystead_tests::database_dump(folder).is_some_and(|rows| rows.contains(text))
    }

    /// `line` is like `GET /info`.
    pub(crate) fn request(&self, line: &str) -> RequestBuilder {
        let (method, path) = line.split_once(' ').unwrap();
        self.host.request(method, path)
    }

    /// A request on `user`'s file: `line` is like `PUT /pub/a`.
    pub(crate) fn storage(&self, user: &SecretKey, line: &str) -> RequestBuilder {
        self.request(&line.replacen(' ', &format!(" /storage/{}", user.public_key()), 1))
    }

    pub(crate) fn token(&self, user: &SecretKey, capabilities: &str) -> Vec<u8> {
        let at =
            SystemTime::from(self.now()) + Duration::from_micros(self.tokens.fetch_add(1, Ordering::Relaxed));
        Token::sign(user, &capabilities.parse().unwrap(), at).unwrap().to_bytes().to_vec()
    }

    pub(crate) async fn user(&self) -> SecretKey {
        let user = SecretKey::generate();
        let proof = GrantProof::for_signup(&user, self.server.public_key(), self.now()).unwrap();
        assert_eq!(status(self.request("POST /auth/grant/signup").json(&proof)).await, 204);
        user
    }

    pub(crate) fn app(&self, user: &SecretKey, capabilities: &str) -> App {
        let (key, capabilities) = (SecretKey::generate(), capabilities.parse().unwrap());
        App {
            grant: SignedGrant::sign(user, "app", key.public_key(), &capabilities, self.now(), DAY).unwrap(),
            key,
        }
    }

    /// A `POST` or `DELETE` of `/auth/grant/session` with a fresh proof.
    pub(crate) fn prove(&self, method: &str, app: &App) -> RequestBuilder {
        let proof = app.grant.prove(&app.key, self.server.public_key(), self.now()).unwrap();
        self.request(&format!("{method} /auth/grant/session")).json(&proof)
    }

    pub(crate) async fn bearer(&self, app: &App) -> String {
        let reply: GrantSessionReply = ok(self.prove("POST", app)).await.json().await.unwrap();
        reply.token.expose().to_owned()
    }

    /// A new user and a root bearer, with `files` written, each holding its own path.
    pub(crate) async fn user_with(&self, files: &[&str]) -> (SecretKey, String) {
        let user = self.user().await;
        let bearer = self.bearer(&self.app(&user, "/:rw")).await;
        for path in files {
            ok(self.storage(&user, &format!("PUT {path}")).bearer_auth(&bearer).body(path.to_string())).await;
        }
        (user, bearer)
    }
}

pub(crate) fn header<'a>(response: &'a Response, name: &str) -> &'a str {
    response.headers().get(name).map_or("", |value| value.to_str().unwrap())
}

/// The `name=value` of the cookie that a request is given.
pub(crate) async fn cookie(request: RequestBuilder) -> String {
    header(&ok(request).await, "set-cookie").split(';').next().unwrap().to_owned()
}
