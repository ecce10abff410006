//! Verified apps: `keystead app`, and what the prompt makes of a manifest.

use std::{fs, os::unix::fs::PermissionsExt};

use keystead_protocol::{MANIFEST_PATH, Manifest};
use keystead_sdk::{AppKey, SignIn};

use crate::support::{NOTES, Site, User, World, collecting, says, talk, waiting};

struct App {
    world: World,
    site: Site,
    key: AppKey,
    manifest: Manifest,
}

impl App {
    fn new() -> Self {
        let (world, key) = (World::new(), AppKey::generate());
        let manifest = key.manifest("Notes", NOTES, world.server.inbox_url()).unwrap();
        Self { world, site: Site::new(), key, manifest }
    }

    fn publish(&self, path: &str, head: &str) {
        self.site.serve(path, head, &serde_json::to_string(&self.manifest).unwrap());
    }

    fn ask(&self, capabilities: &str, key: &AppKey) -> SignIn {
        collecting(self.world.ask(&self.site.domain, capabilities).start_signed(key).unwrap())
    }

    fn prompt(&self) -> String {
        talk(self.world.user.approve(&self.ask(NOTES, &self.key), &[]))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_app_commands_make_a_key_a_manifest_and_a_link_that_is_verified() {
    let (world, site) = (World::new(), Site::new());
    let (user, relay) = (&world.user, world.server.inbox_url());
    let [key, manifest] =
        ["app.secret", "keystead.json"].map(|name| user.home().join(name).display().to_string());
    let public = user.line(&["app", "keygen", &key]);
    assert_eq!(fs::metadata(&key).unwrap().permissions().mode() & 0o777, 0o600);
    says(&user.run(&["app", "keygen", &key]).failed(), &["never overwritten"]);
    let make =
        ["app", "manifest", "--name", "Notes\x1b[8m", "--key", &key, "--caps", NOTES, "--relay", &relay];
    says(&user.run(&[&make[..], &["--permission-set", "all", "/:rw", "x"]].concat()).failed(), &["beyond"]);
    let json =
        user.run(&[&make[..], &["--permission-set", "publish", NOTES, "Publish your notes"]].concat()).ok();
    says(&json, &[&public]);
    site.serve(MANIFEST_PATH, "200 OK", &format!("\u{feff}{json}"));
    fs::write(&manifest, json).unwrap();

    let sign = |app: &SignIn| user.run(&["app", "sign", "--key", &key, "--manifest", &manifest, app.link()]);
    says(&sign(&waiting(world.ask(&site.domain, "/:rw"))).failed(), &["beyond"]);
    let app = waiting(world.ask(&site.domain, NOTES));
    let prompt = talk(user.pipe(&["approve", "--yes"], sign(&app).ok()));
    says(&prompt, &[&format!("issued by {}", site.domain), "Did you start this", r#""Notes\u{1b}[8m""#]);
    says(&prompt, &["/pub/notes/:rw: in the app's own words, \"Publish your notes\""]);
    app.wait().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_the_manifest_speaks_against_is_refused() {
    let mut app = App::new();
    app.publish(MANIFEST_PATH, "200 OK");
    let approve = |link: &str| app.world.user.run(&["approve", link, "--yes"]).failed();
    says(&approve(&app.ask(NOTES, &app.key).link().replace(":rw", ":r")), &["signature", "not valid"]);
    says(&approve(app.ask(NOTES, &AppKey::generate()).link()), &["does not list"]);
    says(&approve(app.ask("/pub/:rw", &app.key).link()), &["/pub/:rw", "beyond"]);
    app.manifest.relays.clear();
    app.publish(MANIFEST_PATH, "200 OK");
    says(&app.world.user.approve(&app.ask(NOTES, &app.key), &[]).failed(), &["a relay"]);
    assert!(app.world.user.column(&["sessions"], "id").is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_retired_key_and_an_unsigned_link_are_not_called_issued() {
    let mut app = App::new();
    app.manifest.keys[0].retired = true;
    app.publish(MANIFEST_PATH, "200 OK");
    let unsigned = talk(app.world.user.approve(&waiting(app.world.ask(&app.site.domain, NOTES)), &[]));
    assert!(
        unsigned.contains("unverified") && !unsigned.contains("Notes") && app.site.hits() == 0,
        "{unsigned}"
    );
    let retired = app.prompt();
    assert!(retired.contains("signed with a retired key") && !retired.contains("issued by"), "{retired}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_fetch_is_bounded_and_stays_on_its_origin() {
    let (app, elsewhere) = (App::new(), Site::new());
    for (head, body, reason, requests) in [
        ("404 Not Found".to_owned(), "issued by us".to_owned(), "404", 1),
        ("503 Unavailable".to_owned(), String::new(), "503", 2),
        ("200 OK".to_owned(), "<html>".to_owned(), "invalid manifest", 1),
        ("200 OK".to_owned(), " ".repeat(100_000), "larger than", 1),
        (format!("302 Found\nlocation: {MANIFEST_PATH}"), String::new(), "redirects too often", 4),
        (format!("302 Found\nlocation: http://{}/", elsewhere.domain), String::new(), "another origin", 1),
    ] {
        app.site.serve(MANIFEST_PATH, &head, &body);
        let (before, prompt) = (app.site.hits(), app.prompt());
        assert!(
            prompt.contains("unverified") && prompt.contains(reason) && !prompt.contains("issued by"),
            "{prompt}"
        );
        assert_eq!((app.site.hits() - before, elsewhere.hits()), (requests, 0), "{head}");
    }
    app.site.serve(MANIFEST_PATH, "301 Moved\nlocation: /moved.json", "");
    app.publish("/moved.json", "200 OK");
    says(&app.prompt(), &["issued by", "already holds"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_site_that_never_answers_leaves_the_request_unverified() {
    let (world, silent) = (World::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let ask = world.ask(&silent.local_addr().unwrap().to_string(), NOTES);
    let app = collecting(ask.start_signed(&AppKey::generate()).unwrap());
    says(&talk(world.user.approve(&app, &[])), &["unverified", "did not answer in time"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_manifest_is_cached_if_its_site_allows_and_fetched_again_for_a_new_key() {
    let mut app = App::new();
    for (head, hits) in [("200 OK\ncache-control: no-store", 2), ("200 OK\ncache-control: max-age=3600", 3)] {
        app.publish(MANIFEST_PATH, head);
        says(&(app.prompt() + &app.prompt()), &["issued by"]);
        assert_eq!(app.site.hits(), hits);
    }
    app.key = AppKey::generate();
    app.site.serve(MANIFEST_PATH, "404 Not Found", "");
    says(&app.world.user.approve(&app.ask(NOTES, &app.key), &[]).failed(), &["does not list"]);
    app.manifest.keys[0].key = app.key.public_key();
    app.publish(MANIFEST_PATH, "200 OK");
    says(&app.prompt(), &["issued by", "already holds"]);
}
