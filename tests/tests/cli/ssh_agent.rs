//! A root key that lives in a real `ssh-agent`.

use std::{
    fs,
    io::ErrorKind,
    process::{Command, Stdio},
};

use keystead_sdk::Client;
use keystead_tests::{Authenticator, Process, Server};

use crate::support::{NOTES, User, says, waiting};

#[tokio::test(flavor = "multi_thread")]
async fn an_agents_key_signs_up_and_approves_with_no_passphrase() {
    let probe = Command::new("ssh-agent").arg("-?").stderr(Stdio::null()).status();
    if probe.is_err_and(|fault| fault.kind() == ErrorKind::NotFound) && std::env::var_os("CI").is_none() {
        eprintln!("skipped: ssh-agent is not installed");
        return;
    }
    let (folder, server, user) = (tempfile::tempdir().unwrap(), Server::homeserver(), Authenticator::empty());
    let socket = folder.path().join("agent");
    let mut agent = Process::spawn(Command::new("ssh-agent").args(["-D", "-s", "-a"]).arg(&socket));
    agent.line_with("SSH_AUTH_SOCK");
    let ssh = |program: &str, arguments: &[&str]| {
        let mut command = Command::new(program);
        Process::spawn(command.args(arguments).current_dir(&folder).env("SSH_AUTH_SOCK", &socket)).wait().ok()
    };
    let add = |kind: &str, name: &str| {
        ssh("ssh-keygen", &["-q", "-t", kind, "-N", "", "-C", name, "-f", name]);
        ssh("ssh-add", &[name]);
    };
    let keystead = |arguments: &[&str]| {
        Process::spawn(
            user.command(arguments).env("SSH_AUTH_SOCK", &socket).env_remove("KEYSTEAD_PASSPHRASE"),
        )
        .wait()
    };

    says(&user.run(&["init", "--ssh-agent"]).failed(), &["SSH_AUTH_SOCK"]);
    add("ecdsa", "other-kind");
    says(&keystead(&["init", "--ssh-agent"]).failed(), &["no Ed25519 key"]);
    add("ed25519", "work");
    add("ed25519", "play");
    says(&keystead(&["init", "--ssh-agent"]).failed(), &["(work)", "(play)"]);
    keystead(&["init", "--ssh-agent", "work"]).ok();
    keystead(&[
        "-i",
        "same",
        "init",
        "--ssh-agent",
        &fs::read_to_string(folder.path().join("work.pub")).unwrap(),
    ])
    .ok();
    assert_eq!(user.column(&["identities"], "key"), [user.key(), user.key()]);

    keystead(&["signup", &server.url()]).ok();
    let app = waiting(Client::new().sign_in(server.inbox_url(), "notes.example", NOTES));
    keystead(&["approve", app.link(), "--yes"]).ok();
    assert_eq!(app.wait().await.unwrap().user().to_string(), user.key());
    says(&keystead(&["sessions"]).ok(), &["notes.example"]);
    says(&keystead(&["recovery", "export", "unwritten.pkarr"]).failed(), &["never gives out"]);

    ssh("ssh-add", &["-d", "work.pub"]);
    says(&keystead(&["sessions"]).failed(), &["does not hold"]);
    agent.kill();
    says(&keystead(&["sessions"]).failed(), &["the agent at"]);
}
