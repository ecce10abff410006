//! Reads, writes and sign-ins, on each homeserver.

use anyhow::Result;

use crate::{
    Options, Part,
    peers::{self, Peers},
    postgres::Postgres,
    report::{Goals, Report, Side},
    sign_in,
    target::{Homeserver, USERS, User},
    wrk::{self, Load, Series, head},
};

struct Contender {
    side: Side,
    server: Homeserver,
    users: Vec<User>,
}

/// Makes a run's requests. Those that work only once are made in the number given.
type Work = fn(&Contender, usize) -> Result<Load>;

const WORKS: [(Part, &str, Goals, Work); 6] = [
    (Part::Reads, "Public read", Goals(20.0, Some(3.0)), |at, _| {
        Ok(Load::reads(at.users.iter().map(|user| user.public_get("/pub/a")).collect()))
    }),
    (Part::Reads, "Private read with a bearer", Goals(20.0, Some(3.0)), |at, _| {
        let read = |user: &User| head("GET", &user.at("/priv/a"), &user.authorization(), 0);
        Ok(Load::reads(at.users.iter().map(read).collect()))
    }),
    (Part::Reads, "Listing of 100 entries", Goals(10.0, Some(3.0)), |at, _| {
        Ok(Load::reads(vec![at.users[0].public_get("/pub/list/")]))
    }),
    (Part::Writes, "Durable write, 32 users", Goals(20.0, Some(3.0)), |at, _| Ok(Load::new_files(&at.users))),
    (Part::Writes, "Durable write, one user", Goals(20.0, Some(3.0)), |at, _| {
        Ok(Load::new_files(&at.users[..1]))
    }),
    (Part::SignIn, "Sign-in (Pubky grant and proof)", Goals(6.0, None), |at, count| {
        sign_in::pubky(&at.server, &at.users, count)
    }),
];

pub(crate) async fn run(options: &Options, peers: &Peers, report: &mut Report) -> Result<()> {
    if !WORKS.iter().any(|(part, ..)| options.wants(*part)) {
        return Ok(());
    }
    let with_node = cfg!(feature = "cluster");
    let postgres = if with_node || peers.homeserver.is_some() { Postgres::start()? } else { None };
    let mut contenders = vec![Contender::new(Side::Keystead, Homeserver::keystead().await?).await?];
    if let (Some(program), Some(postgres)) = (&peers.homeserver, &postgres) {
        contenders.push(Contender::new(Side::Peer, peers::homeserver(program, postgres).await?).await?);
    }
    measure(options, contenders, report).await?;
    // Afterwards, since PostgreSQL goes on writing its rows out and would slow the peer.
    if let Some(postgres) = postgres.as_ref().filter(|_| with_node) {
        let [node] = Homeserver::nodes(postgres).await?;
        if options.wants(Part::Writes) {
            let size = file_size(&node, postgres).await?;
            report.add_note(format!("On PostgreSQL a 1 KiB file takes {size:.1} KiB."));
        }
        measure(options, vec![Contender::new(Side::Cluster, node).await?], report).await?;
    }
    Ok(())
}

/// In KiB, with its event and its share of the indexes.
async fn file_size(node: &Homeserver, postgres: &Postgres) -> Result<f64> {
    const FILES: usize = 10_000;
    let (users, before) = (node.users(USERS).await?, postgres.size("keystead")?);
    node.fill(users.iter().cycle().zip((0..FILES).map(|n| format!("/pub/sized/{n:013}")))).await?;
    Ok((postgres.size("keystead")? - before) / 1024.0 / FILES as f64)
}

impl Contender {
    /// Signs the users in, and stores what the reads need.
    async fn new(side: Side, server: Homeserver) -> Result<Self> {
        let users = server.users(USERS).await?;
        let files = users.iter().flat_map(|user| ["/pub/a", "/priv/a"].map(|path| (user, path.to_owned())));
        server.fill(files.chain((0..100).map(|n| (&users[0], format!("/pub/list/{n:013}"))))).await?;
        server.expect_lines(&users[0].at("/pub/list/"), 100).await?;
        Ok(Self { side, server, users })
    }
}

async fn measure(options: &Options, contenders: Vec<Contender>, report: &mut Report) -> Result<()> {
    for (_, name, goals, work) in WORKS.into_iter().filter(|(part, ..)| options.wants(*part)) {
        let mut all: Vec<Series<'_>> = (contenders.iter())
            .map(|at| Series::new(&at.server.target, name, move |count| work(at, count)))
            .collect();
        wrk::measure(options, &mut all).await?;
        for (contender, series) in contenders.iter().zip(all) {
            report.add_rate(name, goals, contender.side, series.median());
        }
    }
    Ok(())
}
