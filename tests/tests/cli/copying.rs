//! Folders and several sources with `put`, `get`, `cp`, `mv` and `rm`.

use std::fs;

use keystead_tests::{Authenticator, Fault, Proxy, Server};

use crate::support::{Terminal, User, World, names_in, says, talk, tree};

const PHOTOS: [(&str, &str); 3] = [("photos/a b", "one"), ("photos/a/b", "two"), ("photos/a0", "")];

#[test]
fn a_final_slash_says_whether_a_folder_keeps_its_name() {
    let (World { user, server: _server }, local) = (World::new(), tree(&PHOTOS));
    for (from, to) in [("photos", "/priv/in/"), ("photos", "/priv/named"), ("photos/", "/priv/contents/")] {
        user.run_in(&local, &["put", "-r", from, to]).ok();
    }
    user.run_in(&local, &["put", "photos/a b", "photos/a/b", "/priv/several"]).ok();
    let folders = ["contents", "in/photos", "named"];
    let all =
        folders.iter().flat_map(|folder| ["a b", "a/b", "a0"].map(|name| format!("/priv/{folder}/{name}")));
    assert_eq!(
        user.paths(),
        all.chain(["/priv/several/a b".into(), "/priv/several/b".into()]).collect::<Vec<_>>()
    );

    let out = tree(&[]);
    for (from, to) in [("/priv/named/a", "."), ("/priv/named/a", "renamed"), ("/priv/named/a/", "contents/")]
    {
        user.run_in(&out, &["get", "-r", from, to]).ok();
    }
    user.run_in(&out, &["get", "/priv/named/a0", "/priv/named/a/b", "several"]).ok();
    assert_eq!(names_in(out.path()), ["a/b", "contents/b", "renamed/b", "several/a0", "several/b"]);
    assert_eq!(fs::read_to_string(out.path().join("renamed/b")).unwrap(), "two");

    user.write("/priv/twin", "three");
    std::os::unix::fs::symlink("a0", local.path().join("photos/twin")).unwrap();
    std::os::unix::net::UnixListener::bind(local.path().join("twin")).unwrap();
    for (command, fault) in [
        (&["put", "photos", "/priv/"][..], "--recursive"),
        (&["get", "/priv/named/", "."], "--recursive"),
        (&["get", "-r", "/priv/named/"], "name the local folder"),
        (&["get", "-r", "/priv/typo", "."], "no file or folder at /priv/typo"),
        (&["get", "/priv/named/a0", "/priv/contents/a0", "."], "another of the sources also becomes"),
        (
            &["get", "-r", "/priv/named/a0", "/priv/contents/", "photos"],
            "another of the sources also becomes",
        ),
        (&["get", "/priv/named/a0", "/priv/twin", "photos"], "another of the sources also becomes"),
        (&["get", "/priv/twin", "./"], "is not a plain file"),
        (&["put", "photos/a0", "/priv/named"], "end the folder's path with /"),
    ] {
        says(&user.run_in(&local, command).failed(), &[fault]);
    }
    assert_eq!(user.run(&["get", "no-slash"]).status.code(), Some(2));
}

#[test]
fn a_dry_run_says_what_would_happen_and_changes_nothing() {
    let (World { user, server: _server }, local) = (World::new(), tree(&PHOTOS));
    user.write("/priv/photos/a b", "differs");
    user.write("/priv/photos/a0", "");
    let plan = |command: &[&str]| {
        let printed = user.run_in(&local, &[command, &["--dry-run"]].concat()).ok();
        let mut lines: Vec<String> = printed.lines().map(str::to_owned).collect();
        lines.sort();
        lines
    };
    assert_eq!(
        plan(&["put", "-r", "photos", "/priv/"]),
        ["create /priv/photos/a/b", "replace /priv/photos/a b"]
    );
    assert_eq!(plan(&["get", "-r", "/priv/photos", "new"]), ["create new/a b", "create new/a0"]);
    assert_eq!(plan(&["export", "out"]).len(), 2);
    assert_eq!(plan(&["mv", "/priv/photos/a0", "/pub/"]), ["create /pub/a0", "delete /priv/photos/a0"]);
    assert_eq!(plan(&["rm", "-r", "/priv/photos"]), ["delete /priv/photos/a b", "delete /priv/photos/a0"]);
    assert_eq!(user.paths(), ["/priv/photos/a b", "/priv/photos/a0"]);
    assert_eq!(user.run(&["get", "/priv/photos/a b"]).ok(), "differs");
    assert_eq!((fs::read_dir(&local).unwrap().count(), names_in(local.path()).len()), (1, 3));

    says(
        &talk(user.run_in(&local, &["put", "-r", "photos", "/priv/"])),
        &["Copied 2 files; 1 already there"],
    );
}

