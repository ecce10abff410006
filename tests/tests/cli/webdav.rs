//! WebDAV with its real clients: litmus and rclone, set up from what `token create --dav` prints.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, SystemTime},
};

use keystead_sdk::EventKind;
use keystead_tests::{Finished, Nginx, Process, database_dump, files, homeserver_command, system_tool};
use tempfile::TempDir;

use crate::support::{User, World, names_in, says, tree};

/// A token for `/priv/notes/`, and a home folder whose `rclone.conf` holds it as the remote `my-notes`.
struct Drive {
    address: String,
    token: String,
    home: TempDir,
}

impl Drive {
    fn of(world: &World) -> Self {
        let made =
            world.user.run(&["token", "create", "--name", "my notes", "--caps", "/priv/notes/:rw", "--dav"]);
        let after =
            |text: &str, label: &str| text.split(label).nth(1).unwrap().lines().next().unwrap().to_owned();
        let (address, remote) = (after(&made.stderr, "WebDAV address: "), made.ok());
        assert_eq!(address, format!("{}/dav/{}/", world.server.url(), world.user.key()));
        Self { address, token: after(&remote, "bearer_token = "), home: tree(&[("rclone.conf", &remote)]) }
    }

    fn at(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    fn run(&self, program: &Path, arguments: &[&str], variables: &[(&str, &str)]) -> Finished {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(&self.home).env_clear().env("HOME", self.home.path());
        Process::spawn(command.env("RCLONE_CONFIG", "rclone.conf").envs(variables.iter().copied())).wait()
    }

    /// With no second try, which could hide a failure.
    fn rclone(&self, arguments: &[&str]) -> Finished {
        let once = [("RCLONE_RETRIES", "1"), ("RCLONE_LOW_LEVEL_RETRIES", "1")];
        self.run(&system_tool("rclone").unwrap(), arguments, &once)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>, modified: u64) {
        let path = self.at(name);
        fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(&path, contents)).unwrap();
        File::open(path)
            .unwrap()
            .set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(modified))
            .unwrap();
    }
}

const THEN: u64 = 1_500_000_000;

const AWKWARD: [&str; 10] = [
    "50% +a&b;c=d.txt",
    "what? #1",
    "<b>\"it's\"</b>",
    "%2e%2e/%2F",
    "cafe\u{301} ☕/日本語 🎉",
    " leading/trailing ",
    "back\\slash",
    "dots../...",
    "12:30, [noon] {x}~*|",
    "not\u{ffff}xml",
];

#[test]
fn litmus_passes_but_for_shared_locks_and_stored_properties() {
    let Some(litmus) = system_tool("litmus") else { return };
    let world = World::new();
    let drive = Drive::of(&world);
    let arguments = ["--keep-going", &format!("{}priv/notes/", drive.address), "anyone", &drive.token];
    let report = drive.run(&litmus, &arguments, &[("TESTS", "basic copymove locks http")]).stdout;
    let named = |verdict: &str| -> Vec<&str> {
        let lines = report.split(['\n', '\r']).filter(|line| line.contains(verdict));
        lines
            .filter_map(|line| line.split_whitespace().nth(1))
            .map(|name| name.trim_end_matches('.'))
            .collect()
    };
    says(&report, &["`basic': of 16 tests run: 16 passed", "`copymove': of 13 tests run: 13 passed"]);
    says(&report, &["`http': of 4 tests run: 4 passed", "`locks': of 34 tests run: 31 passed"]);
    assert_eq!(named("FAIL"), ["owner_modify", "lock_shared", "owner_modify"], "{report}");
    // The first and the last fail only at their second step, which stores a property.
    assert_eq!(report.matches("FAIL (PROPPATCH").count(), 2, "{report}");
    assert_eq!(named("WARNING"), ["delete_fragment"], "{report}");
    Process::spawn(&mut homeserver_command(world.server.data_dir(), &["check"])).wait().ok();
}

#[test]
fn remotes_for_names_that_rclone_cannot_spell_stay_apart() {
    let World { user, server: _server } = World::new();
    let [one, other] = ["фото", "заметки"].map(|name| {
        let remote = user.run(&["token", "create", "--name", name, "--caps", "/priv/:r", "--dav"]).ok();
        remote.lines().find(|line| line.starts_with("[keystead-")).unwrap().to_owned()
    });
    assert!(one != other && one.is_ascii(), "{one}");
}

