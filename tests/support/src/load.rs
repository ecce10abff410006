//! A mixed load that remembers what the server acknowledged, and holds it to that after a crash.

use std::{collections::BTreeMap, fmt, time::Duration};

use futures_util::future::join_all;
use keystead_protocol::Digest;
use serde_json::{Value, json};
use tokio::sync::watch;

use crate::person::{App, Person, attempt, outcome};

const USERS: u64 = 4;
const PATHS_PER_USER: u64 = 6;

/// The same throws in every run.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) % bound
    }
}

/// A seed and a size.
#[derive(Clone, Copy, Debug)]
struct Content(u64, usize);

impl Content {
    fn bytes(self) -> Vec<u8> {
        // A period of 31, so that a page or chunk in the wrong place shows.
        let mut bytes = Digest::of(&self.0.to_be_bytes()).as_bytes()[..31].repeat(self.1 / 31 + 1);
        bytes.truncate(self.1);
        bytes
    }
}

type Files = BTreeMap<String, Content>;

pub struct Load {
    users: Vec<User>,
    crashes: u64,
}

struct User {
    person: Person,
    dice: Dice,
    files: Files,
    /// The files if the one request that got no answer took effect.
    in_doubt: Option<Files>,
    live: Vec<App>,
    revoked: Vec<App>,
    /// How many of those an audit has seen.
    audited: usize,
    writes: u64,
    grants: u64,
    doubts_kept: u64,
}

impl Load {
    pub async fn new(url: &str) -> Self {
        let user = async |seed| User {
            person: Person::sign_up(url, None).await.unwrap(),
            dice: Dice(seed),
            files: Files::new(),
            in_doubt: None,
            live: Vec::new(),
            revoked: Vec::new(),
            audited: 0,
            writes: 0,
            grants: 0,
            doubts_kept: 0,
        };
        Self { users: join_all((1..=USERS).map(user)).await, crashes: 0 }
    }

    /// Calls `crash` soon after `steps` requests have succeeded. Each user stops at their first failure.
    pub async fn run(&mut self, steps: u64, crash: impl AsyncFnOnce()) {
        let (done, mut seen) = watch::channel(0);
        let users = self.users.iter_mut().map(async |user| {
            while user.step().await.is_some() {
                done.send_modify(|done| *done += 1);
            }
            assert!(*done.borrow() >= steps, "a request failed before the crash");
        });
        tokio::join!(join_all(users), async {
            seen.wait_for(|done| *done >= steps).await.map(drop).unwrap();
            tokio::time::sleep(Duration::from_millis(self.crashes % 7)).await;
            crash().await;
        });
        self.crashes += 1;
    }

    /// Compares the server at `url` with what was acknowledged. The `last` audit goes over every revocation.
    pub async fn audit(&mut self, url: &str, last: bool) {
        self.users.iter_mut().for_each(|user| user.person.reconnect(url));
        join_all(self.users.iter_mut().map(User::audit_files)).await;
        join_all(self.users.iter_mut().map(|user| user.audit_grants(last))).await;
    }
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sum = |count: fn(&User) -> u64| self.users.iter().map(count).sum::<u64>();
        write!(
            f,
            "{} crashes; acknowledged: {} file changes, {} grants, {} revocations; unanswered but kept: {}",
            self.crashes,
            sum(|user| user.writes),
            sum(|user| user.grants),
            sum(|user| user.revoked.len() as u64),
            sum(|user| user.doubts_kept),
        )
    }
}

impl User {
    async fn step(&mut self) -> Option<()> {
        let mut path = || format!("/priv/load/{}", self.dice.below(PATHS_PER_USER));
        let (from, to, person) = (path(), path(), &self.person);
        let (mut after, owner) = (self.files.clone(), person.root.public_key());
        let request = match (self.dice.below(12), self.files.get(&from)) {
            (0 | 1, _) if self.live.len() < 3 => {
                self.live.push(person.sign_in(false).await?);
                self.grants += 1;
                return Some(());
            }
            (0..=2, _) if !self.live.is_empty() => {
                let app = self.live.remove(0);
                attempt(person.call("DELETE", &format!("/v1/grants/{}", app.id))).await?;
                self.revoked.push(app);
                return Some(());
            }
            (3, Some(_)) => {
                after.remove(&from);
                person.file("DELETE", &from)
            }
            (kind @ (4 | 5), Some(content)) if from != to => {
                after.retain(|path, _| kind == 4 || *path != from);
                after.insert(to.clone(), *content);
                (person.call("POST", if kind == 4 { "/v1/copy" } else { "/v1/move" }))
                    .json(&json!({ "owner": owner, "from": from, "to": to, "overwrite": true }))
            }
            (kind, _) => {
                let size = if kind < 9 { self.dice.below(20_000) } else { 33_000 + self.dice.below(600_000) };
                let content = Content(self.dice.below(u64::MAX), size as usize);
                after.insert(to.clone(), content);
                person.file("PUT", &to).body(content.bytes())
            }
        };
        self.in_doubt = Some(after);
        attempt(request).await?;
        self.files = self.in_doubt.take()?;
        self.writes += 1;
        Some(())
    }

    async fn audit_files(&mut self) {
        let read = async |request| attempt(request).await.expect("the server answers");
        let listing = read(self.person.file("GET", "/priv/load/").header("accept", "application/json")).await;
        let mut found: BTreeMap<String, Digest> = BTreeMap::new();
        for entry in serde_json::from_slice::<Value>(&listing).unwrap()["items"].as_array().unwrap() {
            let path = entry["path"].as_str().unwrap();
            let hash = Digest::of(&read(self.person.file("GET", path)).await);
            assert_eq!(entry["etag"], hash.etag(), "{path} is torn");
            found.insert(path.to_owned(), hash);
        }
        let hashes = |files: &Files| -> BTreeMap<String, Digest> {
            files.iter().map(|(path, content)| (path.clone(), Digest::of(&content.bytes()))).collect()
        };
        if let Some(kept) = self.in_doubt.take().filter(|files| hashes(files) == found) {
            self.files = kept;
            self.doubts_kept += 1;
        }
        assert_eq!(found, hashes(&self.files), "an acknowledged change is lost");
        let account: Value =
            serde_json::from_slice(&read(self.person.call("GET", "/v1/account")).await).unwrap();
        assert_eq!(account["used_bytes"], self.files.values().map(|content| content.1 + 256).sum::<usize>());
    }

    async fn audit_grants(&mut self, all: bool) {
        // After three minutes a token is refused for its age, before anything stored is looked at.
        let is = |code: String, due: &str| assert!(code == due || code == "clock_skew", "{code}, not {due}");
        let replay = async |app: &App| {
            outcome(self.person.anonymous("POST", "/v1/sessions").json(&app.exchange)).await
        };
        for app in &self.live {
            assert_eq!(self.person.session_of(app).await, "ok", "an acknowledged grant is lost");
            is(replay(app).await, "replayed");
        }
        for app in &self.revoked[if all { 0 } else { self.audited }..] {
            assert_eq!(self.person.session_of(app).await, "invalid_session", "a revoked grant is back");
            is(replay(app).await, "replayed");
            is(self.person.exchange_again(app).await, "grant_revoked");
        }
        self.audited = self.revoked.len();
    }
}
