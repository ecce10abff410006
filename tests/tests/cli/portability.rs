//! Exporting, importing, moving and deleting an account.

use std::{fs, os::unix::fs::symlink};

use keystead_tests::{Authenticator, Fault, Proxy, Server};

use crate::support::{Terminal, User, World, fetch, says, talk};

const FILES: [(&str, &str); 3] =
    [("/priv/deep/er/50% é?.txt", "private"), ("/pub/a", "public"), ("/pub/empty", "")];

pub(crate) fn fill(user: &Authenticator) {
    FILES.into_iter().for_each(|(path, contents)| user.write(path, contents));
}

#[track_caller]
pub(crate) fn assert_filled(user: &Authenticator) {
    let mut paths = user.column(&["ls", "-r"], "path");
    paths.sort();
    assert_eq!(paths, FILES.map(|(path, _)| path));
    assert_eq!(
        FILES.map(|(path, _)| (path, user.run(&["get", path]).ok())),
        FILES.map(|(path, it)| (path, it.to_owned()))
    );
}

#[test]
fn an_export_imports_into_another_account_and_neither_replaces_unasked() {
    let World { user, server } = World::new();
    let (other, folder) = (Authenticator::signed_up(&server.url()), tempfile::tempdir().unwrap());
    let out = folder.path().to_str().unwrap();
    says(&other.run(&["import", out]).failed(), &["neither pub/ nor priv/"]);
    fill(&user);
    says(&talk(user.run(&["export", out])), &["Copied 3 files"]);
    says(&talk(user.run(&["export", out])), &["Copied 0 files; 3 already there"]);
    other.run(&["import", out]).ok();
    assert_filled(&other);

    let edited = folder.path().join("pub/a");
    fs::write(&edited, "edited").unwrap();
    says(&user.run(&["export", out]).failed(), &["not copied: /pub/a", "--overwrite"]);
    says(&other.run(&["import", out]).failed(), &["pub/a", "--overwrite"]);
    other.run(&["import", out, "--overwrite"]).ok();
    user.run(&["export", out, "--overwrite"]).ok();
    assert_eq!(
        [other.run(&["get", "/pub/a"]).ok(), fs::read_to_string(edited).unwrap()],
        ["edited", "public"]
    );
}