#[test]
fn rclone_syncs_checks_and_bisyncs_awkward_names() {
    let Some(_) = system_tool("rclone") else { return };
    let world = World::new();
    let (drive, remote) = (Drive::of(&world), "keystead-my-notes-dav:priv/notes");
    world.user.write("/priv/diary", "not for this token");
    assert_eq!(drive.rclone(&["lsf", "-R", "keystead-my-notes-dav:"]).ok(), "priv/\npriv/notes/\n");

    AWKWARD.iter().for_each(|name| drive.write(&format!("here/{name}"), name, THEN));
    drive.write("here/large", vec![7; 300_000], THEN);
    drive.write("here/edited", "one", THEN);
    drive.write("here/old/name", "moves", THEN);
    fs::create_dir(drive.at("here/empty")).unwrap();
    drive.rclone(&["sync", "--create-empty-src-dirs", "here", remote]).ok();
    // Only its time tells this edit from the file that is there.
    drive.write("here/edited", "two", THEN + 5);
    fs::rename(drive.at("here/old"), drive.at("here/new")).unwrap();
    drive
        .rclone(&["moveto", "keystead-my-notes-dav:priv/notes/old", "keystead-my-notes-dav:priv/notes/new"])
        .ok();
    says(
        &drive.rclone(&["sync", "-v", "here", remote]).stderr,
        &["edited: Copied (replaced", " 1 / 1, 100%"],
    );
    says(&drive.rclone(&["check", "--download", "here", remote]).stderr, &[" 0 differences", " 13 matching"]);
    assert_eq!(world.user.run(&["get", "/priv/notes/what? #1"]).ok(), "what? #1");

    drive.rclone(&["copy", "--create-empty-src-dirs", remote, "back"]).ok();
    assert_eq!(names_in(&drive.at("back")), names_in(&drive.at("here")));
    let modified = drive.at("back/large").metadata().unwrap().modified().unwrap();
    assert!(
        drive.at("back/empty").is_dir() && modified == SystemTime::UNIX_EPOCH + Duration::from_secs(THEN)
    );

    drive.rclone(&["bisync", "--resync", "here", remote]).ok();
    drive.write("here/from <here> & 100%", "local", THEN);
    fs::remove_file(drive.at("here/what? #1")).unwrap();
    world.user.write("/priv/notes/from there é#?", "remote");
    world.user.write("/priv/notes/edited", "3rd");
    drive.rclone(&["bisync", "here", remote]).ok();
    says(&drive.rclone(&["check", "--download", "here", remote]).stderr, &[" 0 differences", " 14 matching"]);
    assert_eq!(fs::read_to_string(drive.at("here/edited")).unwrap(), "3rd");

    let about: serde_json::Value =
        serde_json::from_str(&drive.rclone(&["about", "--json", "keystead-my-notes-dav:"]).ok()).unwrap();
    assert!(about["used"].as_u64() > Some(300_000) && about["total"] == 10_u64 << 30, "{about}");
    world.user.run(&["revoke", "my notes"]).ok();
    says(&drive.rclone(&["sync", remote, "back"]).failed(), &["revoked"]);
    assert!(drive.at("back/large").exists());
}

#[test]
fn under_rclone_crypt_the_homeserver_holds_no_name_and_no_byte_of_the_clear_text() {
    let Some(_) = system_tool("rclone") else { return };
    let mut world = World::new();
    let drive = Drive::of(&world);
    drive
        .rclone(&[
            "config",
            "create",
            "vault",
            "crypt",
            "remote=keystead-my-notes-dav:priv/notes",
            "password=a passphrase",
        ])
        .ok();
    drive.write("here/secretfolder/secretname.txt", "secret words", THEN);
    drive.write("here/secretlarge", "secret words ".repeat(10_000), THEN);
    drive.rclone(&["sync", "here", "vault:"]).ok();
    says(
        &drive.rclone(&["check", "--download", "here", "vault:"]).stderr,
        &[" 0 differences", " 2 matching"],
    );

    // Without the encryption, the same search finds a name, a small body and a large one.
    world.user.write("/priv/plainname", "plain words");
    world.user.write("/priv/large", &"large words ".repeat(10_000));
    world.server.terminate().ok();
    let data = world.server.data_dir();
    let mut stored = database_dump(data).unwrap_or_default();
    for file in files(data) {
        stored += &format!("{}\n{}", file.display(), String::from_utf8_lossy(&fs::read(&file).unwrap()));
    }
    let words = [
        "plainname",
        "plain words",
        "large words",
        "secretfolder",
        "secretname",
        "secretlarge",
        "secret words",
    ];
    assert_eq!(words.map(|word| stored.contains(word)), [true, true, true, false, false, false, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_app_and_rclone_behind_nginx_see_each_others_files() {
    let (Some(_), world) = (system_tool("rclone"), World::new()) else { return };
    let Some(nginx) = Nginx::proxy(&[world.server.address()]) else { return };
    let drive = Drive::of(&world);
    let remote = fs::read_to_string(drive.at("rclone.conf")).unwrap();
    fs::write(drive.at("rclone.conf"), remote.replace(&world.server.url(), &nginx.url())).unwrap();
    let app = world.sign_in(&world.user, "notes.example", "/priv/notes/:rw").await.storage();
    let mut events = app.events().live().await.unwrap();

    drive.write("a", "from the drive", THEN);
    drive.rclone(&["copyto", "a", "keystead-my-notes-dav:priv/notes/a"]).ok();
    drive
        .rclone(&["moveto", "keystead-my-notes-dav:priv/notes/a", "keystead-my-notes-dav:priv/notes/sub/b"])
        .ok();
    for (kind, path) in [(EventKind::Put, "a"), (EventKind::Put, "sub/b"), (EventKind::Delete, "a")] {
        let event = events.next().await.unwrap().unwrap();
        assert_eq!((event.kind, event.path.to_string()), (kind, format!("/priv/notes/{path}")));
    }
    assert_eq!(app.get("/priv/notes/sub/b").await.unwrap(), "from the drive");

    app.put("/priv/notes/from/app", "from the app").await.unwrap();
    assert_eq!(drive.rclone(&["cat", "keystead-my-notes-dav:priv/notes/from"]).ok(), "from the app");
}
