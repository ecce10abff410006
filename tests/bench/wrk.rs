//! Runs `wrk -t1 -c64`, and reads its figures.

use std::{fs, process::Command, time::Duration};

use anyhow::{Result, bail, ensure};
use keystead_tests::Process;
use tempfile::TempDir;

use crate::{Options, target::Target};

/// Requests to prepare for each second, until a run shows that more are needed.
const FIRST_SUPPLY: usize = 2_000;

/// The requests of one run, as they go on the wire.
pub(crate) struct Load {
    /// In each, a count replaces `{n}`.
    pub(crate) requests: Vec<String>,
    /// Follows every request.
    pub(crate) body: String,
    /// Of every reply.
    pub(crate) status: u16,
    /// Whether a request works only once. Otherwise they are sent round and round.
    pub(crate) once: bool,
}

impl Load {
    pub(crate) fn reads(requests: Vec<String>) -> Self {
        Self { requests, body: String::new(), status: 200, once: false }
    }
}

/// A request's head. `headers` are whole lines.
pub(crate) fn head(method: &str, path: &str, headers: &str, length: usize) -> String {
    let length = if length > 0 { format!("Content-Length: {length}\r\n") } else { String::new() };
    format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\n{headers}{length}\r\n")
}

/// What one run showed.
#[derive(Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) requests: f64,
    pub(crate) per_second: f64,
    pub(crate) p50_ms: f64,
    pub(crate) p99_ms: f64,
    /// The server's own processor time for each request.
    pub(crate) cpu_us: f64,
    pub(crate) peak_memory: f64,
}

impl Sample {
    /// The run with the median rate, with the highest peak of all.
    pub(crate) fn median(mut samples: Vec<Self>) -> Self {
        samples.sort_by(|a, b| a.per_second.total_cmp(&b.per_second));
        let peak_memory = samples.iter().map(|sample| sample.peak_memory).fold(0.0, f64::max);
        Self { peak_memory, ..samples[(samples.len() - 1) / 2] }
    }
}

/// Warms up for a second, then takes the median of the runs. `load` is told how many requests to
/// make, which matters if they work only once.
pub(crate) async fn measure(
    options: &Options,
    target: &Target,
    name: &str,
    mut load: impl FnMut(usize) -> Result<Load>,
) -> Result<Sample> {
    let (mut samples, mut supply): (Vec<Sample>, usize) = (Vec::new(), FIRST_SUPPLY);
    while samples.len() <= options.runs as usize {
        let seconds = if samples.is_empty() { 1 } else { options.seconds };
        let requests = load(supply * seconds as usize)?;
        match attempt(target, name, seconds, &requests).await? {
            Some(sample) => {
                supply = supply.max(sample.per_second as usize * 3 / 2);
                samples.push(sample);
            }
            None if supply < 100 * FIRST_SUPPLY => supply *= 3,
            None => bail!("{name}: the prepared requests ran out"),
        }
    }
    Ok(Sample::median(samples.split_off(1)))
}

/// One run of requests that may repeat.
pub(crate) async fn run(target: &Target, name: &str, seconds: u32, load: &Load) -> Result<Sample> {
    let Some(sample) = attempt(target, name, seconds, load).await? else { bail!("{name}: it ran out") };
    Ok(sample)
}

/// Gives none if the requests ran out, which makes the run void.
async fn attempt(target: &Target, name: &str, seconds: u32, load: &Load) -> Result<Option<Sample>> {
    let folder = TempDir::new()?;
    let (script, requests) = (folder.path().join("wrk.lua"), folder.path().join("requests"));
    fs::write(&script, include_str!("wrk.lua"))?;
    fs::write(&requests, format!("{}\0{}\0", load.body, load.requests.join("\0")))?;
    let mut wrk = Command::new("wrk");
    wrk.args(["-t1", "-c64", "--timeout=10s", &format!("-d{seconds}s"), "-s"]).arg(script).arg(target.url());
    wrk.arg("--").arg(requests).arg(load.status.to_string()).args(load.once.then_some("once"));

    target.pid.reset_peak()?;
    let cpu_before = target.pid.cpu_time()?;
    let printed = Process::spawn(&mut wrk).finished().await.ok();
    let (cpu, peak_memory) = (target.pid.cpu_time()? - cpu_before, target.pid.peak_memory()?);
    let last_line = printed.lines().last().unwrap_or_default();
    let figures: Vec<f64> = last_line.split('\t').filter_map(|figure| figure.parse().ok()).collect();
    let [requests, micros, p50, p99, failed, ran_out] = figures[..] else { bail!("wrk said:\n{printed}") };
    if ran_out > 0.0 {
        return Ok(None);
    }
    ensure!(failed == 0.0 && requests > 0.0, "{name} on {}: {failed} failed\n{printed}", target.name);
    let sample = Sample {
        requests,
        per_second: requests / micros * 1e6,
        p50_ms: p50 / 1e3,
        p99_ms: p99 / 1e3,
        cpu_us: cpu.as_secs_f64() * 1e6 / requests,
        peak_memory,
    };
    eprintln!("{name}, {}: {:.0}/s, {:.1} µs each", target.name, sample.per_second, sample.cpu_us);
    // The requests that wrk left behind must not weigh on the next run.
    tokio::time::sleep(Duration::from_secs_f64(p99 / 1e6)).await;
    Ok(Some(sample))
}
