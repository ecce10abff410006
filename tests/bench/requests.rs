//! Reads, writes and sign-ins, on each homeserver in turn.

use anyhow::Result;

use crate::{
    Options, Part,
    peers::{self, Peers},
    postgres::Postgres,
    report::{Report, Side},
    sign_in,
    target::{Homeserver, USERS},
    wrk::{self, Load, head},
};

pub(crate) async fn run(options: &Options, peers: &Peers, report: &mut Report) -> Result<()> {
    if ![Part::Reads, Part::Writes, Part::SignIn].into_iter().any(|part| options.wants(part)) {
        return Ok(());
    }
    measure(options, Side::Keystead, &Homeserver::keystead().await?, report).await?;
    if let Some(program) = &peers.homeserver
        && let Some(postgres) = Postgres::start()?
    {
        measure(options, Side::Peer, &peers::homeserver(program, &postgres.url()).await?, report).await?;
    }
    Ok(())
}

async fn measure(options: &Options, side: Side, server: &Homeserver, report: &mut Report) -> Result<()> {
    let users = &server.users(USERS).await?;
    let mut row = async |name: &'static str, goal: f64, load: &dyn Fn(usize) -> Result<Load>| {
        let sample = wrk::measure(options, &server.target, name, load).await?;
        report.add_rate(name, goal, side, sample);
        anyhow::Ok(sample)
    };
    if options.wants(Part::Reads) {
        let files = users.iter().flat_map(|user| ["/pub/a", "/priv/a"].map(|path| (user, path.to_owned())));
        server.fill(files.chain((0..100).map(|n| (&users[0], format!("/pub/list/{n:013}"))))).await?;
        server.expect_lines(&users[0].at("/pub/list/"), 100).await?;

        let public = users.iter().map(|user| user.public_get("/pub/a"));
        row("Public read", 20.0, &|_| Ok(Load::reads(public.clone().collect()))).await?;
        let private = users.iter().map(|user| head("GET", &user.at("/priv/a"), &user.authorization(), 0));
        row("Private read with a bearer", 20.0, &|_| Ok(Load::reads(private.clone().collect()))).await?;
        let listing = users[0].public_get("/pub/list/");
        row("Listing of 100 entries", 10.0, &|_| Ok(Load::reads(vec![listing.clone()]))).await?;
    }
    if options.wants(Part::Writes) {
        row("Durable write, 32 users", 20.0, &|_| Ok(Load::new_files(users))).await?;
        row("Durable write, one user", 20.0, &|_| Ok(Load::new_files(&users[..1]))).await?;
    }
    if options.wants(Part::SignIn) && side != Side::Cluster {
        let pubky = |count: usize| sign_in::pubky(server, users, count);
        let pubky = row("Sign-in (Pubky grant and proof)", 6.0, &pubky).await?.per_second;
        if side == Side::Keystead {
            let native = |count: usize| sign_in::native(server, users, count);
            let native = wrk::measure(options, &server.target, "Native sign-in", native).await?.per_second;
            let found = format!("{native:.0}/s against {pubky:.0}/s");
            report.add_goal("Native sign-in against Pubky's", "no slower", found, native >= pubky);
        }
    }
    Ok(())
}
