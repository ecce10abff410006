//! Runs `wrk -t1 -c64`, and reads its figures.

use std::{fs, process::Command};

use anyhow::{Context, Result, bail, ensure};
use keystead_tests::Process;
use tempfile::TempDir;

use crate::{Options, system::Pid, target::Target};

/// Requests to prepare for each second, until a run shows that more are needed.
const FIRST_SUPPLY: usize = 2_000;

/// How many failed runs of one kind of work a peer may repeat. Keystead may repeat none.
const PEER_FAILURES: u32 = 3;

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
    reply_bytes: f64,
    pub(crate) per_second: f64,
    pub(crate) p50_ms: f64,
    pub(crate) p99_ms: f64,
    /// The server's own processor time for each request.
    pub(crate) cpu_us: f64,
    pub(crate) database_cpu_us: f64,
    pub(crate) peak_memory: f64,
    /// Of a series: the runs that failed, and were repeated.
    pub(crate) failed_runs: u32,
}

impl Sample {
    /// The 64 requests that are under way when a run ends do not count. A slow server gets a longer run,
    /// so that they are a twentieth of the whole.
    fn fair_seconds(&self) -> u32 {
        (20.0 * 64.0 / self.per_second).min(10.0) as u32
    }

    /// The run with the median rate, with the highest peak of all.
    pub(crate) fn median(mut samples: Vec<Self>) -> Self {
        samples.sort_by(|a, b| a.per_second.total_cmp(&b.per_second));
        let peak_memory = samples.iter().map(|sample| sample.peak_memory).fold(0.0, f64::max);
        Self { peak_memory, ..samples[(samples.len() - 1) / 2] }
    }
}

/// Warms each series up for a second, then makes its runs. The series take turns, so that all meet the
/// same noise.
pub(crate) async fn measure(options: &Options, all: &mut [Series<'_>]) -> Result<()> {
    for _ in 0..=options.runs {
        for series in &mut *all {
            series.add_run(options).await?;
            // The next run may be another server's.
            series.target.pid.until_idle().await?;
        }
    }
    Ok(())
}

/// The runs of one kind of work on one server. The first is the warm-up.
pub(crate) struct Series<'a> {
    target: &'a Target,
    name: &'a str,
    load: Box<dyn Fn(usize) -> Result<Load> + 'a>,
    samples: Vec<Sample>,
    supply: usize,
    failed_runs: u32,
    /// wrk by itself would let a 3xx pass, and showing each reply to the script slows it. So the warm-up
    /// checks each status, and a run without that check counts only if its replies were of this size.
    reply_bytes: Option<f64>,
}

impl<'a> Series<'a> {
    /// `load` is told how many requests to make, which matters if they work only once.
    pub(crate) fn new(target: &'a Target, name: &'a str, load: impl Fn(usize) -> Result<Load> + 'a) -> Self {
        let load = Box::new(load);
        Self {
            target,
            name,
            load,
            samples: Vec::new(),
            supply: FIRST_SUPPLY,
            failed_runs: 0,
            reply_bytes: None,
        }
    }

    /// What [`measure`] found.
    pub(crate) fn median(mut self) -> Sample {
        Sample { failed_runs: self.failed_runs, ..Sample::median(self.samples.split_off(1)) }
    }

    async fn add_run(&mut self, options: &Options) -> Result<()> {
        let Self { target, name, load, samples, supply, failed_runs, reply_bytes } = self;
        let seconds = samples.first().map_or(1, |warm_up| options.seconds.max(warm_up.fair_seconds()));
        loop {
            let requests = load(*supply * seconds as usize)?;
            let outcome = attempt(target, name, seconds, &requests, reply_bytes.is_none()).await;
            if let Err(fault) = &outcome
                && target.is_peer
                && *failed_runs < PEER_FAILURES
            {
                eprintln!("this run does not count: {fault}");
                *failed_runs += 1;
                continue;
            }
            match outcome? {
                Some(sample) if reply_bytes.is_some_and(|size| size != sample.reply_bytes) => {
                    *reply_bytes = None
                }
                Some(sample) => {
                    if samples.is_empty() && sample.reply_bytes.fract() == 0.0 {
                        *reply_bytes = Some(sample.reply_bytes);
                    }
                    ensure!(samples.is_empty() || sample.requests > 0.0, "{name}: nothing was answered");
                    *supply = (sample.per_second as usize * 3 / 2).max(*supply);
                    samples.push(sample);
                    return Ok(());
                }
                None if *supply < 100 * FIRST_SUPPLY => *supply *= 3,
                None => bail!("{name}: the prepared requests ran out"),
            }
        }
    }
}

/// One run of requests that may repeat, with each status checked.
pub(crate) async fn run(target: &Target, name: &str, seconds: u32, load: &Load) -> Result<Sample> {
    let sample = attempt(target, name, seconds, load, true).await?;
    sample.filter(|sample| sample.requests > 0.0).with_context(|| format!("{name}: nothing was answered"))
}

/// Gives none if the requests ran out, which makes the run void.
async fn attempt(
    target: &Target,
    name: &str,
    seconds: u32,
    load: &Load,
    check_each: bool,
) -> Result<Option<Sample>> {
    let folder = TempDir::new()?;
    let (script, requests) = (folder.path().join("wrk.lua"), folder.path().join("requests"));
    fs::write(&script, include_str!("wrk.lua"))?;
    fs::write(&requests, format!("{}\0{}\0", load.body, load.requests.join("\0")))?;
    let status = if check_each { load.status.to_string() } else { "any".to_owned() };
    let mut wrk = Command::new("wrk");
    wrk.args(["-t1", &format!("-c{}", target.connections), "--timeout=10s", &format!("-d{seconds}s"), "-s"])
        .arg(script)
        .arg(target.url());
    wrk.arg("--").arg(requests).arg(status).args(load.once.then_some("once"));

    let cpu = || anyhow::Ok([target.pid.cpu_time()?, target.database.map_or(Ok(0.0), Pid::family_cpu_time)?]);
    target.pid.until_idle().await?;
    target.pid.reset_peak()?;
    let before = cpu()?;
    let printed = Process::spawn(&mut wrk).finished().await.ok();
    let (after, peak_memory) = (cpu()?, target.pid.peak_memory()?);
    let last_line = printed.lines().last().unwrap_or_default();
    let figures: Vec<f64> = last_line.split('\t').filter_map(|figure| figure.parse().ok()).collect();
    let [requests, bytes, micros, p50, p99, failed, ran_out] = figures[..] else {
        bail!("wrk said:\n{printed}")
    };
    if ran_out > 0.0 {
        return Ok(None);
    }
    ensure!(failed == 0.0, "{name} on {}: {failed} requests failed\n{printed}", target.name);
    let [cpu_us, database_cpu_us] = [0, 1].map(|which| (after[which] - before[which]) * 1e6 / requests);
    let (per_second, p50_ms, p99_ms) = (requests / micros * 1e6, p50 / 1e3, p99 / 1e3);
    eprintln!("{name}, {}: {per_second:.0}/s, {cpu_us:.1} µs each", target.name);
    let reply_bytes = bytes / requests;
    Ok(Some(Sample {
        requests,
        reply_bytes,
        per_second,
        p50_ms,
        p99_ms,
        cpu_us,
        database_cpu_us,
        peak_memory,
        failed_runs: 0,
    }))
}
