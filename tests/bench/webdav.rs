//! Listing one large folder over WebDAV, beside `rclone serve webdav`.

use std::{fs, process::Command};

use anyhow::{Context, Result, ensure};
use keystead_tests::Process;
use tempfile::TempDir;

use crate::{
    Options,
    report::{Report, median},
    system::{MIB, free_port, output},
    target::{BODY_BYTES, Homeserver, filler},
};

const FILES: usize = 10_000;

/// What rclone asks for as a client.
const NAMED: &str = "<propfind xmlns='DAV:'><prop><displayname/><getlastmodified/><getcontentlength/><resourcetype/>\
                     <getcontenttype/><checksums xmlns='http://owncloud.org/ns'/></prop></propfind>";

pub(crate) async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let (server, local) = (Homeserver::keystead().await?, TempDir::new()?);
    let user = &server.users(1).await?[0];
    let name = |number: usize| format!("{number:06}.txt");
    for count in [FILES, 10 * FILES] {
        server.fill((0..count).map(|number| (user, format!("/priv/{count}/{}", name(number))))).await?;
    }
    let ours = |count: usize| format!("{}/dav/{}/priv/{count}/", server.target.url(), user.key);

    let peer = match options.alone || Command::new("rclone").arg("version").output().is_err() {
        true => None,
        false => {
            (0..FILES)
                .try_for_each(|number| fs::write(local.path().join(name(number)), filler(BODY_BYTES)))?;
            let (address, mut rclone) = (format!("127.0.0.1:{}", free_port()?), Command::new("rclone"));
            rclone.args(["serve", "webdav", "--config", "/dev/null", "--addr", &address]).arg(local.path());
            let process = Process::spawn(&mut rclone);
            process.line_with("started on");
            Some((format!("http://{address}/"), process))
        }
    };
    let time = |url: &str, body: &str, count: usize| {
        median_seconds(url, &user.bearer, body, count, 5 * options.runs)
    };
    server.target.pid.until_idle().await?;
    for (what, body) in [("all properties", ""), ("rclone's properties", NAMED)] {
        let (name, seconds) =
            (format!("`PROPFIND` of 10,000 files, {what}"), time(&ours(FILES), body, FILES)?);
        let Some((url, _)) = &peer else {
            report.add_figure(&name, format!("{:.0} ms", seconds * 1e3));
            continue;
        };
        let theirs = time(url, body, FILES)?;
        let found = format!(
            "**{:.1}×**: {:.0} ms against rclone's {:.0}",
            theirs / seconds,
            seconds * 1e3,
            theirs * 1e3
        );
        report.add_goal(name, "5×", found, theirs >= 5.0 * seconds);
    }

    let mut costs = Vec::new();
    for count in [FILES, 10 * FILES] {
        // Once before, so that the database's cache has what it will take.
        median_seconds(&ours(count), &user.bearer, "", count, 1)?;
        server.target.pid.reset_peak()?;
        let before = server.target.pid.memory()?;
        let seconds = time(&ours(count), "", count)?;
        costs.push((seconds, (server.target.pid.peak_memory()? - before).max(0.0) / MIB));
    }
    let (times, growth) = (costs[1].0 / costs[0].0, costs[1].1);
    report.add_goal(
        "`PROPFIND` of 100,000 files",
        "12 times as long at most, in level memory",
        format!("{times:.1} times as long; {growth:.1} MiB more memory against {:.1}", costs[0].1),
        times <= 12.0 && growth <= costs[0].1 + 4.0,
    );
    Ok(())
}

/// The time until `curl` has the whole listing of `count` files. A first run warms up and checks the reply.
fn median_seconds(url: &str, bearer: &str, body: &str, count: usize, runs: u32) -> Result<f64> {
    let curl = |more: &[&str]| {
        let mut curl = Command::new("curl");
        curl.args(["-fsS", "--noproxy", "*", "-X", "PROPFIND", "-H", "Depth: 1", "--oauth2-bearer", bearer]);
        output(curl.args(["--data-binary", body, url]).args(more))
    };
    let xml = curl(&[])?;
    ensure!(xml.matches("</D:response>").count() == count + 1, "{url} does not list {count} files");
    let run = |_| {
        let printed = curl(&["-o", "/dev/null", "-w", "%{size_download} %{time_total}"])?;
        let (size, seconds) = printed.split_once(' ').context("curl gave no time")?;
        ensure!(size.parse::<usize>()? >= xml.len(), "{url} gave a shorter reply");
        Ok(seconds.parse()?)
    };
    (0..runs).map(run).collect::<Result<Vec<f64>>>().map(median)
}
