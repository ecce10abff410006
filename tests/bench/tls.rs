//! Our own HTTPS, beside Caddy in front of us and nginx on plain files.

use std::{fs, process::Command, time::Instant};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use keystead_sdk::Bytes;
use keystead_test_support::tls::{CERTIFICATE, CertificateFiles};
use keystead_tests::{Process, command, system_tool};
use reqwest::{Body, Certificate, Client};
use tempfile::TempDir;

use crate::{
    Options,
    files::{LARGE_MIB, LargeFile},
    peers,
    report::{Report, grouped},
    system::free_port,
    target::{BODY_BYTES, Homeserver, Target, USERS, User, expect, filler},
    wrk::{self, Load, Series},
};

/// A transfer's speed varies by a third with how its few threads happen to share the cores, so it gets more runs.
const ROUNDS: u32 = 4;

pub(crate) async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let (files, folder) = (CertificateFiles::default(), TempDir::new()?);
    let mut program = command("keystead-homeserver");
    program.args(["--signup", "open", "--data-dir"]).arg(folder.path().join("data"));
    let secure = Homeserver::at(Target::start(
        program.arg("--tls-cert").arg(&files.chain).arg("--tls-key").arg(&files.key),
    ))
    .await?;
    reads(options, report, &secure, &files, &folder).await?;

    let (large, user) = (LargeFile::new()?, secure.users(1).await?.remove(0));
    for (client, name) in ["curl", "the Rust SDK's HTTP client"].into_iter().enumerate() {
        for (way, is_upload) in [("up", true), ("down", false)] {
            let mut speeds: [Vec<f64>; 2] = Default::default();
            for round in 0..(ROUNDS * options.runs) as usize {
                // Every other upload can be a third slower, by either version. So they take turns to go first.
                for version in [round % 2, 1 - round % 2] {
                    secure.target.pid.until_idle().await?;
                    let flags =
                        [["--http2", "--http1.1"][version], "--cacert", &files.chain.to_string_lossy()];
                    speeds[version].push(match client {
                        0 => large.transfer(&secure, &user, is_upload, &flags)?,
                        _ => transfer(&secure, &user, is_upload, version == 0).await?,
                    });
                }
            }
            eprintln!("1 GiB {way} with {name}, by HTTP/2 and by HTTP/1.1: {speeds:.0?} MiB/s");
            let [two, one] = speeds.map(overall);
            let found = format!("{:.2} of HTTP/1.1's speed: {two:.0} MiB/s against {one:.0}", two / one);
            report.add_goal(format!("1 GiB {way} over HTTP/2, with {name}"), "0.8", found, two >= 0.8 * one);
        }
    }
    Ok(())
}

/// All bytes over all time. A median would jump between the slower and the faster runs.
fn overall(speeds: Vec<f64>) -> f64 {
    speeds.len() as f64 / speeds.iter().map(|speed| speed.recip()).sum::<f64>()
}

/// In MiB a second. The SDK cannot be held to HTTP/1.1, so this is reqwest with the SDK's windows and frames.
async fn transfer(server: &Homeserver, user: &User, is_upload: bool, is_http2: bool) -> Result<f64> {
    const PART: usize = 64 << 10;
    let client =
        Client::builder().no_proxy().tls_certs_only([Certificate::from_der(CERTIFICATE.cert.der())?]);
    let client = client
        .http2_initial_stream_window_size(4 << 20)
        .http2_initial_connection_window_size(1 << 30)
        .http2_max_frame_size(128 << 10);
    let client = if is_http2 { client } else { client.http1_only() }.build()?;
    let (url, started) = (server.target.url() + &user.at("/priv/large"), Instant::now());
    if is_upload {
        let parts = stream::repeat(Bytes::from(filler(PART))).take((LARGE_MIB << 20) / PART).map(anyhow::Ok);
        expect(201, client.put(url).bearer_auth(&user.bearer).body(Body::wrap_stream(parts))).await?;
    } else {
        let parts = expect(200, client.get(url).bearer_auth(&user.bearer)).await?.bytes_stream();
        let size = parts.try_fold(0, async |size, part| Ok(size + part.len())).await?;
        ensure!(size == LARGE_MIB << 20, "{size} bytes came");
    }
    Ok(LARGE_MIB as f64 / started.elapsed().as_secs_f64())
}

