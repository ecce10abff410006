//! No feed skips a transaction that commits late, or hangs behind one that rolls back.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;
use reqwest::Response;
use serde_json::Value;

use crate::{
    chance::Chance,
    harness::{App, User},
    wire::{Call, Http},
    world::{Cluster, NODES, Node},
};

/// Each account's last write, at which those who follow stop.
const END: &str = "/pub/end";

/// Two nodes, and some accounts. An event is known by the address of its file.
struct Stage {
    nodes: [Node; 2],
    admins: [Http; 2],
    users: Vec<(User, App)>,
}

impl Stage {
    /// A transaction that writes a file called `doomed` fails as it commits. Before that, one with a file
    /// called `late` waits for whoever holds the advisory lock 1.
    async fn new(cluster: &Cluster, accounts: usize) -> Self {
        let [(one, admin), (other, other_admin)] = [(); 2].map(|()| cluster.node_with_admin(&[]));
        cluster.sql(
            "CREATE FUNCTION fate() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                 IF position('/late' IN NEW.key) > 0 THEN PERFORM pg_advisory_xact_lock(1); END IF;
                 IF position('/doomed' IN NEW.key) > 0 THEN RAISE 'doomed'; END IF;
                 RETURN NULL;
             END $$;
             CREATE CONSTRAINT TRIGGER fate AFTER INSERT ON keystead_rows INITIALLY DEFERRED FOR EACH ROW
             WHEN (position('files/' IN NEW.key) = 1) EXECUTE FUNCTION fate()",
        );
        let mut users = Vec::new();
        for _ in 0..accounts {
            let user = one.user().await;
            users.push((user.clone(), user.app("/pub/:rw").await));
        }
        Self { nodes: [one, other], admins: [admin, other_admin], users }
    }

    fn put(&self, node: usize, account: usize, path: &str) -> Call {
        let (user, app) = &self.users[account];
        self.nodes[node].as_app(app).put(&user.at(path), "x")
    }

    fn address(&self, account: usize, path: &str) -> String {
        format!("{}{path}", self.users[account].0.key)
    }

    /// Opens Pubky's stream of all the users, and the admin stream.
    async fn streams(&self, node: usize, options: &str) -> [Response; 2] {
        let users: String = self.users.iter().map(|(user, _)| format!("&user={}", user.key)).collect();
        let public = self.nodes[node].get(&format!("/events-stream?{options}{users}")).open().await;
        [public, self.admins[node].get(&format!("/events-stream?{options}")).open().await]
    }

    /// Reads the next page of Pubky's feed, and moves `cursor` past it.
    async fn page(&self, node: usize, cursor: &mut String) -> Vec<String> {
        let page = self.nodes[node].get("/events/").query("cursor", &cursor).expect(200).await.text();
        if let Some((_, next)) = page.rsplit_once("cursor: ") {
            *cursor = next.to_owned();
        }
        addresses(&page)
    }

    /// Pages through Pubky's feed, at each node in turn, up to the event `last`.
    async fn follow_pages(&self, last: &String) -> Vec<String> {
        let (mut seen, mut cursor, mut node) = (Vec::new(), "0".to_owned(), 0);
        while seen.last() != Some(last) {
            seen.extend(self.page(node, &mut cursor).await);
            node = 1 - node;
        }
        seen
    }

    /// Follows one account up to its [`END`] by the native feed, and by the native stream, which must agree.
    async fn follow_natively(&self, account: usize) -> Vec<String> {
        let user = &self.users[account].0;
        let mut stream = self.nodes[account % 2].get(&user.log("/stream?cursor=0")).events().await;
        let (mut seen, mut cursor, mut node) = (Vec::new(), Value::from(0), 0);
        while seen.last() != Some(&self.address(account, END)) {
            let page: Value = self.nodes[node].get(&user.log("")).query("cursor", &cursor).read().await;
            for event in page["items"].as_array().unwrap() {
                assert_eq!(stream.path().await, event["path"]);
                seen.push(self.address(account, event["path"].as_str().unwrap()));
            }
            (cursor, node) = (page["cursor"].clone(), 1 - node);
        }
        seen
    }
}

fn addresses(text: &str) -> Vec<String> {
    text.lines().filter_map(|line| Some(line.split_once("pubky://")?.1.to_owned())).collect()
}

/// Reads one of Pubky's streams to its end, or to the event `last`.
async fn follow(mut stream: Response, last: Option<&str>) -> Vec<String> {
    assert_eq!(stream.status(), 200);
    let mut text = String::new();
    while last.is_none_or(|last| !text.contains(last))
        && let Some(chunk) = stream.chunk().await.unwrap()
    {
        text += str::from_utf8(&chunk).unwrap();
    }
    addresses(&text)
}

#[tokio::test]
async fn an_open_transaction_makes_no_stream_repeat_the_past_or_skip_it_in_reverse() {
    let cluster = Cluster::new();
    let stage = Stage::new(&cluster, 2).await;
    let holder = cluster.hold("SELECT pg_advisory_xact_lock(1)").await;
    let open = tokio::spawn(stage.put(0, 0, "/pub/late").expect(201));
    cluster.until_sessions(1, &format!("{NODES} AND wait_event = 'advisory'")).await;
    stage.put(1, 1, "/pub/past").expect(201).await;

    let [(one, _), (other, app)] = &stage.users[..] else { unreachable!() };
    let mut from_now = app.get(&other.log("/stream")).events().await;
    let both = format!("/events-stream?reverse=true&user={}:9&user={}:9", one.key, other.key);
    let backwards = [
        stage.nodes[1].get(&both).open().await,
        stage.admins[1].get("/events-stream?reverse=true&cursor=9").open().await,
    ];
    cluster.release(holder);
    open.await.unwrap();
    for stream in backwards {
        assert_eq!(
            follow(stream, None).await,
            [stage.address(1, "/pub/past"), stage.address(0, "/pub/late")]
        );
    }
    stage.put(1, 1, "/pub/new").expect(201).await;
    assert_eq!(from_now.path().await, "/pub/new");
}