#[test]
fn cp_and_mv_replace_nothing_unasked_and_never_move_a_folder_onto_itself() {
    let (World { user, server }, local) = (World::new(), tree(&PHOTOS));
    user.run_in(&local, &["put", "-r", "photos", "/priv/a"]).ok();
    says(&user.run(&["cp", "/priv/a/", "/priv/b/"]).failed(), &["--recursive"]);
    says(&talk(user.run(&["cp", "-r", "/priv/a", "/priv/b"])), &["Copied 3 files"]);
    user.write("/priv/b/a0", "edited");
    says(&user.run(&["mv", "/priv/a/", "/priv/b/"]).failed(), &["/priv/a/a0", "--overwrite"]);
    assert_eq!(user.paths(), ["/priv/a/a0", "/priv/b/a b", "/priv/b/a/b", "/priv/b/a0"]);
    user.run(&["mv", "/priv/a/a0", "/priv/b/", "--overwrite"]).ok();
    user.run(&["mv", "/priv/b/a b", "/priv/b/a", "/pub/"]).ok();
    assert_eq!(user.paths(), ["/priv/b/a0", "/pub/a b", "/pub/a/b"]);
    assert_eq!(user.run(&["get", "/priv/b/a0"]).ok(), "");

    let alias = format!("{}/storage/{}/pub/a/", server.url(), user.key());
    for to in ["/pub/a/", "/pub/a/inner/", &alias] {
        says(&user.run(&["mv", "/pub/a/", to]).failed(), &["inside the other"]);
    }
    user.write("/priv/b/b", "another b");
    // The first source would replace the second before that has moved.
    user.write("/priv/x/b/b", "a third b");
    says(
        &user.run(&["mv", "--overwrite", "/priv/x/b", "/priv/b/b", "/priv/"]).failed(),
        &["inside the other"],
    );
    says(
        &user.run(&["mv", "/pub/a/", "/priv/b/b", "/priv/c/", "--overwrite"]).failed(),
        &["also becomes /priv/c/b"],
    );
    assert_eq!(["/priv/b/b", "/priv/c/b"].map(|path| user.run(&["get", path]).ok()), ["another b", "two"]);
    says(&user.run(&["mv", "/pub/none", "/pub/x"]).failed(), &["no file or folder"]);
}

#[test]
fn empty_folders_are_kept_by_every_transfer() {
    let (World { user, server: _server }, new) = (World::new(), Server::homeserver());
    let local = tree(&[("in/a", "x"), ("in/deep/empty/", ""), ("alone/", "")]);
    let listed = |folder: &str| user.column(&["ls", folder], "path");
    assert_eq!(user.run_in(&local, &["put", "-rn", "alone", "/priv/"]).ok(), "create /priv/alone/\n");
    for said in ["Copied 1 file and 2 empty folders;", "Copied 0 files; 1 already there"] {
        says(&talk(user.run_in(&local, &["put", "-r", "in", "alone", "/priv/"])), &[said]);
    }
    assert_eq!(user.paths(), ["/priv/in/a"]);

    // The first is the homeserver's one step. A file in the way makes the second go file by file.
    user.run(&["cp", "-r", "/priv/in", "/priv/copy"]).ok();
    user.write("/priv/moved/a", "x");
    user.run(&["mv", "/priv/copy", "/priv/moved"]).ok();
    user.run(&["move", &new.url()]).ok();
    assert_eq!(listed("/priv/"), ["/priv/alone/", "/priv/in/", "/priv/moved/"]);

    user.run_in(&local, &["export", "out"]).ok();
    user.run_in(&local, &["get", "-r", "/priv/alone", "got/"]).ok();
    for folder in ["out/priv/in/deep/empty", "out/priv/moved/deep/empty", "out/priv/alone", "got/alone"] {
        assert!(local.path().join(folder).is_dir(), "{folder}");
    }
    user.run(&["rm", "-r", "/priv/alone", "/priv/moved"]).ok();
    assert_eq!(listed("/priv/"), ["/priv/in/"]);
}