async fn reads(
    options: &Options,
    report: &mut Report,
    secure: &Homeserver,
    files: &CertificateFiles,
    folder: &TempDir,
) -> Result<()> {
    let plain = Homeserver::keystead().await?;
    let mut requests = Vec::new();
    for server in [secure, &plain] {
        let users = server.users(USERS).await?;
        server.fill(users.iter().map(|user| (user, "/pub/a".to_owned()))).await?;
        for user in &users {
            let public = folder.path().join(&user.at("/pub")[1..]);
            fs::create_dir_all(&public).and_then(|()| fs::write(public.join("a"), filler(BODY_BYTES)))?;
        }
        requests.push(users.iter().map(|user| user.public_get("/pub/a")).collect::<Vec<_>>());
    }
    let mut others = Vec::new();
    if !options.alone {
        others
            .extend(caddy(files, folder, &plain.target.address).await?.map(|peer| (peer, &requests[1], 4.0)));
        others.extend(nginx(files, folder).await?.map(|peer| (peer, &requests[0], 0.8)));
    }
    let all = [(&secure.target, &requests[0])]
        .into_iter()
        .chain(others.iter().map(|(peer, requests, _)| (peer, *requests)));
    let mut all: Vec<_> = all
        .map(|(target, requests)| Series::new(target, "TLS read", |_| Ok(Load::reads(requests.clone()))))
        .collect();
    wrk::measure(options, &mut all).await?;
    let rates: Vec<f64> = all.into_iter().map(|series| series.median().per_second).collect();
    report.add_figure("Public reads over TLS", format!("{}/s", grouped(rates[0])));
    for ((peer, _, goal), theirs) in others.iter().zip(&rates[1..]) {
        let found = format!("**{:.2}×** its {}/s", rates[0] / theirs, grouped(*theirs));
        report.add_goal(
            format!("Those, against {}", peer.name),
            format!("{goal}×"),
            found,
            rates[0] >= goal * theirs,
        );
    }
    Ok(())
}

async fn caddy(files: &CertificateFiles, folder: &TempDir, upstream: &str) -> Result<Option<Target>> {
    let (Some(program), port) = (system_tool("caddy"), free_port()?) else { return Ok(None) };
    let (chain, key) = (files.chain.display(), files.key.display());
    let config = format!(
        "{{\nadmin off\nauto_https off\nocsp_stapling off\ndefault_sni localhost\nstorage file_system caddy\n}}\n\
         https://:{port} {{\nbind 127.0.0.1\ntls {chain} {key}\n\
         reverse_proxy {upstream} {{\ntransport http {{\nkeepalive_idle_conns_per_host 64\n}}\n}}\n}}"
    );
    fs::write(folder.path().join("Caddyfile"), config)?;
    secured(
        peers::start(
            "Caddy in front of Keystead",
            Command::new(program).arg("run").current_dir(folder),
            port,
        )
        .await?,
    )
}

/// With a worker for each core, as Debian has it.
async fn nginx(files: &CertificateFiles, folder: &TempDir) -> Result<Option<Target>> {
    /// Workers outlive a master that is killed.
    struct Stop(Command);

    impl Drop for Stop {
        fn drop(&mut self) {
            Process::spawn(&mut self.0).wait();
            std::thread::sleep(std::time::Duration::from_millis(500));
        }
    }

    let (Some(program), port) = (system_tool("nginx"), free_port()?) else { return Ok(None) };
    let (chain, key) = (files.chain.display(), files.key.display());
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
    let config = format!(
        "user root; worker_processes auto; pid nginx.pid; error_log stderr; events {{}}\n\
         http {{ access_log off; sendfile on; keepalive_requests 100000000; {}\n\
         server {{ listen 127.0.0.1:{port} ssl reuseport; ssl_protocols TLSv1.3; ssl_certificate {chain}; \
         ssl_certificate_key {key}; root .; }} }}",
        temporary.concat()
    );
    fs::write(folder.path().join("nginx.conf"), config)?;
    let nginx = |flags: [&str; 2]| {
        let mut command = Command::new(&program);
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path()).args(flags);
        command
    };
    let target = peers::start("nginx serving files", &mut nginx(["-g", "daemon off;"]), port).await?;
    secured(target.stopping_first(Stop(nginx(["-s", "stop"]))))
}

fn secured(mut target: Target) -> Result<Option<Target>> {
    target.scheme = "https";
    Ok(Some(target))
}
