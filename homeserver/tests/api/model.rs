//! Random operations against a model that is a map and a list.
//!
//! The operations of one round are sent at once. Whatever order the server gave them must be one in
//! which the model gives the same outcomes and ends in the same state.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use keystead_protocol::{
    Digest,
    api::{Entry, EventPage, Page},
};
use proptest::{
    prelude::*,
    strategy::ValueTree,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};
use serde_json::Value;

use crate::{
    folders::transfer,
    harness::{App, Server, User, noise},
};

const QUOTA: usize = 120_000;

/// Each app's capabilities, and the folders that the model takes them to mean for reading and writing.
const APPS: [(&str, &str, &str); 3] =
    [("/:rw", "/", "/"), ("/priv/a/:rw", "/priv/a/", "/priv/a/"), ("/priv/:r,/pub/:w", "/priv/", "/pub/")];

#[derive(Clone, Debug)]
enum Op {
    Put { path: String, size: usize, expecting: Option<usize> },
    Get(String),
    Delete(String),
    DeleteFolder(String),
    Transfer { from: String, to: String, remove: bool, overwrite: bool },
    List { folder: String, shallow: bool, reverse: bool },
}

fn ops() -> impl Strategy<Value = Vec<(usize, Op)>> {
    let name = |depth: std::ops::Range<usize>| {
        let segments = prop::collection::vec(prop::sample::select(&["/a", "/a", "/a.b", "/b"][..]), depth);
        (prop::sample::select(&["/pub", "/priv"][..]), segments)
            .prop_map(|(root, segments)| root.to_owned() + &segments.concat())
    };
    let (file, folder) = (|| name(1..4), || name(0..3).prop_map(|path| path + "/"));
    let size = || prop::sample::select(&[0, 1, 2, 33_000, 50_000][..]);
    let pair = prop_oneof![(file(), file()), (folder(), folder())];
    let op = prop_oneof![
        6 => (file(), size(), prop::option::weighted(0.2, size())).prop_map(|(path, size, expecting)| Op::Put { path, size, expecting }),
        2 => file().prop_map(Op::Get),
        2 => file().prop_map(Op::Delete),
        1 => folder().prop_map(Op::DeleteFolder),
        3 => (pair, any::<[bool; 2]>()).prop_map(|((from, to), [remove, overwrite])| Op::Transfer { from, to, remove, overwrite }),
        3 => (folder(), any::<[bool; 2]>()).prop_map(|(folder, [shallow, reverse])| Op::List { folder, shallow, reverse }),
    ];
    prop::collection::vec((prop::sample::select(&[0, 0, 0, 1, 2][..]), op), 4)
}

/// Files by path, as their sizes, which stand for their content; and the events since the last round.
#[derive(Clone, Debug, Default, PartialEq)]
struct Model {
    files: BTreeMap<String, usize>,
    events: Vec<(String, Option<String>)>,
}

fn covers(scope: &str, path: &str) -> bool {
    if scope.ends_with('/') { path.starts_with(scope) } else { scope == path }
}

fn etag(size: usize) -> String {
    Digest::of(&noise(size)).etag()
}

impl Model {
    fn used(&self) -> usize {
        self.files.values().map(|size| size + 256).sum()
    }

    fn under(&self, scope: &str) -> Vec<(String, usize)> {
        self.files
            .iter()
            .filter(|(path, _)| covers(scope, path))
            .map(|(path, size)| (path.clone(), *size))
            .collect()
    }

    fn put(&mut self, path: &str, size: usize) -> Result<(), &'static str> {
        if self
            .files
            .keys()
            .any(|other| covers(&format!("{other}/"), path) || covers(&format!("{path}/"), other))
        {
            return Err("path_conflict");
        }
        self.files.insert(path.to_owned(), size);
        self.events.push((path.to_owned(), Some(etag(size))));
        Ok(())
    }

    fn remove(&mut self, path: &str) {
        self.files.remove(path);
        self.events.push((path.to_owned(), None));
    }

    fn apply(&mut self, app: usize, op: &Op) -> String {
        let mut next = self.clone();
        match next.attempt(app, op) {
            Ok(_) if next.used() > QUOTA => "quota_exceeded".to_owned(),
            Ok(outcome) => {
                *self = next;
                outcome
            }
            Err(code) => code.to_owned(),
        }
    }

    fn attempt(&mut self, app: usize, op: &Op) -> Result<String, &'static str> {
        let require = |holds: bool, code| if holds { Ok(()) } else { Err(code) };
        let read =
            |path: &str| require(covers("/pub/", path) || covers(APPS[app].1, path), "missing_capability");
        let write = |path: &str| require(covers(APPS[app].2, path), "missing_capability");
        match op {
            Op::Put { path, size, expecting } => {
                write(path)?;
                require(
                    expecting.is_none() || self.files.get(path) == expecting.as_ref(),
                    "precondition_failed",
                )?;
                self.put(path, *size)?;
            }
            Op::Get(path) => {
                return read(path).and(self.files.get(path).map(|size| etag(*size)).ok_or("not_found"));
            }
            Op::Delete(path) => {
                write(path).and(require(self.files.contains_key(path), "not_found"))?;
                self.remove(path);
            }
            Op::DeleteFolder(folder) => {
                write(folder)?;
                self.under(folder).iter().for_each(|(path, _)| self.remove(path));
            }
            Op::Transfer { from, to, remove, overwrite } => {
                write(to).and(read(from)).and(if *remove { write(from) } else { Ok(()) })?;
                require(!covers(from, to) && !covers(to, from), "malformed")?;
                require(!self.under(from).is_empty(), "not_found")?;
                for (path, size) in self.under(from) {
                    let target = path.replacen(from, to, 1);
                    require(*overwrite || !self.files.contains_key(&target), "destination_exists")?;
                    self.put(&target, size)?;
                    if *remove {
                        self.remove(&path);
                    }
                }
            }
            Op::List { folder, shallow, reverse } => {
                read(folder)?;
                let fold = |path: String| match path[folder.len()..].find('/') {
                    Some(slash) if *shallow => path[..=folder.len() + slash].to_owned(),
                    _ => path,
                };
                let mut paths: Vec<String> = self
                    .under(folder)
                    .into_iter()
                    .map(|(path, _)| fold(path))
                    .collect::<BTreeSet<_>>()
                    .into_iter()
                    .collect();
                if *reverse {
                    paths.reverse();
                }
                return Ok(paths.join(" "));
            }
        }
        Ok("ok".to_owned())
    }

    /// The state after some order of `left` that explains every outcome and all of `events`.
    fn explain(&self, left: &[(usize, Op, String)], events: &[(String, Option<String>)]) -> Option<Self> {
        if left.is_empty() {
            return (self.events == events).then(|| self.clone());
        }
        (0..left.len()).find_map(|first| {
            let (mut next, mut rest) = (self.clone(), left.to_vec());
            let (app, op, outcome) = rest.remove(first);
            // An upload may be put off while others hold the space; then it changed nothing.
            let agrees = outcome == "rate_limited" || next.apply(app, &op) == outcome;
            agrees.then(|| next.explain(&rest, events)).flatten()
        })
    }
}