#[test]
fn a_homeserver_without_empty_folders_or_webdav_gets_the_files_and_no_token() {
    let (server, local) = (Server::homeserver(), tree(&[("a", "x"), ("empty/", "")]));
    let proxy = Proxy::to(&server.url());
    let user = Authenticator::signed_up(&proxy.url());
    proxy.inject("GET /info", Fault::Answer(200, r#"{"features":["keystead-v1"]}"#.into()), usize::MAX);
    let said = talk(user.run_in(&local, &["put", "-r", ".", "/priv/in/"]));
    says(&said, &["Leaving out ./empty/", "put one there", "Copied 1 file;"]);
    let refusal = user.run(&["token", "create", "--name", "drive", "--caps", "/pub/:r", "--dav"]).failed();
    says(&refusal, &["does not serve WebDAV"]);
    assert_eq!(proxy.count("MKCOL ") + proxy.count("POST /v1/tokens"), 0);
}

#[test]
fn folders_go_to_and_from_another_account_by_membership_or_link() {
    let (World { user: owner, server }, local) = (World::new(), tree(&PHOTOS));
    let member = Authenticator::signed_up(&server.url());
    let invite = owner.line(&["share", "create", "/priv/team/", "--role", "writer"]);
    let team = member.line(&["share", "join", &invite]);
    member.run_in(&local, &["put", "-r", "photos/", &team]).ok();
    member.pipe(&["put", "-", "/priv/large"], vec![7; 600_000]).ok();
    member.run(&["mv", "/priv/large", &team]).ok();
    assert!(
        member.paths().is_empty() && owner.run(&["get", "/priv/team/large"]).stdout_bytes == [7; 600_000]
    );

    let link = owner.line(&["share", "create", "/priv/team/", "--kind", "read"]);
    member.run(&["cp", "-r", &link, "/priv/mine/"]).ok();
    assert_eq!(member.paths().len(), 4);
    Authenticator::empty().run_in(&local, &["get", "-r", &link, "out", "--allow-private-hosts"]).ok();
    assert_eq!(names_in(&local.path().join("out")), ["a b", "a/b", "a0", "large"]);
}

#[test]
fn at_a_terminal_rm_says_how_much_a_folder_holds_and_asks() {
    let (World { user, server: _server }, local) = (World::new(), tree(&PHOTOS));
    for folder in ["/priv/a", "/priv/b"] {
        user.run_in(&local, &["put", "-r", "photos", folder]).ok();
    }
    for (answer, left) in [("\n", 6), ("y\n", 3)] {
        let (succeeded, screen) =
            Terminal::run(&user.command(&["rm", "-r", "/priv/a"])).converse(&[("[y/N]", answer)]);
        says(&screen, &["/priv/a: 3 files, 6 B"]);
        assert_eq!((succeeded, user.paths().len()), (left == 3, left));
    }
    user.run(&["rm", "/priv/b/a0", "/priv/b/a b"]).ok();
    assert!(
        Terminal::run(&user.command(&["rm", "-r", "--yes", "/priv/b"])).finish().0 && user.paths().is_empty()
    );
}

#[test]
fn a_device_that_cannot_read_is_asked_without_a_count() {
    let world = World::new();
    let writer = crate::devices::device(&world, &["--caps", "/priv/a/:w"]);
    writer.write("/priv/a/b", "x");
    let (succeeded, screen) =
        Terminal::run(&writer.command(&["rm", "-r", "/priv/a/"])).converse(&[("[y/N]", "y\n")]);
    assert!(
        succeeded && screen.contains("cannot tell how much") && world.user.paths().is_empty(),
        "{screen}"
    );
}
