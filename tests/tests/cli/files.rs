//! `ls`, `get`, `put` and `rm`.

use std::{fs, io::Write, process::Stdio, thread, time::Duration};

use keystead_protocol::Digest;
use keystead_tests::Authenticator;

use crate::support::{Site, Terminal, User, World, closed_pipe, says, talk};

#[test]
fn files_round_trip_whatever_their_names_and_bytes() {
    let World { user, server: _server } = World::new();
    let folder = tempfile::tempdir().unwrap();
    let [up, down] = ["up.bin", "down.bin"].map(|name| folder.path().join(name).display().to_string());
    let bytes: Vec<u8> = (0..3_000_000u32).map(|n| (n % 251) as u8).collect();
    fs::write(&up, &bytes).unwrap();
    user.run(&["put", &up, "/priv/a/"]).ok();
    user.run(&["get", "/priv/a/up.bin", &down]).ok();
    assert!(fs::read(&down).unwrap() == bytes && user.run(&["get", "/priv/a/up.bin"]).stdout_bytes == bytes);

    let odd = ["/priv/a/50% +é#?.txt", "/priv/a/b/12:30, noon", "/priv/a/empty"];
    for (path, contents) in odd.into_iter().zip(["one", "two", ""]) {
        user.write(path, contents);
        assert_eq!(user.run(&["get", path]).ok(), contents);
    }
    assert_eq!(user.column(&["ls"], "path"), ["/priv/", "/pub/"]);
    assert_eq!(user.column(&["ls", "/priv/a"], "path"), [odd[0], "/priv/a/b/", odd[2], "/priv/a/up.bin"]);
    assert_eq!(user.column(&["ls", "-r"], "path"), [odd[0], odd[1], odd[2], "/priv/a/up.bin"]);
    says(&user.run(&["ls", "/priv/a/up.bin"]).ok(), &["3000000", "/priv/a/up.bin"]);

    user.run(&["rm", odd[0]]).ok();
    says(&user.run(&["rm", odd[0]]).failed(), &["404"]);
    says(&user.run(&["rm", "/priv/a/"]).failed(), &["--recursive"]);
    says(&talk(user.run(&["rm", "-r", "/priv/a"])), &["3 files"]);
    says(&user.pipe(&["put", "-", "/etc/x"], "x").failed(), &["outside_storage"]);
    assert!(user.column(&["ls", "-r"], "path").is_empty() && user.column(&["sessions"], "id").is_empty());
}

#[test]
fn a_failed_download_leaves_the_old_file_and_nothing_else() {
    let (user, site, folder) = (Authenticator::empty(), Site::new(), tempfile::tempdir().unwrap());
    let file = folder.path().join("a.txt");
    fs::write(&file, "the old one").unwrap();
    let route = "/storage/8pinxxgqs41n4aididenw5apqp1urfmzdztr8jt4abrkdn435ewo/pub/a.txt";
    let get =
        || user.run(&["get", &format!("http://{}{route}", site.domain), folder.path().to_str().unwrap()]);
    let tagged = format!("200 OK\netag: {}", Digest::of(b"the new one").etag());
    for (head, fault) in
        [("404 Not Found", "404"), ("200 OK\ncontent-length: 999", "lost the connection"), (&tagged, "hash")]
    {
        site.serve(route, head, "the torn");
        says(&get().failed(), &[fault]);
        assert_eq!(
            (fs::read_to_string(&file).unwrap().as_str(), fs::read_dir(&folder).unwrap().count()),
            ("the old one", 1)
        );
    }
    site.serve(route, &tagged, "the new one");
    get().ok();
    assert_eq!(fs::read_to_string(&file).unwrap(), "the new one");
}

#[test]
fn other_peoples_names_and_contents_stay_text_and_a_closed_pipe_is_quiet() {
    let World { user, server: _server } = World::new();
    let path = "/pub/a\u{202e}txt.exe";
    user.write(path, "one\x1b[2J\n\ttwo\n");
    assert!(
        user.run(&["ls", "/pub/"]).ok().is_ascii() && user.run(&["ls", "/pub/", "--json"]).ok().is_ascii()
    );
    assert_eq!(user.column(&["ls", "/pub/"], "path"), [path]);
    assert_eq!(
        Terminal::run(&user.command(&["get", path])).finish(),
        (true, "one\\u{1b}[2J\r\n\ttwo\r\n".to_owned())
    );

    let closed = user.command(&["get", path]).stdout(closed_pipe()).output().unwrap();
    assert!(closed.status.success() && closed.stderr.is_empty(), "{closed:?}");
    assert!(user.column(&["sessions"], "id").is_empty());
}

#[test]
fn a_long_transfer_shows_progress_and_ctrl_c_stores_nothing_and_signs_out() {
    let World { user, server: _server } = World::new();
    let pipe = user.home().join("pipe");
    assert!(std::process::Command::new("mkfifo").arg(&pipe).stdin(Stdio::null()).status().unwrap().success());
    let terminal = Terminal::run(&user.command(&["put", pipe.to_str().unwrap(), "/priv/endless"]));
    thread::spawn(move || {
        let mut source = fs::OpenOptions::new().write(true).open(pipe).unwrap();
        while source.write_all(&[0; 1024]).is_ok() {
            thread::sleep(Duration::from_millis(20));
        }
    });
    terminal.answer("B/s", "\x03");
    let (succeeded, screen) = terminal.finish();
    assert!(!succeeded && screen.contains("interrupted"), "{screen}");
    assert!(user.column(&["ls", "-r"], "path").is_empty() && user.column(&["sessions"], "id").is_empty());
}