async fn perform(app: &App, user: &User, op: &Op) -> String {
    let call = match op {
        Op::Put { path, size, expecting } => expecting
            .iter()
            .fold(app.put(&user.at(path), noise(*size)), |call, size| call.header("if-match", &etag(*size))),
        Op::Get(path) => app.get(&user.at(path)),
        Op::Delete(path) => app.delete(&user.at(path)),
        Op::DeleteFolder(folder) => app.delete(&user.at(folder)).query("recursive", true),
        Op::Transfer { from, to, remove, overwrite } => {
            transfer(app, if *remove { "move" } else { "copy" }, user, from, to, *overwrite)
        }
        Op::List { folder, shallow, reverse } => app
            .get(&user.at(folder))
            .header("accept", "application/json")
            .query("shallow", shallow)
            .query("reverse", reverse),
    };
    let answer = call.send().await;
    match op {
        Op::Get(_) if answer.status == 200 => Digest::of(&answer.body).etag(),
        Op::List { .. } if answer.status == 200 => answer
            .json::<Page<Entry>>()
            .items
            .iter()
            .map(|entry| entry.path.as_str())
            .collect::<Vec<_>>()
            .join(" "),
        _ => answer.outcome(),
    }
}

/// Lists `folder` two entries at a time.
async fn paged(app: &App, user: &User, folder: &str, shallow: bool, reverse: bool) -> String {
    let (mut paths, mut cursor) = (Vec::new(), Some(String::new()));
    while let Some(after) = cursor {
        let call = app
            .get(&user.at(folder))
            .header("accept", "application/json")
            .query("limit", 2)
            .query("cursor", after);
        let page: Page<Entry> = call.query("shallow", shallow).query("reverse", reverse).read().await;
        paths.extend(page.items.iter().map(|entry| entry.path.to_string()));
        cursor = page.next;
    }
    paths.join(" ")
}

#[tokio::test(flavor = "multi_thread")]
async fn random_concurrent_operations_agree_with_the_model() {
    let rounds: usize = std::env::var("KEYSTEAD_MODEL_ROUNDS").map_or(300, |rounds| rounds.parse().unwrap());
    let server = Server::with(|config| {
        (config.limits.quota, config.edge.rate_limits) = (QUOTA as u64, keystead_edge::Switch::Off)
    })
    .await;
    let user = server.user().await;
    let (manager, apps) =
        (user.manager().await, join_all(APPS.map(|(capabilities, ..)| user.app(capabilities))).await);
    let mut runner =
        TestRunner::new_with_rng(Config::default(), TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let (mut model, mut cursor, mut seen) = (Model::default(), 0, BTreeSet::new());
    for round in 0..rounds {
        let batch = ops().new_tree(&mut runner).unwrap().current();
        let outcomes = join_all(batch.iter().map(|(app, op)| perform(&apps[*app], &user, op))).await;
        seen.extend(outcomes.iter().cloned());
        let page: EventPage = manager.get(&user.log("?limit=1000")).query("cursor", cursor).read().await;
        let events: Vec<_> =
            page.items.into_iter().map(|event| (event.path.to_string(), event.etag)).collect();
        let observed: Vec<_> =
            batch.into_iter().zip(outcomes).map(|((app, op), outcome)| (app, op, outcome)).collect();
        model = model
            .explain(&observed, &events)
            .unwrap_or_else(|| panic!("round {round}: {model:#?} {observed:#?} {events:#?}"));
        (model.events, cursor) = (Vec::new(), page.cursor);

        assert_eq!(manager.get("/v1/account").read::<Value>().await["used_bytes"], model.used());
        let (folder, shallow, reverse) = (["/pub/", "/priv/"][round % 2], round & 2 > 0, round & 4 > 0);
        assert_eq!(
            paged(&manager, &user, folder, shallow, reverse).await,
            model.apply(0, &Op::List { folder: folder.to_owned(), shallow, reverse })
        );
    }
    for outcome in [
        "ok",
        "missing_capability",
        "not_found",
        "path_conflict",
        "precondition_failed",
        "quota_exceeded",
        "malformed",
    ] {
        assert!(seen.contains(outcome), "no operation ended in {outcome}");
    }
    for folder in ["/pub/", "/priv/"] {
        manager.delete(&user.at(folder)).query("recursive", true).expect(200).await;
    }
    server.expect_blobs(0).await;
}