#[tokio::test]
async fn feeds_of_several_accounts_wait_for_an_open_transaction_and_go_on_however_it_ends() {
    let cluster = Cluster::new();
    let stage = Stage::new(&cluster, 2).await;
    let (mut all, mut cursor): (Vec<String>, String) = (Vec::new(), "0".to_owned());
    for (late, next, status) in [("/pub/late/kept", "/pub/a", 201), ("/pub/late/doomed", "/pub/b", 503)] {
        let holder = cluster.hold("SELECT pg_advisory_xact_lock(1)").await;
        let open = tokio::spawn(stage.put(0, 0, late).expect(status));
        cluster.until_sessions(1, &format!("{NODES} AND wait_event = 'advisory'")).await;
        stage.put(1, 1, next).expect(201).await;

        // The other account's own feed need not wait.
        let (user, app) = &stage.users[1];
        assert_eq!(app.column(&user.log(""), "path").await.last().unwrap(), next);
        assert_eq!(stage.page(1, &mut cursor).await, [""; 0]);
        for stream in stage.streams(1, "reverse=true").await {
            assert!(follow(stream, None).await.iter().eq(all.iter().rev()));
        }
        let (live, finite) = (stage.streams(1, "live=true").await, stage.streams(1, "").await);

        cluster.release(holder);
        open.await.unwrap();
        let known = all.len();
        all.extend((status == 201).then(|| stage.address(0, late)));
        all.push(stage.address(1, next));
        for (live, finite) in live.into_iter().zip(finite) {
            assert_eq!(follow(live, all.last().map(String::as_str)).await, all);
            assert_eq!(follow(finite, None).await, all);
        }
        assert_eq!(stage.page(1, &mut cursor).await, all[known..]);
    }
}

#[tokio::test]
async fn all_feeds_tell_one_history_while_commits_overtake_each_other_or_fail() {
    const ACCOUNTS: usize = 4;
    let cluster = Cluster::new();
    let (stage, chance) = (&Stage::new(&cluster, ACCOUNTS).await, Chance::upset(&cluster));
    let (acknowledged, is_over) = (RefCell::new(Vec::<String>::new()), Cell::new(false));
    let write = async |writer: usize| {
        for number in 0..15 {
            let name = if chance.below(12) == 0 { "doomed" } else { "kept" };
            let (account, path) = (writer % ACCOUNTS, format!("/pub/{name}/{writer}-{number}"));
            // A write that shares a doomed one's transaction fails with it.
            match chance.send(stage.put(chance.below(2).into(), account, &path)).await.status {
                201 => acknowledged.borrow_mut().push(stage.address(account, &path)),
                status => assert_eq!(status, 503),
            }
        }
    };
    let write_all = async {
        join_all((0..2 * ACCOUNTS).map(write)).await;
        for account in 0..ACCOUNTS {
            stage.put(0, account, END).expect(201).await;
            acknowledged.borrow_mut().push(stage.address(account, END));
        }
        is_over.set(true);
    };
    // A stream that is not live gives the start of the history. Forwards, that has all earlier writes.
    let take_glimpses = async |reverse: bool| {
        let mut glimpses = Vec::new();
        while !is_over.get() {
            let earlier = acknowledged.borrow().clone();
            for stream in stage.streams(chance.below(2).into(), &format!("reverse={reverse}")).await {
                let mut seen = follow(stream, None).await;
                if reverse {
                    seen.reverse();
                } else {
                    assert!(
                        earlier.iter().all(|write| seen.contains(write)),
                        "{seen:?} lacks some of {earlier:?}"
                    );
                }
                glimpses.push(seen);
            }
        }
        glimpses
    };
    let last = stage.address(ACCOUNTS - 1, END);
    let live = [stage.streams(0, "live=true").await, stage.streams(1, "live=true").await];
    let (streamed, history, native, glimpses, ()) = tokio::join!(
        join_all(live.into_iter().flatten().map(|stream| follow(stream, Some(&last)))),
        stage.follow_pages(&last),
        join_all((0..ACCOUNTS).map(|account| stage.follow_natively(account))),
        join_all([false, true].map(take_glimpses)),
        write_all,
    );

    let [mut told, mut due] = [history.clone(), acknowledged.take()];
    told.sort();
    due.sort();
    assert_eq!(told, due);
    assert!((ACCOUNTS * 10..ACCOUNTS * 31).contains(&due.len()), "many writes commit, and some do not");
    streamed.iter().for_each(|seen| assert_eq!(*seen, history));
    glimpses.concat().iter().for_each(|seen| assert_eq!(*seen, history[..seen.len()]));
    for (account, seen) in native.iter().enumerate() {
        let owner = stage.address(account, "/");
        assert!(seen.iter().eq(history.iter().filter(|event| event.starts_with(&owner))), "{seen:?}");
    }
    assert_eq!(cluster.check()["files"], history.len());
}
