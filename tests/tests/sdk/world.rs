//! A homeserver with one user, and proxies in front of it and of its relay.

use std::time::UNIX_EPOCH;

use keystead_homeserver::{Clock, Homeserver};
use keystead_sdk::{
    Capabilities, Client, Error, ErrorKind, SecretKey, Session, SignIn, SignInBuilder, Timestamp,
    protocol::{Inbox, Request},
    signer::{Answered, Authenticator, Manager},
};
use keystead_tests::{PATIENCE, Proxy, Server, homeserver_config};
use tempfile::TempDir;

pub(crate) const NOTES: &str = "/pub/notes/:rw,/priv/notes/:rw";

pub(crate) struct World<S = Server> {
    pub(crate) client: Client,
    pub(crate) user: Authenticator,
    pub(crate) root: SecretKey,
    /// The way to the homeserver, for the user and for apps.
    pub(crate) home: Proxy,
    pub(crate) relay: Proxy,
    pub(crate) server: S,
}

/// A homeserver inside the test, which shares a manual clock with the client.
pub(crate) struct Timed {
    pub(crate) clock: Clock,
    _server: Homeserver,
    _data: TempDir,
}

impl World {
    pub(crate) async fn new() -> Self {
        Self::with(&[]).await
    }

    pub(crate) async fn with(flags: &[&str]) -> Self {
        let server = Server::homeserver_with(flags);
        Self::around(Client::new(), &server.url(), server).await
    }
}

impl World<Timed> {
    pub(crate) async fn timed() -> Self {
        let (data, clock) = (TempDir::new().unwrap(), Clock::manual(now().as_secs()));
        let mut config = homeserver_config(data.path());
        config.clock = clock.clone();
        let server = Homeserver::start(config).await.unwrap();
        let url = server.url().to_string();
        Self::around(client_with(&clock), &url, Timed { clock, _server: server, _data: data }).await
    }

    pub(crate) fn advance(&self, seconds: u64) {
        self.server.clock.advance(std::time::Duration::from_secs(seconds));
    }
}

impl<S> World<S> {
    async fn around(client: Client, url: &str, server: S) -> Self {
        let (home, relay, root) = (Proxy::to(url), Proxy::to(url), SecretKey::generate());
        let user = sign_up(&client, &home.url(), root.clone()).await;
        Self { client, user, root, home, relay, server }
    }

    pub(crate) async fn another_user(&self) -> Authenticator {
        sign_up(&self.client, &self.home.url(), SecretKey::generate()).await
    }

    pub(crate) fn inbox(&self) -> String {
        format!("{}/inbox", self.relay.url())
    }

    pub(crate) fn ask(&self, capabilities: &str) -> SignInBuilder {
        self.client.sign_in(self.inbox(), "notes.example", capabilities)
    }

    pub(crate) fn start(&self) -> SignIn {
        self.ask(NOTES).start().unwrap()
    }

    pub(crate) async fn approve(&self, sign_in: &SignIn) -> Answered {
        self.user.review(sign_in.link()).await.unwrap().approve().await.unwrap()
    }

    pub(crate) async fn deny(&self, sign_in: &SignIn) -> Answered {
        self.user.review(sign_in.link()).await.unwrap().deny().await.unwrap()
    }

    pub(crate) async fn complete(&self, sign_in: SignIn) -> Session {
        self.approve(&sign_in).await;
        soon(sign_in.wait()).await.unwrap()
    }

    pub(crate) async fn session(&self) -> Session {
        self.complete(self.start()).await
    }

    pub(crate) async fn manager(&self) -> Manager {
        self.user.manage(Capabilities::root()).await.unwrap()
    }

    pub(crate) async fn revoke(&self, session: &Session) {
        self.manager().await.revoke(session.grant_id().unwrap()).await.unwrap();
    }

    /// How many grants the notes app holds.
    pub(crate) async fn grants(&self) -> usize {
        self.manager()
            .await
            .grants()
            .await
            .unwrap()
            .iter()
            .filter(|grant| grant.app == "notes.example")
            .count()
    }
}

async fn sign_up(client: &Client, url: &str, root: SecretKey) -> Authenticator {
    let mut user = Authenticator::new(client, root);
    user.sign_up(client.homeserver(url).await.unwrap(), None).await.unwrap();
    user
}

pub(crate) fn client_with(clock: &Clock) -> Client {
    let clock = clock.clone();
    Client::builder().clock(move || UNIX_EPOCH + clock.now()).build().unwrap()
}

pub(crate) fn now() -> Timestamp {
    std::time::SystemTime::now().into()
}

pub(crate) fn request(sign_in: &SignIn) -> Request {
    sign_in.link().parse().unwrap()
}

/// Posts to one of the sign-in's inboxes, as anyone who saw the QR can.
pub(crate) async fn post(sign_in: &SignIn, inbox: Inbox, message: Vec<u8>) {
    let call = http().post(request(sign_in).inbox_url(inbox)).header("if-none-match", "*");
    call.body(message).send().await.unwrap().error_for_status().unwrap();
}

pub(crate) fn http() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

/// Fails the test instead of hanging it.
pub(crate) async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.expect("it never finished")
}

/// Keeps `sign_in` going until `event` has happened, and asserts that it does not end meanwhile.
pub(crate) async fn pending_until(sign_in: &SignIn, event: impl Future<Output = ()>) {
    tokio::select! {
        ended = sign_in.wait() => panic!("it ended early: {ended:?}"),
        () = event => {}
    }
}

#[track_caller]
pub(crate) fn fails<T>(result: Result<T, Error>, kind: ErrorKind) -> Error {
    let Err(error) = result else { panic!("it succeeded, where {kind:?} was due") };
    assert_eq!(error.kind(), kind, "{error}");
    error
}
