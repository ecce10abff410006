//! Reads, writes and sign-ins, on each homeserver in turn.

use anyhow::Result;

use crate::{
    Options, Part,
    peers::{self, Peers},
    postgres::Postgres,
    report::{Goals, Report, Side},
    sign_in,
    target::{Homeserver, USERS},
    wrk::{self, Load, head},
};

pub(crate) async fn run(options: &Options, peers: &Peers, report: &mut Report) -> Result<()> {
    if ![Part::Reads, Part::Writes, Part::SignIn].into_iter().any(|part| options.wants(part)) {
        return Ok(());
    }
    measure(options, Side::Keystead, &Homeserver::keystead().await?, report).await?;
    let with_node = cfg!(feature = "cluster");
    if (with_node || peers.homeserver.is_some())
        && let Some(postgres) = Postgres::start()?
    {
        if let Some(program) = &peers.homeserver {
            measure(options, Side::Peer, &peers::homeserver(program, &postgres).await?, report).await?;
        }
        if with_node {
            let node = Homeserver::node(&postgres).await?;
            if options.wants(Part::Writes) {
                report.add_note(format!(
                    "On PostgreSQL a 1 KiB file takes {:.1} KiB.",
                    file_size(&node, &postgres).await?
                ));
            }
            measure(options, Side::Cluster, &node, report).await?;
        }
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

async fn measure(options: &Options, side: Side, server: &Homeserver, report: &mut Report) -> Result<()> {
    let users = &server.users(USERS).await?;
    let mut row = async |name: &'static str, goals: Goals, load: &dyn Fn(usize) -> Result<Load>| {
        let sample = wrk::measure(options, &server.target, name, load).await?;
        report.add_rate(name, goals, side, sample);
        anyhow::Ok(sample)
    };
    if options.wants(Part::Reads) {
        let files = users.iter().flat_map(|user| ["/pub/a", "/priv/a"].map(|path| (user, path.to_owned())));
        server.fill(files.chain((0..100).map(|n| (&users[0], format!("/pub/list/{n:013}"))))).await?;
        server.expect_lines(&users[0].at("/pub/list/"), 100).await?;

        let public = users.iter().map(|user| user.public_get("/pub/a"));
        row("Public read", Goals(20.0, Some(3.0)), &|_| Ok(Load::reads(public.clone().collect()))).await?;
        let private = users.iter().map(|user| head("GET", &user.at("/priv/a"), &user.authorization(), 0));
        row("Private read with a bearer", Goals(20.0, Some(3.0)), &|_| {
            Ok(Load::reads(private.clone().collect()))
        })
        .await?;
        let listing = users[0].public_get("/pub/list/");
        row("Listing of 100 entries", Goals(10.0, Some(3.0)), &|_| Ok(Load::reads(vec![listing.clone()])))
            .await?;
    }
    if options.wants(Part::Writes) {
        row("Durable write, 32 users", Goals(20.0, Some(3.0)), &|_| Ok(Load::new_files(users))).await?;
        row("Durable write, one user", Goals(20.0, Some(3.0)), &|_| Ok(Load::new_files(&users[..1]))).await?;
    }
    if options.wants(Part::SignIn) {
        let pubky = |count: usize| sign_in::pubky(server, users, count);
        let pubky = row("Sign-in (Pubky grant and proof)", Goals(6.0, None), &pubky).await?.per_second;
        if side == Side::Keystead {
            let native = |count: usize| sign_in::native(server, users, count);
            let native = wrk::measure(options, &server.target, "Native sign-in", native).await?.per_second;
            let found = format!("{native:.0}/s against {pubky:.0}/s");
            report.add_goal("Native sign-in against Pubky's", "no slower", found, native >= pubky);
        }
    }
    Ok(())
}
