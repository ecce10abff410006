//! The benchmark of `docs/performance.md`. It needs Linux, and all of its traffic stays on loopback.

mod abuse;
mod chart;
mod crowds;
mod delay;
mod far;
mod files;
mod folders;
mod neighbours;
mod peers;
mod postgres;
mod relay;
mod report;
mod requests;
mod scale;
mod sign_in;
mod system;
mod target;
mod tls;
mod webdav;
mod wrk;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum, value_parser};

use crate::{peers::Peers, report::Report};

/// Measures Keystead beside pubky-homeserver and http-relay. Data goes under TMPDIR.
#[derive(Parser)]
struct Options {
    /// The parts to run; all if none is named.
    parts: Vec<Part>,

    /// Length of one run.
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u32).range(1..=60))]
    seconds: u32,

    /// Runs of which the median is taken.
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=15))]
    runs: u32,

    /// Accounts in the larger data set of `scale`, which has 100 entries for each.
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1_000..=100_000))]
    users: u32,

    /// Folder that the peers are installed into, unless they are in its bin/ already.
    #[arg(long, value_name = "DIR", default_value = "target/peers")]
    peers: PathBuf,

    /// Measure Keystead without the peers.
    #[arg(long)]
    alone: bool,

    /// Also write the results into docs/performance.md and its chart.
    #[arg(long, conflicts_with_all = ["parts", "alone"])]
    record: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    /// Public and private reads, and listings.
    Reads,
    /// Durable writes.
    Writes,
    /// Pubky and native sign-ins, and the time from approval to a session.
    SignIn,
    /// Relay posts.
    Relay,
    /// 10,000 long polls.
    Polls,
    /// Writes under 1,000 event streams.
    Streams,
    /// Reads and writes beside slow uploads.
    Trickle,
    /// A 1 GiB file.
    Large,
    /// Many small files, up and down with `keystead`.
    Folders,
    /// Listing a large folder over WebDAV.
    Webdav,
    /// Disk use of overwrites.
    Overwrite,
    /// Reads over TLS, and a 1 GiB file over HTTP/2.
    Tls,
    /// A tenfold larger data set, and starting after a crash.
    Scale,
    /// One user beside the worst that another can do.
    Neighbours,
    /// Two nodes, with 1 ms each way to PostgreSQL.
    Far,
}

impl Options {
    fn wants(&self, part: Part) -> bool {
        self.parts.is_empty() || self.parts.contains(&part)
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse();
    let mut report = Report::new(system::prepare()?, &options);
    eprintln!("building the servers");
    keystead_tests::build_only_servers();
    let is_alone = options.alone || matches!(options.parts[..], [Part::Webdav | Part::Tls]);
    let peers = if is_alone { Peers::default() } else { Peers::install(&options.peers) };
    let outcome = run(&options, &peers, &mut report).await;
    println!("{}", report.markdown(true));
    outcome?;
    if options.record { report.record() } else { Ok(()) }
}

async fn run(options: &Options, peers: &Peers, report: &mut Report) -> Result<()> {
    requests::run(options, peers, report).await?;
    for part in Part::value_variants().iter().filter(|part| options.wants(**part)) {
        match part {
            Part::Reads | Part::Writes => {}
            Part::SignIn => {
                sign_in::native_against_pubky(options, report).await?;
                sign_in::approval(report).await?;
            }
            Part::Relay => relay::posts(options, peers, report).await?,
            Part::Polls => relay::polls(options, peers, report).await?,
            Part::Streams => crowds::streams(options, report).await?,
            Part::Trickle => crowds::trickle(options, report).await?,
            Part::Large => files::large(options, report).await?,
            Part::Folders => folders::run(options, report).await?,
            Part::Webdav => webdav::run(options, report).await?,
            Part::Overwrite => files::overwrite(report).await?,
            Part::Neighbours => neighbours::run(options, report).await?,
            Part::Tls => tls::run(options, report).await?,
            Part::Far => far::run(options, peers, report).await?,
            Part::Scale => scale::run(options, report).await?,
        }
    }
    Ok(())
}
