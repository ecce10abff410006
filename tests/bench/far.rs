//! Two nodes, and the peer, with PostgreSQL in another zone.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::Result;
use futures_util::future::try_join_all;
use serde_json::json;

use crate::{
    Options,
    delay::Delay,
    peers::{self, Peers},
    postgres::Postgres,
    report::{Report, grouped, median},
    target::{BODY_BYTES, HTTP, Homeserver, User, expect, filler},
    wrk::{self, Load, Series, head},
};

const EACH_WAY: Duration = Duration::from_millis(1);
const USERS: usize = 64;
const MOVED_FILES: usize = 10_000;

/// What all nodes together showed.
#[derive(Clone, Copy)]
struct Total {
    per_second: f64,
    p50_ms: f64,
    cpu_us: f64,
    database_cpu_us: f64,
}

pub(crate) async fn run(options: &Options, peers: &Peers, report: &mut Report) -> Result<()> {
    let Some(mut postgres) = cfg!(feature = "cluster").then(Postgres::start).transpose()?.flatten() else {
        return Ok(());
    };
    let delay = Delay::before(postgres.port)?;
    postgres.port = delay.port;
    let near_ms = postgres.round_trip_ms()?;
    delay.set(EACH_WAY);
    let far_ms = postgres.round_trip_ms()?;
    report.add_note(format!(
        "In the rows \"far\", a round trip to PostgreSQL took {far_ms:.2} ms, and {near_ms:.2} ms undelayed."
    ));
    let theirs = match &peers.homeserver {
        Some(program) => Some(peer_rates(options, &peers::homeserver(program, &postgres).await?).await?),
        None => None,
    };

    let nodes: [Homeserver; 2] = Homeserver::nodes(&postgres).await?;
    let users = nodes[0].users(USERS).await?;
    nodes[0].fill(users.iter().map(|user| (user, "/priv/a".to_owned()))).await?;
    let read = |user: &User| head("GET", &user.at("/priv/a"), &user.authorization(), 0);
    let works: [(&str, Duration, &dyn Fn() -> Load); 4] = [
        ("Writes, undelayed", Duration::ZERO, &|| Load::new_files(&users)),
        ("Writes, far", EACH_WAY, &|| Load::new_files(&users)),
        ("Writes of one user, far", EACH_WAY, &|| Load::new_files(&users[..1])),
        ("Private reads, far", EACH_WAY, &|| Load::reads(users.iter().map(read).collect())),
    ];
    let mut runs: [Vec<Total>; 4] = Default::default();
    for round in 0..=options.runs {
        for ((name, each_way, load), runs) in works.iter().zip(&mut runs) {
            delay.set(*each_way);
            let total = on_both(&nodes, name, if round == 0 { 1 } else { options.seconds }, load).await?;
            runs.extend((round > 0).then_some(total));
        }
    }
    let [near, far, alone, reads] = runs.map(|mut runs| {
        runs.sort_by(|one, other| one.per_second.total_cmp(&other.per_second));
        runs[(runs.len() - 1) / 2]
    });

    let share = far.per_second / near.per_second;
    let found =
        format!("{:.0}% of the undelayed {}/s: {}", share * 100.0, grouped(near.per_second), far.describe());
    report.add_goal("Far: writes of 64 users on two nodes", "60% of the undelayed rate", found, share >= 0.6);
    for (place, (who, ours, goal)) in
        [("64 users", far, 15.0), ("one user", alone, 10.0)].into_iter().enumerate()
    {
        let Some(theirs) = theirs.map(|theirs| theirs[place]) else { continue };
        let ratio = ours.per_second / theirs;
        let found = format!("**{ratio:.1}×**: {}/s against {}/s", grouped(ours.per_second), grouped(theirs));
        report.add_goal(
            format!("Far: writes of {who}, against the peer"),
            format!("{goal}×"),
            found,
            ratio >= goal,
        );
    }
    report.add_figure("Far: private reads of 64 users on two nodes", reads.describe());
    beside_moves(options, &nodes, &users, report).await
}

impl Total {
    fn describe(self) -> String {
        let [rate, cpu, database] = [self.per_second, self.cpu_us, self.database_cpu_us].map(grouped);
        format!("{rate}/s, p50 {:.0} ms, {cpu} + {database} µs each", self.p50_ms)
    }
}

/// Writes a second, of 64 users and of one.
async fn peer_rates(options: &Options, peer: &Homeserver) -> Result<[f64; 2]> {
    let users = peer.users(USERS).await?;
    let mut all = [&users[..], &users[..1]]
        .map(|users| Series::new(&peer.target, "Writes, far", |_| Ok(Load::new_files(users))));
    wrk::measure(options, &mut all).await?;
    Ok(all.map(|series| series.median().per_second))
}

/// Each node gets half of the connections, and the requests of all users.
async fn on_both(
    nodes: &[Homeserver; 2],
    name: &str,
    seconds: u32,
    load: &dyn Fn() -> Load,
) -> Result<Total> {
    let samples =
        try_join_all(nodes.iter().map(async |node| wrk::run(&node.target, name, seconds, &load()).await))
            .await?;
    let sum = |figure: fn(&wrk::Sample) -> f64| samples.iter().map(figure).sum::<f64>();
    let requests = sum(|sample| sample.requests);
    Ok(Total {
        per_second: sum(|sample| sample.per_second),
        p50_ms: median(samples.iter().map(|sample| sample.p50_ms).collect()),
        cpu_us: sum(|sample| sample.cpu_us * sample.requests) / requests,
        // Each has seen all of PostgreSQL's time.
        database_cpu_us: sum(|sample| sample.database_cpu_us * sample.requests) / 2.0 / requests,
    })
}

/// One account moves a folder to and fro, while another writes without a pause at each node.
async fn beside_moves(
    options: &Options,
    nodes: &[Homeserver; 2],
    users: &[User],
    report: &mut Report,
) -> Result<()> {
    let (mover, is_moving) = (&users[1], Cell::new(true));
    nodes[0].fill((0..MOVED_FILES).map(|number| (mover, format!("/priv/0/{number}")))).await?;
    let moves = async {
        let began = Instant::now();
        for step in 0..options.runs {
            let asked = json!({ "owner": mover.key, "from": format!("/priv/{step}/"), "to": format!("/priv/{}/", step + 1) });
            let request = HTTP.post(nodes[step as usize % 2].target.url() + "/v1/move");
            expect(200, request.bearer_auth(&mover.bearer).json(&asked)).await?;
        }
        is_moving.set(false);
        anyhow::Ok(began.elapsed() / options.runs)
    };
    let writes = try_join_all(nodes.iter().zip(&users[2..]).map(async |(node, user)| {
        let mut slowest = Duration::ZERO;
        while is_moving.get() {
            let began = Instant::now();
            node.put(user, "/pub/beside", filler(BODY_BYTES)).await?;
            slowest = slowest.max(began.elapsed());
        }
        anyhow::Ok(slowest)
    }));
    let (each_move, slowest) = tokio::try_join!(moves, writes)?;
    let slowest = slowest.into_iter().max().unwrap_or_default().as_millis();
    let found = format!("the slowest took {slowest} ms; a move took {:.1} s", each_move.as_secs_f64());
    report.add_goal(
        "Far: other accounts' writes beside moves of 10,000 files",
        "250 ms at most",
        found,
        slowest <= 250,
    );
    Ok(())
}
