//! One large file, and one file written many times.

use std::{
    fs,
    io::Write,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use keystead_tests::Server;
use tempfile::{NamedTempFile, TempDir};

use crate::{
    Options,
    report::{Report, median},
    system::{MIB, disk_use, output},
    target::{Homeserver, Target, User, filler},
};

pub(crate) const LARGE_MIB: usize = 1024;
const OVERWRITES: usize = 5_000;

/// 1 GiB on disk.
pub(crate) struct LargeFile(NamedTempFile);

impl LargeFile {
    pub(crate) fn new() -> Result<Self> {
        let (mut file, block) = (NamedTempFile::new()?, filler(1 << 20));
        (0..LARGE_MIB).try_for_each(|_| file.write_all(block.as_bytes()))?;
        file.as_file().sync_all()?;
        Ok(Self(file))
    }

    /// Moves it up or down with curl, and gives the MiB a second.
    pub(crate) fn transfer(
        &self,
        server: &Homeserver,
        user: &User,
        is_upload: bool,
        flags: &[&str],
    ) -> Result<f64> {
        let (status, size) = if is_upload { (201, "size_upload") } else { (200, "size_download") };
        let mut curl = Command::new("curl");
        curl.args(["-qsS", "--noproxy", "*", "--max-time", "300", "-o", "/dev/null", "-w"]);
        curl.arg(format!("%{{http_code}} %{{{size}}}"))
            .args(["-H", user.authorization().trim_end()])
            .args(flags);
        if is_upload {
            curl.arg("-T").arg(self.0.path());
        }
        let (speed, printed) = speed(curl.arg(server.target.url() + &user.at("/priv/large")))?;
        ensure!(printed == format!("{status} {}", LARGE_MIB << 20), "curl said {printed}");
        Ok(speed)
    }
}

pub(crate) async fn large(options: &Options, report: &mut Report) -> Result<()> {
    let (folder, large) = (TempDir::new()?, LargeFile::new()?);
    let (source, copy) = (large.0.path(), folder.path().join("copy"));
    let (mut copies, mut speeds, mut added) = (Vec::new(), [Vec::new(), Vec::new()], [0.0_f64; 2]);
    for _ in 0..options.runs {
        let ends = [format!("if={}", source.display()), format!("of={}", copy.display())];
        copies.push(speed(Command::new("dd").args(ends).args(["bs=1M", "conv=fsync"]))?.0);
        fs::remove_file(&copy)?;

        let server = Homeserver::keystead().await?;
        let (pid, user) = (server.target.pid, server.users(1).await?.remove(0));
        for direction in [0, 1] {
            pid.reset_peak()?;
            let before = pid.memory()?;
            speeds[direction].push(large.transfer(&server, &user, direction == 0, &[])?);
            added[direction] = added[direction].max((pid.peak_memory()? - before) / MIB);
        }
    }
    let copy = median(copies);
    for ((name, speed), added) in ["upload", "download"].into_iter().zip(speeds.map(median)).zip(added) {
        let goal = "half of a synced copy's speed; under 32 MiB more memory";
        let found = format!("{speed:.0} MiB/s against a synced copy's {copy:.0}; {added:.1} MiB more memory");
        report.add_goal(format!("1 GiB {name}"), goal, found, speed >= copy / 2.0 && added < 32.0);
    }
    Ok(())
}

/// In MiB a second, with what `command` printed.
fn speed(command: &mut Command) -> Result<(f64, String)> {
    let started = Instant::now();
    let printed = output(command)?;
    Ok((LARGE_MIB as f64 / started.elapsed().as_secs_f64(), printed))
}

/// One size that is kept in the database, and one that gets a file.
pub(crate) async fn overwrite(report: &mut Report) -> Result<()> {
    for kib in [16, 64] {
        let process = Server::homeserver();
        let server = Homeserver::at(Target::of(&process)).await?;
        let user = server.users(1).await?.remove(0);
        let use_after = async |writes: usize| {
            for _ in 0..writes {
                server.put(&user, "/pub/a", filler(kib * 1024)).await?;
            }
            // Replaced files are removed in the background.
            tokio::time::sleep(Duration::from_millis(200)).await;
            disk_use(process.data_dir())
        };
        let (before, after) = (use_after(100).await? / MIB, use_after(OVERWRITES).await? / MIB);
        let written = (OVERWRITES * kib) as f64 / 1024.0;
        report.add_goal(
            format!("Disk use over 5,000 overwrites of {kib} KiB"),
            "level, but for the event log (under 512 bytes a write)",
            format!("from {before:.1} to {after:.1} MiB, with {written:.0} MiB written"),
            (after - before) * MIB < 512.0 * OVERWRITES as f64,
        );
    }
    Ok(())
}
