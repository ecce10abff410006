//! The promises hold for several accounts at once, in whatever order two nodes' transactions run.

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use keystead_homeserver::Clock;
use keystead_protocol::{
    MandateSubject, Operation, Proof, SecretKey, SharedAccess, Signed, Timestamp, api::SessionReply,
    pubky::Token, random,
};
use serde_json::{Value, json};

use crate::{
    chance::Chance,
    harness::{App, Site, User},
    wire::{Call, Http},
    world::{Cluster, NODES, until},
};

const ACCOUNTS: usize = 3;
const ROUNDS: usize = 6;

/// The life of the grants that are left to the sweep.
const BRIEF: Duration = Duration::from_secs(10);

struct Arena {
    nodes: [Site; 2],
    chance: Chance,
}

struct Resident {
    user: User,
    manager: App,
}

impl Resident {
    async fn new(user: User) -> Self {
        Self { manager: user.manager().await, user }
    }
}

impl Arena {
    /// Makes four calls, two at each node. Gives the number of the one that succeeds; the rest get `code`.
    async fn one_wins(&self, code: &str, call: impl Fn(usize, &Site) -> Call) -> usize {
        let nodes = self.chance.shuffle(&self.nodes);
        let answers = join_all((0..4).map(|turn| self.chance.send(call(turn, nodes[turn % 2])))).await;
        let outcomes: Vec<String> = answers.iter().map(|answer| answer.outcome()).collect();
        assert_eq!(outcomes.iter().filter(|outcome| *outcome == code).count(), 3, "{code}: {outcomes:?}");
        outcomes.iter().position(|outcome| outcome == "ok").unwrap_or_else(|| panic!("{outcomes:?}"))
    }

    async fn spend_an_invite(&self, admin: &Http) -> User {
        let code = admin.get("/generate_signup_token").expect(200).await.text();
        let roots = [(); 4].map(|()| SecretKey::generate());
        let winner =
            self.one_wins("invite_invalid", |turn, node| node.sign_up(&roots[turn], Some(&code))).await;
        User::new(self.chance.pick(&self.nodes), roots[winner].clone())
    }

    async fn spend_tokens(&self, user: &User) {
        let body = user.approve("/pub/:rw").body();
        self.one_wins("replayed", |_, node| node.post("/v1/sessions", &body)).await;
        let token = Token::sign(&user.signer, &"/pub/:rw".parse().unwrap(), SystemTime::now()).unwrap();
        self.one_wins("replayed", |_, node| node.call("POST", "/session").body(token.to_bytes().to_vec()))
            .await;
    }

    /// No account's lock orders these calls.
    async fn show_one_nonce(&self, residents: &[Resident]) {
        let (client, nonce) = (SecretKey::generate(), random());
        let exchange = |turn: usize, node: &Site| {
            let user = &residents[turn % ACCOUNTS].user;
            let token = user.approve_with("/pub/:r", |token| token.client_key = client.public_key()).token;
            let proof =
                Proof { nonce, ..Proof::new(node.key, Operation::Exchange, token.digest(), node.now()) };
            node.post("/v1/sessions", json!({ "token": token, "proof": Signed::new(proof, &client) }))
        };
        self.one_wins("replayed", exchange).await;
    }

    async fn contend_for_a_file(&self, Resident { user, manager }: &Resident, round: usize) {
        let file = user.at(&format!("/pub/{round}"));
        let put = |node: &Site, body: String| node.as_app(manager).put(&file, body);
        self.one_wins("precondition_failed", |_, node| put(node, "new".into()).header("if-none-match", "*"))
            .await;
        let etag = manager.get(&file).expect(200).await.header("etag").to_owned();
        let swap = |turn: usize, node: &Site| put(node, turn.to_string()).header("if-match", &etag);
        let winner = self.one_wins("precondition_failed", swap).await;
        assert_eq!(self.chance.pick(&self.nodes).get(&file).expect(200).await.text(), winner.to_string());
        self.one_wins("locked", |_, node| node.as_app(manager).call("LOCK", &file)).await;
    }

    async fn fill_the_quota(&self, Resident { user, manager }: &Resident) {
        let file = |turn: usize| user.at(&format!("/priv/half/{turn}"));
        let put = |turn, node: &Site| node.as_app(manager).put(&file(turn), vec![0; 20_000]);
        manager.delete(&file(self.one_wins("quota_exceeded", put).await)).expect(204).await;
    }

    /// Once a revocation is answered, no request of the app succeeds, and no write of it lands.
    async fn revoke_a_busy_app(&self, Resident { user, manager }: &Resident) {
        let (app, file) = (user.app("/priv/:rw").await, user.at("/priv/busy"));
        let write = async |node: &Site| {
            loop {
                match &*self.chance.send(node.as_app(&app).put(&file, random::<8>().to_vec())).await.outcome()
                {
                    "ok" => {}
                    refusal => break assert_eq!(refusal, "invalid_session"),
                }
            }
        };
        let content = async || manager.get(&file).send().await.header("etag").to_owned();
        let revoke = async {
            let [here, there] = self.chance.shuffle(&self.nodes);
            let revocation = here.as_app(manager).delete(&format!("/v1/grants/{}", app.id));
            assert_eq!(self.chance.send(revocation).await.status, 204);
            there.as_app(&app).get("/v1/session").refused(401, "invalid_session").await;
            content().await
        };
        let (last, _) = tokio::join!(revoke, join_all(self.nodes.iter().map(write)));
        assert_eq!(content().await, last);
    }

