//! The relay on its own: posts, and the memory of long polls.

use std::{path::Path, time::Duration};

use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt, stream};
use keystead_tests::{Server, command};
use tokio::net::TcpStream;

use crate::{
    Options,
    peers::{self, Peers},
    report::{Goals, Report, Side, median},
    target::{BODY_BYTES, HTTP, Target, expect, expect_status, filler},
    wrk::{self, Load, Series, head},
};

/// Posts go round this many inboxes, so that neither relay is ever full.
const INBOXES: usize = 5_000;

const POLLS: usize = 10_000;

/// Without a peer, its memory for each poll is taken to be this.
const PEER_KIB: f64 = 19.0;

fn inbox(number: usize) -> String {
    format!("/inbox/{number:043}")
}

/// Starts the peer's `program`, or else Keystead's.
async fn start(program: Option<&Path>, on_disk: bool) -> Result<Target> {
    match program {
        Some(program) => peers::relay(program, on_disk).await,
        None if on_disk => Ok(Target::owning(Server::relay())),
        None => Ok(Target::start(&mut command("keystead-relay"))),
    }
}

pub(crate) async fn posts(options: &Options, peers: &Peers, report: &mut Report) -> Result<()> {
    let load = |_| {
        let requests = (0..INBOXES).map(|number| head("POST", &inbox(number), "", BODY_BYTES)).collect();
        Ok(Load { status: 200, ..Load::writes(requests) })
    };
    for (name, on_disk) in [("Relay post, in memory", false), ("Relay post, on disk", true)] {
        let mut relays = vec![start(None, on_disk).await?];
        if let Some(program) = &peers.relay {
            relays.push(start(Some(program), on_disk).await?);
        }
        let mut all: Vec<Series<'_>> = relays.iter().map(|relay| Series::new(relay, name, load)).collect();
        wrk::measure(options, &mut all).await?;
        for (side, series) in [Side::Keystead, Side::Peer].into_iter().zip(all) {
            report.add_rate(name, Goals(3.0, None), side, series.median());
        }
    }
    Ok(())
}

pub(crate) async fn polls(options: &Options, peers: &Peers, report: &mut Report) -> Result<()> {
    let measure = async |program: Option<&Path>| {
        let mut runs: Vec<f64> = Vec::new();
        for _ in 0..options.runs {
            runs.push(kib_per_poll(&start(program, false).await?).await?);
        }
        anyhow::Ok(median(runs))
    };
    let ours = measure(None).await?;
    let (theirs, goal) = match &peers.relay {
        Some(program) => (measure(Some(program)).await?, "at most the peer's"),
        None => (PEER_KIB, "at most"),
    };
    let (goal, found) = (format!("{goal} {theirs:.1} KiB"), format!("{ours:.1} KiB ({theirs:.1})"));
    report.add_goal("Memory for each of 10,000 long polls", goal, found, ours <= theirs);
    Ok(())
}

async fn kib_per_poll(relay: &Target) -> Result<f64> {
    let before = relay.pid.memory()?;
    let mut polls: Vec<TcpStream> = Vec::new();
    for number in 0..POLLS {
        polls.push(relay.begin(&head("GET", &inbox(number), "", 0)).await?);
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    let added = relay.pid.memory()? - before;
    // Each was truly waiting if it now gets its message.
    let answer = async |(number, mut poll): (usize, TcpStream)| {
        expect(200, HTTP.post(relay.url() + &inbox(number)).body(filler(64))).await?;
        expect_status(200, &mut poll).await
    };
    stream::iter(polls).enumerate().map(answer).buffer_unordered(64).try_collect::<()>().await?;
    Ok(added / 1024.0 / POLLS as f64)
}
