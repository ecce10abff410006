//! Republishing through relays that are stale, limited, slow or down.

use std::{
    collections::HashMap,
    time::{Duration, Instant, SystemTime},
};

use axum::{
    Router,
    body::Bytes,
    extract::{Path, RawQuery, State},
    http::{Method, StatusCode},
    response::{IntoResponse, Response},
    routing::any,
};
use keystead_protocol::{PublicKey, SecretKey, pubky::GrantProof};
use keystead_tests::{PATIENCE, Process, Proxy, Server, command};
use pkarr::{
    Keypair, SignedPacket,
    dns::{Name, rdata::SVCB},
};
use tokio::{net::TcpListener, sync::watch};

use crate::wire::ok;

const OFTEN: [&str; 2] = ["--republish-interval", "100ms"];

/// A pkarr relay. Its maps go from a key to a payload.
struct Relay {
    url: String,
    state: watch::Sender<Holdings>,
}

#[derive(Default)]
struct Holdings {
    cache: HashMap<String, Bytes>,
    dht: HashMap<String, Bytes>,
    /// The key of each look-up on the DHT, answered or not.
    asked: Vec<String>,
    published: Vec<(String, Bytes)>,
    is_down: bool,
    /// Look-ups wait once so many records have been published.
    holds_after: Option<usize>,
    /// How many more requests it takes before it answers 429, and with which `Retry-After`.
    allowance: Option<(usize, &'static str)>,
    refused_at: Vec<Instant>,
}

impl Relay {
    async fn start() -> Self {
        let (listener, state) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), watch::Sender::default());
        let url = format!("http://{}", listener.local_addr().unwrap());
        let router = Router::new().route("/{key}", any(answer)).with_state(state.clone());
        tokio::spawn(axum::serve(listener, router).into_future());
        Self { url, state }
    }

    fn set(&self, change: impl FnOnce(&mut Holdings)) {
        self.state.send_modify(change);
    }

    fn cache(&self, (key, payload): &(String, Bytes)) {
        self.set(|relay| drop(relay.cache.insert(key.clone(), payload.clone())));
    }

    fn forget(&self) {
        self.set(|relay| *relay = Holdings::default());
    }

    fn was_given(&self, record: &(String, Bytes)) -> bool {
        self.state.borrow().published.contains(record)
    }

    async fn until(&self, reached: impl FnMut(&Holdings) -> bool) {
        let mut state = self.state.subscribe();
        tokio::time::timeout(PATIENCE, state.wait_for(reached)).await.expect("it never happened").unwrap();
    }

    async fn is_given(&self, records: &[(String, Bytes)]) {
        self.until(|relay| records.iter().all(|record| relay.published.contains(record))).await;
    }

    /// Waits until a turn of `key` has begun and ended. A round and a catching-up may run side by side.
    async fn sees_a_turn_of(&self, key: &str) {
        let turns = |relay: &Holdings| relay.asked.iter().filter(|asked| *asked == key).count();
        let before = turns(&self.state.borrow());
        self.until(|relay| turns(relay) >= before + 4).await;
    }
}

async fn answer(
    State(state): State<watch::Sender<Holdings>>,
    method: Method,
    Path(key): Path<String>,
    RawQuery(query): RawQuery,
    body: Bytes,
) -> Response {
    let is_for_dht = query.as_deref() == Some("policy=NetworkOnly");
    state.send_modify(|relay| relay.asked.extend(is_for_dht.then(|| key.clone())));
    let is_held = |relay: &Holdings| relay.holds_after.is_some_and(|count| relay.published.len() >= count);
    drop(state.subscribe().wait_for(|relay| method == Method::PUT || !is_held(relay)).await);
    let mut response = StatusCode::NOT_FOUND.into_response();
    state.send_modify(|relay| {
        if let Some((left, retry_after)) = &mut relay.allowance {
            if *left == 0 {
                relay.refused_at.push(Instant::now());
                response = (StatusCode::TOO_MANY_REQUESTS, [("retry-after", *retry_after)]).into_response();
                return;
            }
            *left -= 1;
        }
        if relay.is_down {
            response = StatusCode::BAD_GATEWAY.into_response();
        } else if method == Method::PUT {
            relay.published.push((key.clone(), body.clone()));
            relay.cache.insert(key, body);
            response = StatusCode::NO_CONTENT.into_response();
        } else if let Some(payload) = if is_for_dht { &relay.dht } else { &relay.cache }.get(&key) {
            response = payload.clone().into_response();
        }
    });
    response
}

