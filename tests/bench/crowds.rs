//! What other clients cost a busy server. Runs with them and without them take turns.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use reqwest::Response;
use tokio::{io::AsyncWriteExt, net::TcpStream, task::JoinSet};

use crate::{
    Options,
    report::Report,
    target::{HTTP, Homeserver, USERS, User, expect, expect_status, filler},
    wrk::{self, Load, Sample},
};

const STREAMS: usize = 1_000;

/// No other event holds a `!`.
const LAST_FILE: &str = "/pub/last!";

/// Streams are spread over the users who write, so that about 31 of them carry each write.
pub(crate) async fn streams(options: &Options, report: &mut Report) -> Result<()> {
    let server = Homeserver::keystead().await?;
    let (target, users) = (&server.target, server.users(USERS).await?);
    let (mut alone, mut followed, mut lag) = (Vec::new(), Vec::new(), Duration::ZERO);
    for _ in 0..options.runs {
        alone.push(wrk::run(target, "Writes", options.seconds, &Load::new_files(&users)).await?);
        let mut followers: JoinSet<Result<usize>> = JoinSet::new();
        for user in users.iter().cycle().take(STREAMS) {
            let stream = HTTP.get(format!("{}/v1/events/{}/stream", target.url(), user.key));
            followers.spawn(count_events(expect(200, stream.bearer_auth(&user.bearer)).await?));
        }
        let sample = wrk::run(target, "Writes, followed", options.seconds, &Load::new_files(&users)).await?;
        server.fill(users.iter().map(|user| (user, LAST_FILE.to_owned()))).await?;
        let written_at = Instant::now();
        let events: usize = followers.join_all().await.into_iter().sum::<Result<_>>()?;
        lag = lag.max(written_at.elapsed());
        ensure!(events >= sample.requests as usize * (STREAMS / USERS), "the streams missed events");
        followed.push(sample);
    }
    let share = Sample::median(followed).per_second / Sample::median(alone).per_second;
    let found = format!("{:.0}%; the streams ended at most {} ms behind", share * 100.0, lag.as_millis());
    report.add_goal("Write rate under 1,000 live event streams", "at least 50%", found, share >= 0.5);
    Ok(())
}

async fn count_events(mut stream: Response) -> Result<usize> {
    let mut events = 0;
    loop {
        let chunk = stream.chunk().await?.context("a stream ended")?;
        // Each is one flat JSON object.
        events += chunk.iter().filter(|byte| **byte == b'{').count();
        if chunk.contains(&b'!') {
            return Ok(events);
        }
    }
}

/// The slow uploads go to accounts that the load uses too. Each run gets a fresh server, since a write
/// costs more as the tables grow.
pub(crate) async fn trickle(options: &Options, report: &mut Report) -> Result<()> {
    let reads: fn(&[User]) -> Load =
        |users| Load::reads(users.iter().map(|user| user.public_get("/pub/a")).collect());
    for (name, load) in [("Reads", reads), ("Writes", Load::new_files)] {
        let run = async |slow: usize| {
            let server = Homeserver::keystead().await?;
            let users = server.users(USERS).await?;
            server.fill(users.iter().map(|user| (user, "/pub/a".to_owned()))).await?;
            let uploads = start_uploads(&server, &users[..slow], options.seconds).await?;
            let name = format!("{name} beside {slow} uploads");
            let sample = wrk::run(&server.target, &name, options.seconds, &load(&users)).await?;
            uploads.join_all().await.into_iter().collect::<Result<()>>().map(|()| sample)
        };
        let (mut alone, mut beside) = (Vec::new(), Vec::new());
        for _ in 0..options.runs {
            alone.push(run(0).await?);
            beside.push(run(10).await?);
        }
        let (alone, beside) = (Sample::median(alone), Sample::median(beside));
        let share = beside.per_second / alone.per_second;
        let found = format!(
            "{:.0}% of the rate; p99 {:.1} ms against {:.1}",
            share * 100.0,
            beside.p99_ms,
            alone.p99_ms
        );
        let name = format!("{name} beside ten uploads at 1 KB/s");
        report.add_goal(name, "no delay (90% allows for noise)", found, share >= 0.9);
    }
    Ok(())
}

/// Every other one starts with enough to be streamed to a file. All last a little longer than `seconds`.
async fn start_uploads(server: &Homeserver, users: &[User], seconds: u32) -> Result<JoinSet<Result<()>>> {
    let (mut uploads, steps) = (JoinSet::new(), 10 * seconds as usize + 5);
    for (user, start) in users.iter().zip([0, 512 * 1024].into_iter().cycle()) {
        let request = user.put("/pub/slow", start + 100 * steps) + &filler(start);
        let mut upload: TcpStream = server.target.begin(&request).await?;
        uploads.spawn(async move {
            for _ in 0..steps {
                tokio::time::sleep(Duration::from_millis(100)).await;
                upload.write_all(&[b'x'; 100]).await?;
            }
            expect_status(201, &mut upload).await
        });
    }
    Ok(uploads)
}
