//! The same requests on a data set and on one ten times its size, and starting after a crash.
//!
//! Each user has 90 entries. One more account holds a tenth of all entries in 100 folders, and is the one
//! that is listed. Every entry has a body of its own, and requests pick entries at random.

use std::time::{Duration, Instant};

use anyhow::Result;
use keystead_protocol::random;
use keystead_tests::Server;

use crate::{
    Options,
    report::{Report, grouped, median},
    system::MIB,
    target::{BODY_BYTES, Homeserver, Target, User},
    wrk::{self, Load, Series},
};

const ENTRIES_PER_USER: usize = 90;
const LISTED_PER_USER: usize = 10;

/// Requests drawn for each run: far more entries than the server's cache holds.
const DRAWS: usize = 250_000;

struct DataSet {
    process: Server,
    server: Homeserver,
    users: Vec<User>,
    listed: User,
}

type Work = fn(&DataSet) -> Load;

const WORKS: [(&str, Work); 4] = [
    ("a read", |set| Load::reads(draw(DRAWS, || set.any_user().public_get(&any_entry())))),
    ("a write", |set| Load::writes(draw(DRAWS / 4, || set.any_user().put(&any_entry(), BODY_BYTES)))),
    ("a deep page", |set| Load::reads(draw(DRAWS / 4, || set.listed.public_get(&set.any_page())))),
    ("a shallow page", |set| Load::reads(vec![set.listed.public_get("/pub/?shallow")])),
];

pub(crate) async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let users = options.users as usize;
    let (small, mut large) = (DataSet::build(users / 10).await?, DataSet::build(users).await?);
    let (fewer, more) = (grouped(users as f64 * 10.0), grouped(users as f64 * 100.0));
    let mut peak = large.server.target.pid.peak_memory()?;
    for (name, work) in WORKS {
        let sets = [&small, &large];
        let names = sets.map(|set| format!("{name} among {} users", set.users.len()));
        let mut both =
            [0, 1].map(|n| Series::new(&sets[n].server.target, &names[n], move |_| Ok(work(sets[n]))));
        wrk::measure(options, &mut both).await?;
        let [before, after] = both.map(Series::median);
        peak = peak.max(after.peak_memory);
        let cost = before.per_second / after.per_second;
        let found =
            format!("{cost:.2}× ({}/s, then {}/s)", grouped(before.per_second), grouped(after.per_second));
        report.add_goal(
            format!("Cost of {name}, from {fewer} to {more} entries"),
            "at most 1.5×",
            found,
            cost <= 1.5,
        );
    }
    let (name, peak) = (format!("Peak memory with {more} entries"), peak / MIB);
    report.add_goal(name, "under 256 MiB", format!("{peak:.0} MiB"), peak < 256.0);

    let mut seconds: Vec<f64> = Vec::new();
    for _ in 0..options.runs {
        seconds.push(large.crash().await?.as_secs_f64());
    }
    let (name, seconds) = (format!("Start after `kill -9` with {more} entries"), median(seconds));
    report.add_goal(name, "under 2 s", format!("{seconds:.2} s"), seconds < 2.0);
    Ok(())
}

impl DataSet {
    async fn build(count: usize) -> Result<Self> {
        eprintln!("storing {} entries", count * (ENTRIES_PER_USER + LISTED_PER_USER));
        let process = Server::homeserver();
        let server = Homeserver::at(Target::of(&process)).await?;
        let (users, listed) = (server.users(count).await?, server.users(1).await?.remove(0));
        server
            .fill(users.iter().flat_map(|user| (0..ENTRIES_PER_USER).map(move |n| (user, entry(n)))))
            .await?;
        server.fill((0..count * LISTED_PER_USER).map(|n| (&listed, entry(n)))).await?;
        let set = Self { process, server, users, listed };
        for page in [&set.any_page(), "/pub/?shallow"] {
            set.server.expect_lines(&set.listed.at(page), 100).await?;
        }
        Ok(set)
    }

    fn any_user(&self) -> &User {
        &self.users[below(self.users.len())]
    }

    /// A recursive page from a cursor anywhere but in the last ten folders, so that it is full.
    fn any_page(&self) -> String {
        let number = below(self.users.len() * LISTED_PER_USER / 100) * 100 + below(90);
        format!("/pub/?cursor={}{}", self.listed.key, entry(number))
    }

    /// Kills the server amid writes, and gives the time until it has served a read again.
    async fn crash(&mut self) -> Result<Duration> {
        let Self { process, server, users, .. } = self;
        tokio::select! {
            ended = server.fill(users.iter().cycle().map(|user| (user, any_entry()))) => ended?,
            () = async { tokio::time::sleep(Duration::from_secs(1)).await; process.kill() } => {}
        }
        let killed_at = Instant::now();
        self.process.restart();
        self.server.expect_lines(&self.any_user().at(&any_entry()), 1).await?;
        Ok(killed_at.elapsed())
    }
}

fn entry(number: usize) -> String {
    format!("/pub/{:02}/{number:013}", number % 100)
}

fn any_entry() -> String {
    entry(below(ENTRIES_PER_USER))
}

fn below(limit: usize) -> usize {
    usize::from_ne_bytes(random()) % limit
}

fn draw(count: usize, request: impl FnMut() -> String) -> Vec<String> {
    std::iter::repeat_with(request).take(count).collect()
}