struct Home {
    server: Server,
    key: PublicKey,
    http: reqwest::Client,
}

impl Home {
    fn on(relays: &[&Relay], flags: &[&str]) -> Self {
        let urls = relays.iter().map(|relay| &*relay.url).collect::<Vec<_>>().join(",");
        let server = Server::homeserver_with(
            &[&["--discovery", &urls, "--pubky-listen", "127.0.0.1:0"], flags].concat(),
        );
        let key = server.process().line_with("public key").rsplit(' ').next().unwrap().parse().unwrap();
        let http = reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).build().unwrap();
        Self { server, key, http }
    }

    /// A new account, and its record, which is not published.
    async fn user(&self) -> (SecretKey, (String, Bytes)) {
        let user = SecretKey::generate();
        let proof = GrantProof::for_signup(&user, self.key, SystemTime::now().into()).unwrap();
        ok(self.http.post(format!("{}/auth/grant/signup", self.server.url())).json(&proof)).await;
        let record = record(&user, &self.key, 1);
        (user, record)
    }

    /// The records of `count` new accounts, of which the server knows nothing but the keys. It is left stopped.
    async fn stopped_with(&mut self, count: usize) -> Vec<(String, Bytes)> {
        let users = futures_util::future::join_all((0..count).map(|_| self.user())).await;
        self.server.kill();
        users.into_iter().map(|(_, record)| record).collect()
    }

    fn run(&self, arguments: &[&str]) -> String {
        let mut command = command("keystead-homeserver");
        Process::spawn(command.args(arguments).arg("--data-dir").arg(self.server.data_dir())).wait().ok()
    }
}

fn record(user: &SecretKey, homeserver: &PublicKey, time: u64) -> (String, Bytes) {
    let target = homeserver.to_string();
    let packet = SignedPacket::builder()
        .https(Name::new("_pubky").unwrap(), SVCB::new(0, Name::new(&target).unwrap()), 3600)
        .timestamp(time.into());
    let packet = packet.sign(&Keypair::from_secret_key(user.seed().expose())).unwrap();
    (user.public_key().to_string(), packet.to_relay_payload())
}

