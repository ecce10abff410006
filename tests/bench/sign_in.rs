//! Sign-ins. Each is a new grant with a proof of its own, signed just before its run.

use std::time::{Duration, Instant};

use anyhow::Result;
use keystead_protocol::{AuthToken, Capabilities, Digest, Operation, Proof, SecretKey, Signed, random};
use keystead_sdk::{Client, signer::Authenticator};
use keystead_tests::Server;
use serde_json::{Value, json};

use crate::{
    Options,
    report::{Report, grouped, median},
    target::{GRANT_LIFE, Homeserver, PATIENCE, USERS, User, now},
    wrk::{self, Load, Series, head},
};

const APPROVALS: usize = 101;

pub(crate) fn pubky(server: &Homeserver, users: &[User], count: usize) -> Result<Load> {
    load("/auth/grant/session", users, count, |user| Ok(json!(server.new_grant(&user.root)?)))
}

fn native(server: &Homeserver, users: &[User], count: usize) -> Result<Load> {
    load("/v1/sessions", users, count, |user| {
        let client = SecretKey::generate();
        let token = AuthToken {
            issued_at: now(),
            user: user.key,
            capabilities: Capabilities::root(),
            app: "bench.example".parse()?,
            client_key: client.public_key(),
            audience: server.key,
            grant_expires_at: now().plus(GRANT_LIFE),
            request: Digest::from_bytes(random()),
            manage: false,
            mandates: Vec::new(),
            device: None,
        };
        let token = Signed::new(token, &user.root);
        let proof = Proof::new(server.key, Operation::Exchange, token.digest(), now());
        Ok(json!({ "token": token, "proof": Signed::new(proof, &client) }))
    })
}

fn load(path: &str, users: &[User], count: usize, body: impl Fn(&User) -> Result<Value>) -> Result<Load> {
    let request = |user: &User| {
        let body = body(user)?.to_string();
        Ok(head("POST", path, "Content-Type: application/json\r\n", body.len()) + &body)
    };
    let requests = users.iter().cycle().take(count).map(request).collect::<Result<_>>()?;
    Ok(Load { once: true, ..Load::reads(requests) })
}

/// Each kind gets a fresh server, since a sign-in costs more as the tables grow.
pub(crate) async fn native_against_pubky(options: &Options, report: &mut Report) -> Result<()> {
    let (one, other) = (Homeserver::keystead().await?, Homeserver::keystead().await?);
    let (one_users, other_users) = (one.users(USERS).await?, other.users(USERS).await?);
    let mut both = [
        Series::new(&one.target, "Native sign-in", |count| native(&one, &one_users, count)),
        Series::new(&other.target, "Pubky sign-in", |count| pubky(&other, &other_users, count)),
    ];
    wrk::measure(options, &mut both).await?;
    let [native, pubky] = both.map(|series| series.median().per_second);
    let found = format!("{}/s against {}/s", grouped(native), grouped(pubky));
    report.add_goal("Native sign-in against Pubky's", "no slower", found, native >= pubky);
    Ok(())
}

/// Times the SDK's two sides, from the user's yes to the app's first request with its session.
pub(crate) async fn approval(report: &mut Report) -> Result<()> {
    let (server, phone) = (Server::homeserver(), Client::new());
    let mut user = Authenticator::new(&phone, SecretKey::generate());
    user.sign_up(phone.homeserver(server.url()).await?, None).await?;
    let mut millis: Vec<f64> = Vec::new();
    for _ in 0..APPROVALS {
        let sign_in = Client::new().sign_in(server.inbox_url(), "bench.example", "/priv/a/:rw").start()?;
        let review = user.review(sign_in.link()).await?;
        let app = async {
            tokio::time::timeout(PATIENCE, sign_in.wait()).await??.check().await?;
            anyhow::Ok(Instant::now())
        };
        let approver = async {
            // By then the app is polling.
            tokio::time::sleep(Duration::from_millis(20)).await;
            let approved_at = Instant::now();
            review.approve().await?;
            anyhow::Ok(approved_at)
        };
        let (usable_at, approved_at) = tokio::try_join!(app, approver)?;
        millis.push((usable_at - approved_at).as_secs_f64() * 1e3);
    }
    let (slowest, usual) = (millis.iter().copied().fold(0.0, f64::max), median(millis));
    let found = format!("{usual:.1} ms; the slowest of {APPROVALS} took {slowest:.1} ms");
    report.add_goal("From approval to a usable session", "under 20 ms", found, usual < 20.0);
    Ok(())
}
