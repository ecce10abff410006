//! The most work that each route can be made to do, and the state that this needs.

use futures_util::{StreamExt, stream};
use keystead_protocol::SecretKey;
use serde_json::{Value, json};

use keystead_test_support::{
    guest::Guest,
    harness::{App, Site, User, noise},
    wire::Call,
};

/// Requests that an abuser keeps under way.
const CLIENTS: usize = 200;

/// Each of these runs by itself, one after the other, and the server finishes them before it stops.
const BULK_CLIENTS: usize = 8;

pub(crate) struct Abuse {
    pub(crate) name: &'static str,
    pub(crate) clients: usize,
    /// What the server may answer besides 429. The first must occur.
    pub(crate) statuses: &'static [u16],
    /// Makes the request with this number.
    pub(crate) call: Box<dyn Fn(usize) -> Call + Send + Sync>,
}

fn abuse(
    name: &'static str,
    statuses: &'static [u16],
    call: impl Fn(usize) -> Call + Send + Sync + 'static,
) -> Abuse {
    Abuse { name, clients: CLIENTS, statuses, call: Box::new(call) }
}

pub(crate) async fn prepare(site: &Site) -> Vec<Abuse> {
    let mut all = Vec::new();
    all.extend(files(site).await);
    all.extend(folders(site).await);
    all.extend(events(site).await);
    all.extend(account(site).await);
    all.extend(strangers(site).await);
    all
}

async fn send_all(status: u16, calls: impl IntoIterator<Item = Call>) {
    stream::iter(calls).for_each_concurrent(64, async |call| drop(call.expect(status).await)).await;
}

/// A name of nearly the greatest length.
fn long(number: usize) -> String {
    format!("{0:a>230}/{0:b>230}/{0:c>230}/{number:d>230}", "")
}

/// As many long scopes as fit into a request.
fn wide(root: &str, count: usize) -> String {
    (0..count).map(|number| format!("{root}{number:0>230}/:r")).collect::<Vec<String>>().join(",")
}

fn transfer(app: &App, route: &str, owner: &User, from: &str, to: &str) -> Call {
    app.post(route, json!({ "owner": owner.key, "from": from, "to": to, "overwrite": true }))
}

async fn resident(site: &Site) -> (User, App) {
    let user = site.user().await;
    (user.clone(), user.manager().await)
}

async fn files(site: &Site) -> [Abuse; 5] {
    let (user, app) = resident(site).await;
    let (small, large, film) =
        (noise(32 << 10), axum::body::Bytes::from(noise(8 << 20)), user.at("/pub/film"));
    app.put(&film, noise(64 << 20)).expect(201).await;
    let huge = axum::body::Bytes::from(noise(256 << 20));
    let [a, b, c, d, e] = [(); 5].map(|()| (user.clone(), app.clone()));
    [
        abuse("writes of 32 KiB", &[201], move |n| {
            a.1.put(&a.0.at(&format!("/pub/{}", long(n * 7919 % 5_000))), small.clone())
        }),
        Abuse {
            clients: 60,
            ..abuse("uploads of 8 MiB", &[201], move |n| {
                b.1.put(&b.0.at(&format!("/pub/{}", n % 60)), large.clone())
            })
        },
        Abuse {
            clients: 2,
            ..abuse("uploads of 256 MiB", &[201], move |_| e.1.put(&e.0.at("/pub/huge"), huge.clone()))
        },
        abuse("downloads of 64 MiB", &[200], move |_| c.0.site.get(&film)),
        abuse("locks, up to the limit and beyond", &[200, 409], move |n| {
            d.1.call("LOCK", &d.0.at(&format!("/priv/{}", long(n))))
        }),
    ]
}