#[tokio::test(flavor = "multi_thread")]
async fn the_newest_record_wins_from_any_relay_or_cache_and_a_forged_one_does_not() {
    let (stale, current) = (Relay::start().await, Relay::start().await);
    let mut home = Home::on(&[&stale, &current], &[]);
    let users = [home.user().await, home.user().await, home.user().await];
    home.server.kill();
    let newest = users.each_ref().map(|(user, _)| record(user, &home.key, 2));
    let forged = |index: usize| (newest[index].0.clone(), record(&SecretKey::generate(), &home.key, 3).1);
    users.iter().for_each(|(_, old)| stale.cache(old));
    stale.set(|relay| relay.dht.extend([users[0].1.clone(), users[1].1.clone()]));
    current.set(|relay| {
        relay.cache.extend([newest[0].clone(), users[1].1.clone(), forged(2)]);
        relay.dht.extend([users[0].1.clone(), newest[1].clone(), newest[2].clone()]);
        relay.holds_after = Some(0);
    });
    stale.set(|relay| relay.asked.clear());
    home.server.restart();
    stale.until(|relay| relay.asked.len() >= users.len()).await;
    current.set(|relay| relay.holds_after = None);
    current.is_given(&newest).await;
    stale.is_given(&newest).await;
    assert!(!users.iter().any(|(_, old)| stale.was_given(old) || current.was_given(old)));
    assert!(!stale.was_given(&forged(2)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_user_who_has_moved_never_gets_the_old_record_back() {
    let (empty, current) = (Relay::start().await, Relay::start().await);
    let mut home = Home::on(&[&empty, &current], &OFTEN);
    let (user, old) = home.user().await;
    current.cache(&old);
    empty.is_given(std::slice::from_ref(&old)).await;

    // Only a relay that is down knows of the move.
    home.server.kill();
    empty.forget();
    current.cache(&record(&user, &SecretKey::generate().public_key(), 2));
    current.set(|relay| relay.is_down = true);
    home.server.restart();
    empty.sees_a_turn_of(&old.0).await;
    current.set(|relay| relay.is_down = false);
    empty.sees_a_turn_of(&old.0).await;
    assert!(!empty.was_given(&old));

    // Only the server's disk knows of it.
    home.server.kill();
    current.forget();
    current.cache(&old);
    home.server.restart();
    empty.sees_a_turn_of(&old.0).await;
    assert!(!empty.was_given(&old) && !current.was_given(&old));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_that_stays_down_is_given_up() {
    let (relay, down) = (Relay::start().await, Relay::start().await);
    down.set(|relay| relay.is_down = true);
    let proxy = Proxy::to(&down.url);
    proxy.go_down();
    let cut_off = Relay { url: proxy.url(), state: watch::Sender::default() };
    let home = Home::on(&[&relay, &down, &cut_off], &[OFTEN, ["--discovery-patience", "200ms"]].concat());
    let records = [home.user().await.1];
    relay.cache(&records[0]);
    relay.is_given(&records).await;
    for _ in 0..2 {
        relay.forget();
        relay.is_given(&records).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_users_record_is_stored_outlives_the_relay_and_leaves_with_the_account() {
    let relay = Relay::start().await;
    let mut home = Home::on(&[&relay], &[]);
    let (user, record) = home.user().await;
    // The first look comes too early, and the next round is an hour away.
    relay.until(|relay| relay.asked.contains(&record.0)).await;
    relay.cache(&record);
    let records = [record];
    relay.is_given(&records).await;

    home.server.kill();
    relay.forget();
    home.server.restart();
    relay.is_given(&records).await;

    let folder = tempfile::tempdir().unwrap();
    let is_backed_up = |name: &str| {
        let backup = folder.path().join(name);
        home.run(&["check"]);
        home.run(&["backup", backup.to_str().unwrap()]);
        std::fs::read(backup).unwrap().windows(records[0].1.len()).any(|bytes| bytes == records[0].1)
    };
    assert!(is_backed_up("before"));
    home.run(&["user", "delete", &user.public_key().to_string(), "--yes"]);
    assert!(!is_backed_up("after"));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_user_gets_a_turn_at_a_relay_with_a_rate_limit() {
    let relay = Relay::start().await;
    let mut home = Home::on(&[&relay], &[]);
    let records = home.stopped_with(40).await;
    records.iter().for_each(|record| relay.cache(record));
    relay.set(|relay| relay.allowance = Some((2, "0")));
    let state = relay.state.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            state.send_modify(|relay| relay.allowance = Some((2, "0")));
        }
    });
    home.server.restart();
    relay.is_given(&records).await;
    let refusals = relay.state.borrow().refused_at.len();
    assert!(refusals < records.len() * 2, "{refusals} requests were refused");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relay_that_asks_for_a_long_pause_gets_it_holds_up_no_other_and_catches_up() {
    let (free, limited) = (Relay::start().await, Relay::start().await);
    let mut home = Home::on(&[&free, &limited], &[]);
    let records = home.stopped_with(20).await;
    for relay in [&free, &limited] {
        relay.forget();
    }
    records.iter().for_each(|record| free.cache(record));
    limited.set(|relay| relay.allowance = Some((0, "7")));
    home.server.restart();
    free.is_given(&records).await;
    let refused_at = limited.state.borrow().refused_at.clone();
    assert!(refused_at.windows(2).all(|pair| pair[1] - pair[0] >= Duration::from_secs(5)), "{refused_at:?}");

    limited.set(|relay| relay.allowance = None);
    limited.is_given(&records).await;
    limited.until(|relay| relay.cache.contains_key(&home.key.to_string())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_round_that_a_restart_cuts_short_goes_on_where_it_was() {
    let relay = Relay::start().await;
    let mut home = Home::on(&[&relay], &[]);
    let records = home.stopped_with(48).await;
    relay.forget();
    records.iter().for_each(|record| relay.cache(record));
    // After the pause the round is old enough to save its place, and still far from its end.
    relay.set(|relay| (relay.allowance, relay.holds_after) = (Some((60, "5")), Some(32)));
    home.server.restart();
    relay.until(|relay| !relay.refused_at.is_empty()).await;
    let first = relay.state.borrow().asked[..8].to_vec();
    relay.set(|relay| relay.allowance = None);
    relay.until(|relay| relay.published.len() >= 32).await;
    home.server.terminate().ok();

    relay.set(|relay| (relay.asked, relay.holds_after) = (Vec::new(), None));
    home.server.restart();
    relay.until(|relay| relay.asked.len() >= 8).await;
    assert!(!relay.state.borrow().asked[..8].iter().any(|key| first.contains(key)));
    relay.is_given(&records).await;
}
