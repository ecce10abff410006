//! Many small files, up and down with the `keystead` command, under the default limits.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use keystead_tests::{Authenticator, Server, files};
use tempfile::TempDir;

use crate::{
    Options,
    report::{Report, grouped, median},
    system::{MIB, Pid, output},
    target::{Homeserver, filler},
    wrk::{self, Load, Series},
};

const FILES: usize = 10_000;
const FILES_IN_A_FOLDER: usize = 1_000;
const FILE_BYTES: usize = 4096;

/// The seconds that a command took, and its peak memory in MiB.
type Cost = (f64, f64);

pub(crate) async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let server = Homeserver::keystead().await?;
    let user = server.users(1).await?;
    let mut writes = [Series::new(&server.target, "The server's own writes", |_| Ok(Load::new_files(&user)))];
    wrk::measure(options, &mut writes).await?;
    let own = writes.map(Series::median)[0].per_second;
    drop(server);

    // Nothing is deleted between runs: a file system is slow to make files just after it has lost many.
    let place = TempDir::new()?;
    let small: Vec<[Cost; 2]> =
        (0..options.runs).map(|_| round_trip(place.path(), FILES)).collect::<Result<_>>()?;
    let large = round_trip(place.path(), 10 * FILES)?;
    for (at, direction) in ["up", "down"].into_iter().enumerate() {
        let seconds = median(small.iter().map(|run| run[at].0).collect());
        let memory = median(small.iter().map(|run| run[at].1).collect());
        let share = FILES as f64 / seconds / own;
        report.add_goal(
            format!("10,000 files of 4 KiB {direction}, with `keystead`"),
            "a third of the server's own write rate",
            format!("{seconds:.1} s: {share:.2} of the server's own {} writes/s", grouped(own)),
            share >= 1.0 / 3.0,
        );
        let (times, peak) = (large[at].0 / seconds, large[at].1);
        report.add_goal(
            format!("Ten times as many {direction}"),
            "12 times as long at most, in level memory",
            format!("{times:.1} times as long; {peak:.0} MiB against {memory:.0}"),
            times <= 12.0 && peak <= 1.5 * memory,
        );
    }
    Ok(())
}

/// Imports `count` files into a fresh server, and exports them again.
fn round_trip(place: &Path, count: usize) -> Result<[Cost; 2]> {
    let folder = TempDir::new_in(place)?.keep();
    let (up, down, content) = (folder.join("up"), folder.join("down"), filler(FILE_BYTES - 8));
    for number in 0..count {
        let folder = up.join(format!("priv/{:03}", number / FILES_IN_A_FOLDER));
        fs::create_dir_all(&folder)?;
        fs::write(folder.join(format!("{number:06}.txt")), format!("{number:08}{content}"))?;
    }
    output(&mut Command::new("sync"))?;
    let server = Server::homeserver_with(&["--rate-limits", "on"]);
    let user = Authenticator::signed_up(&server.url());
    let costs = [cost(user.command(&["import"]).arg(&up))?, cost(user.command(&["export"]).arg(&down))?];
    ensure!(files(&down).len() == count, "not every file came back");
    Ok(costs)
}

fn cost(command: &mut Command) -> Result<Cost> {
    let (started, mut peak) = (Instant::now(), 0.0_f64);
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            ensure!(status.success(), "{command:?} failed");
            return Ok((started.elapsed().as_secs_f64(), peak / MIB));
        }
        std::thread::sleep(Duration::from_millis(20));
        // Stretching the passphrase takes 64 MiB for a moment, which would hide all else.
        if started.elapsed() > Duration::from_millis(700) {
            peak = peak.max(Pid(child.id()).memory().unwrap_or_default());
        }
    }
}