    /// A visit races the revocation of the grant that it rests on. It is refused, or ends with that grant.
    async fn revoke_a_visitor(&self, member: &Resident, owner: &User, app: &App) {
        let [here, there] = self.chance.shuffle(&self.nodes);
        let host = User { site: here.clone(), ..owner.clone() };
        let mut visits: Vec<Http> = Vec::new();
        if self.chance.below(2) == 0 {
            visits.push(there.as_app(&app.visit(&host, None).await));
        }
        let knock = app.knock(&host, None).await;
        let revocation = there.as_app(&member.manager).delete(&format!("/v1/grants/{}", app.id));
        let (knocked, revoked) = tokio::join!(self.chance.send(knock), self.chance.send(revocation));
        assert_eq!(revoked.status, 204, "{}", revoked.text());
        match &*knocked.outcome() {
            "ok" => visits.push(there.with_bearer(knocked.json::<SessionReply>().bearer.expose())),
            refusal => assert_eq!(refusal, "grant_revoked"),
        }
        for visit in visits {
            visit.get("/v1/session").refused(401, "invalid_session").await;
        }
    }

    async fn transfer(&self, Resident { user, manager }: &Resident, route: &str, from: &str, to: &str) {
        let asked = json!({ "owner": user.key, "from": from, "to": to });
        self.chance.pick(&self.nodes).as_app(manager).post(route, asked).read::<Value>().await;
    }
}

#[tokio::test]
async fn each_contest_has_one_winner_and_a_revocation_bites_on_the_next_request() {
    let cluster = Cluster::new();
    let flags = ["--signup", "invite", "--quota", "35000"];
    let ((one, admin), [other]) = (cluster.node_with_admin(&flags), cluster.nodes(&flags));
    let arena = &Arena { nodes: [(*one).clone(), (*other).clone()], chance: Chance::upset(&cluster) };
    let residents =
        join_all((0..ACCOUNTS).map(async |_| Resident::new(arena.spend_an_invite(&admin).await).await));
    let residents = residents.await;
    for round in 0..ROUNDS {
        let contests = residents.iter().map(async |resident| {
            tokio::join!(
                arena.spend_tokens(&resident.user),
                arena.contend_for_a_file(resident, round),
                arena.fill_the_quota(resident),
                arena.revoke_a_busy_app(resident),
            )
        });
        tokio::join!(join_all(contests), arena.spend_an_invite(&admin));
        tokio::join!(arena.show_one_nonce(&residents), arena.spend_an_invite(&admin));
    }
    assert_eq!(admin.get("/info").read::<Value>().await["num_users"], ACCOUNTS + 2 * ROUNDS);
    cluster.check();
}

#[tokio::test(flavor = "multi_thread")]
async fn visits_revocations_large_moves_and_sweeps_cross_without_a_deadlock() {
    let (cluster, clock) = (Cluster::new(), Clock::manual(Timestamp::from(SystemTime::now()).as_secs()));
    let ((one, at_one), (other, at_other)) = tokio::join!(cluster.node_on(&clock), cluster.node_on(&clock));
    let arena = &Arena { nodes: [at_one, at_other], chance: Chance::upset(&cluster) };
    let residents =
        join_all((0..ACCOUNTS).map(async |_| Resident::new(arena.nodes[0].user().await).await)).await;
    // Each is a member at each other, so any two accounts depend on each other both ways.
    let pairs: Vec<(&Resident, &Resident)> = (residents.iter())
        .flat_map(|member| residents.iter().map(move |owner| (member, owner)))
        .filter(|(member, owner)| member.user.key != owner.user.key)
        .collect();
    for (member, owner) in &pairs {
        let membership = json!({ "member": member.user.key, "path": "/priv/team/", "role": "writer" });
        owner.manager.post("/v1/members", membership).expect(204).await;
    }
    // 256 files are too many to move in a batch with other writes.
    let mover = &residents[0];
    mover.manager.put(&mover.user.at("/priv/0/file"), "x").expect(201).await;
    for step in 0..8 {
        arena.transfer(mover, "/v1/copy", "/priv/0/", "/priv/copy/").await;
        arena.transfer(mover, "/v1/move", "/priv/copy/", &format!("/priv/0/{step}/")).await;
    }

    for round in 0..ROUNDS {
        let apps = join_all(pairs.iter().map(async |(member, Resident { user: owner, .. })| {
            let folders = SharedAccess { owner: owner.key, capabilities: "/priv/:rw".parse().unwrap() };
            let brief = member.user.app_lasting(BRIEF, MandateSubject::Folders(folders)).await;
            let file = owner.at(&format!("/priv/team/{}", member.user.key));
            brief.visit(owner, None).await.put(&file, round.to_string()).expect(201).await;
            member.user.visitor(owner, "/priv/:rw").await
        }));
        let apps = apps.await;
        clock.advance(BRIEF);
        let races = pairs
            .iter()
            .zip(&apps)
            .map(|((member, owner), app)| arena.revoke_a_visitor(member, &owner.user, app));
        let [from, to] = [round, round + 1].map(|round| format!("/priv/{round}/"));
        tokio::join!(join_all(races), arena.transfer(mover, "/v1/move", &from, &to));
    }

    // The row of a visit that was struck off stays until it expires.
    clock.advance(Duration::from_secs(300));
    let grants = "SELECT count(*) FROM keystead_rows WHERE position('grants/' IN key) = 1";
    until(async || cluster.sql(grants) == ACCOUNTS.to_string()).await;
    tokio::join!(one.stop(), other.stop());
    // A session adds to the statistics as it ends, at the latest.
    cluster.until_sessions(0, NODES).await;
    assert_eq!(cluster.sql("SELECT sum(deadlocks) FROM pg_stat_database"), "0");
    assert_eq!(cluster.check()["files"], 256 + pairs.len());
}