async fn folders(site: &Site) -> [Abuse; 5] {
    let (user, app) = resident(site).await;
    // Each file is in a folder of its own, 20 segments deep.
    let deep = |number: usize| format!("{number}/{}f", format!("{:d>50}/", "").repeat(16));
    send_all(201, (0..10_000).map(|n| app.put(&user.at(&format!("/pub/0/{}", long(n))), ""))).await;
    send_all(201, (0..10_000).map(|n| app.put(&user.at(&format!("/pub/d/{}", deep(n))), ""))).await;
    let [a, b, c, d, e] = [(); 5].map(|()| (user.clone(), app.clone()));
    let page = |user: &User, query: &str| {
        user.site.get(&(user.at("/pub/d/") + query)).header("accept", "application/json")
    };
    let bulk = |abuse: Abuse| Abuse { clients: BULK_CLIENTS, ..abuse };
    [
        abuse("listings of 1,000 long names", &[200], move |_| page(&a.0, "?limit=1000")),
        abuse("shallow listings of 1,000 folders", &[200], move |_| page(&b.0, "?limit=1000&shallow")),
        bulk(abuse("moves of 10,000 long names", &[200, 404], move |n| {
            transfer(&c.1, "/v1/move", &c.0, &format!("/pub/{}/", n % 2), &format!("/pub/{}/", 1 - n % 2))
        })),
        bulk(abuse("copies of 10,000 deep files", &[200], move |n| {
            transfer(&d.1, "/v1/copy", &d.0, "/pub/d/", &format!("/pub/c{n}/"))
        })),
        bulk(abuse("deletions of 10,000 files", &[200], move |n| match n % 4 {
            3 => transfer(&e.1, "/v1/copy", &e.0, "/pub/d/", &format!("/pub/c{}/", n + 1)),
            _ => e.1.delete(&e.0.at(&format!("/pub/c{n}/"))).query("recursive", true),
        })),
    ]
}

async fn events(site: &Site) -> [Abuse; 3] {
    let mut users: Vec<User> = Vec::new();
    for _ in 0..50 {
        let (user, app) = resident(site).await;
        send_all(201, (0..50).map(|n| app.put(&user.at(&format!("/pub/0/0/{n:0>200}")), ""))).await;
        send_all(
            200,
            (1..10).map(|n| transfer(&app, "/v1/copy", &user, "/pub/0/0/", &format!("/pub/0/{n}/"))),
        )
        .await;
        send_all(200, (1..10).map(|n| transfer(&app, "/v1/copy", &user, "/pub/0/", &format!("/pub/{n}/"))))
            .await;
        users.push(user);
    }
    let paths: String = (0..64).map(|number| format!("&path=/pub/none/{number}/")).collect();
    let followed: String = users.iter().map(|user| format!("&user={}", user.key)).collect();
    let (stream, feed) =
        (format!("/events-stream?limit=1{followed}{paths}"), users[0].log(&format!("?limit=1000{paths}")));
    let [a, b, c] = [(); 3].map(|()| site.clone());
    [
        abuse("streams over 50 logs that match nothing", &[200], move |_| a.get(&stream)),
        abuse("feeds that match nothing", &[200], move |_| b.get(&feed)),
        abuse("the server's feed, 1,000 at a time", &[200], move |n| {
            c.get(&format!("/events/?limit=1000&cursor={}", n % 100 * 1000))
        }),
    ]
}

async fn account(site: &Site) -> [Abuse; 4] {
    let (user, manager) = resident(site).await;
    let device =
        |number: usize| user.device(&if number < 200 { wide("/pub/", 40) } else { "/:r".into() }, false);
    send_all(
        204,
        (0..1_000).map(|n| manager.post("/v1/devices", json!({ "certificate": device(n).certificate }))),
    )
    .await;
    let terms = json!({ "name": "wide", "capabilities": wide("/pub/", 64) });
    send_all(201, (0..9_990).map(|_| manager.post("/v1/tokens", &terms))).await;
    let (extra, [a, b, c]) = (device(1_000), [(); 3].map(|()| manager.clone()));
    [
        abuse("sign-ins of one device too many", &[409], move |_| extra.approve("").exchange()),
        abuse("pages of 10,000 large grants", &[200], move |n| {
            a.get(["/v1/grants?limit=1000", "/v1/shares", "/v1/devices?limit=1000"][n % 3])
        }),
        abuse("Pubky's list of those grants", &[200], move |_| b.get("/auth/grant/sessions")),
        Abuse {
            clients: BULK_CLIENTS,
            ..abuse("revocations that go through those grants", &[204, 409], move |_| {
                c.delete(&format!("/v1/devices/{}", SecretKey::generate().public_key()))
            })
        },
    ]
}

async fn strangers(site: &Site) -> [Abuse; 3] {
    let (owner, manager) = resident(site).await;
    let link: Value = manager.post("/v1/shares", json!({ "path": "/priv/a/", "kind": "both" })).read().await;
    let (secret, nobody) =
        (link["secret"].as_str().map(str::to_owned), User::new(site, SecretKey::generate()));
    let (post, site) = (noise(16_000), site.clone());
    [
        abuse("sign-ins with no account", &[404], move |_| nobody.approve(&wide("/pub/", 40)).exchange()),
        abuse("visits by throwaway keys", &[200, 409], move |_| {
            Guest::generate().knock(&owner, &wide("/priv/a/", 16), secret.as_deref())
        }),
        abuse("relay posts", &[200, 503], move |n| {
            site.call("POST", &format!("/inbox/{n}")).body(post.clone())
        }),
    ]
}