#[test]
fn neither_a_servers_names_nor_a_local_link_lead_out_of_the_folder() {
    let server = Server::homeserver();
    let proxy = Proxy::to(&server.url());
    let (user, root) = (Authenticator::signed_up(&proxy.url()), tempfile::tempdir().unwrap());
    let (out, outside) = (root.path().join("out"), root.path().join("outside"));
    user.write("/pub/linked/a", "from the server");
    for name in ["/pub/../../outside/a", "/pub/..\\outside", "//outside/a", "/outside/a"] {
        proxy.inject("GET /storage/", Fault::Answer(200, format!("pubky://{}{name}", user.key())), 1);
        says(&user.run(&["export", out.to_str().unwrap()]).failed(), &["listing"]);
    }
    assert!(!outside.exists() && fs::read_dir(&out).unwrap().count() == 0);

    fs::create_dir_all(out.join("pub")).unwrap();
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("secret"), "not for upload").unwrap();
    symlink(&outside, out.join("pub/linked")).unwrap();
    says(&user.run(&["export", out.to_str().unwrap(), "--overwrite"]).failed(), &["not a plain folder"]);
    says(&user.run(&["import", out.to_str().unwrap()]).failed(), &["links are not followed"]);
    assert!(!outside.join("a").exists() && user.column(&["ls", "-r"], "path") == ["/pub/linked/a"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_move_names_what_did_not_arrive_resumes_and_only_then_switches() {
    let (World { user, server: old }, new) = (World::new(), Server::homeserver());
    let proxy = Proxy::to(&new.url());
    fill(&user);
    user.write("/pub/gone", "deleted before the move resumes");
    let put = format!("PUT /storage/{}/pub/a", user.key());
    // A refusal, and then a server that only claims to have stored the file.
    for (fault, reason) in
        [(Fault::Answer(507, "full".into()), "507"), (Fault::Answer(201, String::new()), "hash")]
    {
        proxy.inject(&put, fault, 1);
        says(&user.run(&["move", &proxy.url()]).failed(), &["not copied: /pub/a", reason, "still at"]);
        assert_eq!(user.json(&["whoami"])["homeserver"], old.url());
    }
    user.run(&["rm", "/pub/gone"]).ok();
    let before = proxy.count("PUT ");
    user.run(&["move", &proxy.url(), "--prune"]).ok();
    assert_eq!(
        (proxy.count("PUT ") - before, &user.json(&["whoami"])["homeserver"]),
        (1, &proxy.url().into())
    );
    assert_filled(&user);
    assert!(user.column(&["sessions"], "id").is_empty());
    says(&user.run(&["move", &new.url()]).failed(), &["key of your present homeserver"]);

    let left_behind = format!("{}/storage/{}/pub/a", old.url(), user.key());
    assert_eq!(fetch(&left_behind, None).await.0, 200);
    says(
        &user.run(&["account", "delete", "--at", &new.url(), "--confirm", &user.key()]).failed(),
        &["present homeserver"],
    );
    user.run(&["account", "delete", "--at", &old.url(), "--confirm", &user.key()]).ok();
    assert_eq!(
        (fetch(&left_behind, None).await.0, user.run(&["get", "/pub/a"]).ok().as_str()),
        (404, "public")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn deleting_the_account_takes_its_typed_key() {
    let world = World::new();
    let (user, key) = (&world.user, world.user.key());
    user.write("/pub/a", "public");
    let app = world.sign_in(user, "notes.example", "/pub/:r").await;
    for typed in ["", "yes\n", &key[1..]] {
        says(&user.pipe(&["account", "delete"], typed).failed(), &["nothing was deleted"]);
    }
    says(&user.run(&["account", "show"]).ok(), &[&key, "262 B"]);

    let terminal = Terminal::run(&user.command(&["account", "delete"]));
    terminal.answer("type its key", &format!("{key}\n"));
    assert!(terminal.finish().0);
    assert_eq!(fetch(&format!("{}/storage/{key}/pub/a", world.server.url()), None).await.0, 404);
    assert!(app.check().await.is_err() && user.json(&["whoami"])["homeserver"].is_null());
}

#[test]
fn a_proxys_404_is_not_an_empty_account_and_a_move_keeps_refusing_v0_tokens() {
    let (old, new, folder) = (Server::homeserver(), Server::homeserver(), tempfile::tempdir().unwrap());
    let proxy = Proxy::to(&old.url());
    let user = Authenticator::signed_up(&proxy.url());
    user.write("/pub/a", "public");
    user.run(&["account", "refuse-v0"]).ok();
    proxy.inject("GET /storage/", Fault::Answer(404, "no such upstream".into()), usize::MAX);
    says(&user.run(&["export", folder.path().to_str().unwrap()]).failed(), &["404"]);
    says(&user.run(&["move", &new.url()]).failed(), &["404", "still at"]);
    proxy.heal();
    user.run(&["move", &new.url()]).ok();
    assert_eq!(user.json(&["account", "show"])["refuse_v0_tokens"], true);
}

#[test]
fn restoring_a_key_beside_a_stale_relay_does_not_undo_its_move() {
    let testnets = [(); 2].map(|()| Server::homeserver_with(&["--testnet", "--testnet-ports", "free"]));
    let [stale, current] = testnets
        .each_ref()
        .map(|net| net.process().line_with("pkarr relay on ").replace("pkarr relay on ", ""));
    let both = format!("{stale},{current}");
    // The new homeserver is the second testnet's own, which its relay can find by key.
    let (old, new) = (Server::homeserver(), &testnets[1]);
    let (user, restored) = (Authenticator::empty(), Authenticator::empty());
    let phrase = user.line(&["init"]);
    user.run(&["signup", &old.url(), "--discovery", &both]).ok();
    user.run(&["move", &new.url(), "--discovery", &current]).ok();

    restored.pipe(&["restore"], phrase).ok();
    says(
        &restored.run(&["signup", &old.url(), "--discovery", &both]).failed(),
        &["has published", "--replace"],
    );
    restored.run(&["signup", "--discovery", &both]).ok();
    assert_eq!(restored.json(&["whoami"])["homeserver_key"], user.json(&["whoami"])["homeserver_key"]);
    restored.run(&["signup", &old.url(), "--replace", "--discovery", &both]).ok();
}
