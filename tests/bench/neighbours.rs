//! What one user meets while another account, or a stranger, does its worst within the default limits.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use futures_util::future::join_all;
use keystead_homeserver::Clock;
use keystead_test_support::{
    harness::{App, Site, User, noise},
    wire::Call,
};
use keystead_tests::{PATIENCE, Process, command};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::task::JoinSet;

use crate::{
    Options,
    abuse::{self, Abuse},
    report::Report,
};

/// The user sends a read, a write and a revocation this often, whether earlier ones have been answered or not.
const EVERY: Duration = Duration::from_millis(20);

const GOAL_MS: f64 = 100.0;

pub(crate) async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let folder = TempDir::new()?;
    let (mut server, site) = start(folder.path(), "127.0.0.1:0", "off")?;
    let address = site.url.as_url().authority().to_owned();
    eprintln!("filling the accounts that will be abused");
    let abuses = abuse::prepare(&site).await;
    // With connections of its own, since the abuser's are served by the abuser's thread.
    let user = Site::new(site.url.clone(), site.key, Clock::system()).user().await;
    let (app, manager) = (user.app("/:rw").await, user.manager().await);
    app.put(&user.at("/priv/a"), noise(1024)).expect(201).await;
    for abuse in abuses {
        // With all allowances full again.
        server.signal("TERM");
        server.wait().ok();
        (server, _) = start(folder.path(), &address, "on")?;
        let name = format!("Beside {}", abuse.name);
        let [read, write, revocation] = beside(abuse, options.seconds, &user, &app, &manager).await?;
        let found = format!("p99 in ms: read {read:.0}, write {write:.0}, revocation {revocation:.0}");
        report.add_goal(name, "p99 under 100 ms", found, read.max(write).max(revocation) < GOAL_MS);
    }
    Ok(())
}

/// The abuser is told from the user by `X-Forwarded-For`, as behind a proxy.
fn start(folder: &Path, address: &str, rate_limits: &str) -> Result<(Process, Site)> {
    let mut server = command("keystead-homeserver");
    server.args(["--signup", "open", "--trusted-proxies", "127.0.0.1", "--listen", address]);
    let server = Process::spawn(server.args(["--rate-limits", rate_limits, "--data-dir"]).arg(folder));
    let last_word = |needle: &str| server.line_with(needle).rsplit(' ').next().unwrap_or_default().to_owned();
    let site =
        Site::new(last_word("listening on").parse()?, last_word("public key").parse()?, Clock::system());
    Ok((server, site))
}

/// The p99 of the user's reads, writes and revocations, in ms.
async fn beside(abuse: Abuse, seconds: u32, user: &User, app: &App, manager: &App) -> Result<[f64; 3]> {
    let count = (Duration::from_secs(seconds.into()).as_millis() / EVERY.as_millis()) as usize;
    let terms = json!({ "name": "ci", "capabilities": "/pub/:r" });
    let mut tokens: Vec<Value> = Vec::new();
    for _ in 0..count {
        tokens.push(manager.post("/v1/tokens", &terms).read().await);
    }
    let (name, heard) = (abuse.name, Arc::new(AtomicUsize::new(0)));
    // On a thread of its own, so that its replies do not hold up the user's in this process.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let abuser = runtime.spawn(flood(abuse, heard.clone()));

    let (mut ticks, mut timings): (_, [JoinSet<f64>; 3]) = (tokio::time::interval(EVERY), Default::default());
    for (number, token) in tokens.iter().enumerate() {
        let due = ticks.tick().await.into_std();
        let calls = [
            (app.get(&user.at("/priv/a")), 200),
            (app.put(&user.at(&format!("/priv/b/{number}")), noise(1024)), 201),
            (
                manager.delete(&format!("/v1/grants/{}", token["grant"]["id"].as_str().unwrap_or_default())),
                204,
            ),
        ];
        for (timings, (call, status)) in timings.iter_mut().zip(calls) {
            timings.spawn(timed(call, status, due));
        }
    }
    let all = join_all(timings.map(JoinSet::join_all)).await;
    // One bulk operation can outlast the whole run.
    let began = Instant::now();
    while heard.load(Ordering::Relaxed) == 0 && began.elapsed() < PATIENCE && !abuser.is_finished() {
        ticks.tick().await;
    }
    let has_failed = abuser.is_finished();
    runtime.shutdown_background();
    ensure!(
        !has_failed && heard.load(Ordering::Relaxed) > 0,
        "{name}: the server did not answer as expected"
    );
    Ok(std::array::from_fn(|kind| {
        let mut millis = all[kind].clone();
        millis.sort_by(f64::total_cmp);
        millis[(millis.len() * 99).div_ceil(100) - 1]
    }))
}

async fn timed(call: Call, status: u16, due: Instant) -> f64 {
    call.expect(status).await;
    due.elapsed().as_secs_f64() * 1e3
}

/// Keeps the abuse's requests under way, and counts those that got its first status.
async fn flood(abuse: Abuse, heard: Arc<AtomicUsize>) {
    let next = AtomicUsize::new(0);
    let client = async |_| {
        loop {
            let call = (abuse.call)(next.fetch_add(1, Ordering::Relaxed));
            let mut reply = call.header("x-forwarded-for", "127.0.0.2").open().await;
            let status = reply.status().as_u16();
            assert!(status == 429 || abuse.statuses.contains(&status), "{}: {status}", abuse.name);
            heard.fetch_add((status == abuse.statuses[0]).into(), Ordering::Relaxed);
            while let Ok(Some(_)) = reply.chunk().await {}
        }
    };
    join_all((0..abuse.clients).map(client)).await;
}
