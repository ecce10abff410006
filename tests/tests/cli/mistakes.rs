//! Naming things loosely, and slips that must get the right cause.

use keystead_tests::Authenticator;

use crate::{
    devices::device,
    support::{NOTES, Terminal, User, World, fetch, says, talk, tree, waiting},
};

#[tokio::test(flavor = "multi_thread")]
async fn revoking_takes_a_name_or_a_beginning_and_refuses_to_guess() {
    let world = World::new();
    let user = &world.user;
    for name in ["backup", "backup", "deploy", "other"] {
        user.run(&["token", "create", "--name", name, "--caps", NOTES]).ok();
    }
    says(&user.run(&["revoke", "backup"]).failed(), &["fits 2", "--all"]);
    says(&user.run(&["revoke", "none"]).failed(), &["no live grant"]);
    says(&user.run(&["share", "revoke", "depl"]).failed(), &["no live grant"]);
    says(&talk(user.run(&["revoke", "DEPL"])), &["(deploy)"]);
    user.run(&["revoke", "backup", "--all"]).ok();
    let [id] = &user.column(&["sessions"], "id")[..] else { panic!("one is left") };
    says(&talk(user.run(&["revoke", &id[..6]])), &[id]);

    let laptops = [device(&world, &[]), device(&world, &[])];
    let key = laptops[0].json(&["whoami"])["device"]["key"].as_str().unwrap().to_owned();
    says(&user.run(&["device", "revoke", "laptop"]).failed(), &["fits 2", &key]);
    says(&user.run(&["device", "revoke", "phone"]).failed(), &["no device"]);
    user.run(&["device", "revoke", &key[..8]]).ok();
    laptops[1].write("/pub/a", "still a device");
    user.run(&["device", "revoke", "laptop"]).ok();
    laptops.iter().for_each(|laptop| says(&laptop.run(&["rm", "/pub/a"]).failed(), &["revoked"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_is_shared_by_a_read_link_and_an_empty_folder_is_warned_of() {
    let World { user, server: _server } = World::new();
    user.write("/priv/docs/plan.txt", "the plan");
    let link = user.line(&["share", "create", "/priv/docs/plan.txt"]);
    assert_eq!(fetch(&link, None).await, (200, "the plan".to_owned()));
    assert_eq!(user.column(&["ls", &link], "path"), ["/priv/docs/plan.txt"]);
    let once = user.line(&["share", "create", "/priv/docs/plan.txt", "--uses", "1"]);
    assert_eq!(user.run(&["get", &once]).ok(), "the plan");
    for slip in [&["/priv/docs/plan.txt", "--kind", "join"][..], &["/priv/docs/plan.txt/"]] {
        says(&user.run(&[&["share", "create"], slip].concat()).failed(), &["is a file"]);
    }
    says(&talk(user.run(&["share", "create", "/priv/dcos"])), &["WARNING: there is nothing in /priv/dcos/"]);
    assert!(!talk(user.run(&["share", "create", "/priv/docs"])).contains("WARNING"));
}

#[test]
fn a_member_lists_joined_folders_and_a_reader_or_a_read_link_is_told_its_limit() {
    let World { user: owner, server } = World::new();
    let member = Authenticator::signed_up(&server.url());
    owner.write("/priv/team/a", "x");
    let reading = owner.line(&["share", "create", "/priv/team/", "--kind", "read"]);
    says(&member.run(&["share", "join", &reading]).failed(), &["this is a read link", "keystead get"]);

    let team = member.line(&["share", "join", &owner.line(&["share", "create", "/priv/team/"])]);
    assert_eq!(member.column(&["share", "joined"], "address"), [team.as_str()]);
    says(&member.run(&["share", "joined"]).ok(), &["reader", &team]);
    let local = tree(&[("b", "x")]);
    for command in [&["put", "b", &team][..], &["put", "-r", ".", &team], &["rm", &format!("{team}a")]] {
        let refusal = member.run_in(&local, command).failed();
        assert!(refusal.contains("may only read") && !refusal.contains("not a member"), "{refusal}");
    }
    member.run(&["share", "forget", &team]).ok();
    assert!(member.column(&["share", "joined"], "address").is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_capability_outside_the_storage_is_warned_of() {
    let world = World::new();
    let warning = "\"/notes/:rw\" opens nothing";
    says(&talk(world.user.run(&["token", "create", "--name", "a", "--caps", "/notes/:rw"])), &[warning]);
    says(&talk(world.user.approve(&waiting(world.ask("notes.example", "/notes/:rw")), &[])), &[warning]);
    assert!(!talk(world.user.approve(&world.notes(), &[])).contains("opens nothing"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_relays_url_an_escaped_or_wrapped_link_and_a_commented_manifest_are_understood() {
    let world = World::new();
    let refusal = world.user.run(&["signup", &world.server.inbox_url()]).failed();
    says(&refusal, &[&format!("a relay's URL; its homeserver would be {}", world.server.url())]);

    let app = world.notes();
    world.user.run(&["approve", &app.link().replace('&', "&amp;"), "--yes"]).ok();
    app.wait().await.unwrap();
    let app = world.notes();
    let wrapped = format!("{}\n{}\n", &app.link()[..80], &app.link()[80..]);
    let terminal = Terminal::run(&world.user.command(&["approve"]));
    assert!(terminal.converse(&[("Paste the link", &wrapped), ("[y/N]", "y\n")]).0);

    let local = tree(&[
        ("first.json", "\n// ours\n{}"),
        ("later.json", "{\n \"name\": \"a\",\n # keys\n}"),
        ("list.json", "[]"),
    ]);
    world.user.run_in(&local, &["app", "keygen", "key"]).ok();
    for (file, fault) in [
        ("first.json", "line 2 has a comment"),
        ("later.json", "line 3 has a comment"),
        ("list.json", "not a JSON object"),
    ] {
        says(
            &world.user.run_in(&local, &["app", "sign", "--key", "key", "--manifest", file, "x"]).failed(),
            &[fault],
        );
    }
}
