use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, SystemTime},
};

use axum::Router;
use keystead_protocol::{
    Answer, Assertion, DeviceCertificate, Homeserver, Inbox, PublicKey, Request, SecretKey, Signed,
    Timestamp, TypedCode, Verdict,
};
use keystead_sdk::Client;
use keystead_tests::{Authenticator, Server};
use tokio::net::TcpListener;

pub(crate) const HOUR: u64 = 3600;

pub(crate) fn http() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).build().unwrap()
}

pub(crate) fn now() -> Timestamp {
    SystemTime::now().into()
}

/// Serves `router` until the test ends, and returns its URL.
pub(crate) async fn serve(router: Router) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, router).into_future());
    url
}

/// A clock that stands still until it is moved.
#[derive(Clone)]
pub(crate) struct Time(Arc<AtomicU64>);

impl Time {
    pub(crate) fn new() -> Self {
        Self(Arc::new(now().as_secs().into()))
    }

    pub(crate) fn secs(&self) -> u64 {
        self.0.load(Ordering::SeqCst)
    }

    pub(crate) fn advance(&self, seconds: u64) {
        self.0.fetch_add(seconds, Ordering::SeqCst);
    }

    pub(crate) fn client(&self) -> Client {
        let time = self.clone();
        Client::builder().clock(move || Timestamp::from_secs(time.secs()).into()).build().unwrap()
    }
}

/// What `user` would sign in answer to `link`.
pub(crate) fn assertion(link: &str, user: PublicKey) -> Assertion {
    let request: Request = link.parse().unwrap();
    let (service, challenge) = (request.app.clone(), request.challenge.clone().unwrap());
    Assertion { issued_at: now(), user, service, challenge, request: request.hash(), device: None }
}

/// Posts `assertion` as the answer to `link`.
pub(crate) async fn post(link: &str, assertion: Signed<Assertion>, code: Option<TypedCode>) {
    let request: Request = link.parse().unwrap();
    let sealed = Answer { verdict: Verdict::Identified(assertion), code }.seal(&request).unwrap();
    let reply = http().post(request.inbox_url(Inbox::Answer)).body(sealed).send().await.unwrap();
    reply.error_for_status().unwrap();
}

/// Answers `link` with a root key, and returns the code to type.
pub(crate) async fn answer(link: &str, user: &SecretKey) -> String {
    let code = TypedCode::generate();
    post(link, Signed::new(assertion(link, user.public_key()), user), Some(code.clone())).await;
    code.expose().to_owned()
}

/// Answers `link` as a device of a new user, whose certificate names `homeserver` and lasts an hour.
pub(crate) async fn answer_as_device(link: &str, homeserver: Homeserver) {
    let (root, device) = (SecretKey::generate(), SecretKey::generate());
    let certificate = DeviceCertificate {
        user: root.public_key(),
        device: device.public_key(),
        name: "laptop".parse().unwrap(),
        homeserver,
        capabilities: Default::default(),
        manage: false,
        issued_at: now(),
        expires_at: now().plus(Duration::from_secs(HOUR)),
    };
    let body =
        Assertion { device: Some(Signed::new(certificate, &root)), ..assertion(link, root.public_key()) };
    post(link, Signed::new(body, &device), None).await;
}

/// The user's key, as `keystead whoami` tells it.
pub(crate) fn key_of(machine: &Authenticator) -> PublicKey {
    machine.run(&["whoami"]).ok().split_whitespace().find_map(|word| word.parse().ok()).unwrap()
}

/// A second machine of `root`'s user, and its device key.
pub(crate) fn device_of(root: &Authenticator, home: &Server) -> (Authenticator, String) {
    let device = Authenticator::empty();
    let mut join = device.spawn(&["device", "join", "--relay", &home.inbox_url(), "--name", "laptop"]);
    let link = join.line_with("keystead://");
    root.run(&["approve", &link, "--yes", "--device"]).ok();
    join.wait().ok();
    (device, link.parse::<Request>().unwrap().client_key.to_string())
}
