//! A user with an account, apps that ask them, a terminal, and a web site.

use std::{
    cell::Cell,
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    path::Path,
    process::{Child, Command, Stdio},
    sync::{Arc, Mutex},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use keystead_sdk::{Client, Session, SignIn, SignInBuilder};
use keystead_tests::{Authenticator, Finished, PATIENCE, Process, Server};
use serde_json::Value;

pub(crate) const NOTES: &str = "/pub/notes/:rw";

/// A homeserver and one of its users.
pub(crate) struct World {
    pub(crate) server: Server,
    pub(crate) user: Authenticator,
}

impl World {
    pub(crate) fn new() -> Self {
        let server = Server::homeserver();
        Self { user: Authenticator::signed_up(&server.url()), server }
    }

    pub(crate) fn ask(&self, app: &str, capabilities: &str) -> SignInBuilder {
        Client::new().sign_in(self.server.inbox_url(), app, capabilities)
    }

    /// A notes app that waits for its answer.
    pub(crate) fn notes(&self) -> SignIn {
        waiting(self.ask("notes.example", NOTES))
    }

    /// The session of an app that `approver` has approved.
    pub(crate) async fn sign_in(&self, approver: &Authenticator, app: &str, capabilities: &str) -> Session {
        let sign_in = waiting(self.ask(app, capabilities));
        approver.approve(&sign_in, &[]).ok();
        sign_in.wait().await.unwrap()
    }
}

/// Starts a sign-in that collects its answer while the test blocks.
pub(crate) fn waiting(builder: SignInBuilder) -> SignIn {
    collecting(builder.start().unwrap())
}

pub(crate) fn collecting(sign_in: SignIn) -> SignIn {
    let clone = sign_in.clone();
    tokio::spawn(async move { clone.wait().await });
    sign_in
}

pub(crate) trait User {
    fn approve(&self, sign_in: &SignIn, flags: &[&str]) -> Finished;
    fn pipe(&self, arguments: &[&str], input: impl Into<Vec<u8>>) -> Finished;
    fn json(&self, arguments: &[&str]) -> Value;
    /// The one line that a command prints.
    fn line(&self, arguments: &[&str]) -> String;

    /// Runs a command in the local `folder`.
    fn run_in(&self, folder: impl AsRef<Path>, arguments: &[&str]) -> Finished;
    /// A command that has no passphrase to hand.
    fn without_passphrase(&self, arguments: &[&str]) -> Command;

    fn paths(&self) -> Vec<String> {
        self.column(&["ls", "-r"], "path")
    }

    fn key(&self) -> String {
        self.line(&["whoami"])
    }

    fn write(&self, path: &str, contents: &str) {
        self.pipe(&["put", "-", path], contents).ok();
    }

    /// One member of each row of a listing.
    fn column(&self, arguments: &[&str], member: &str) -> Vec<String> {
        let rows = self.json(arguments);
        rows.as_array()
            .unwrap()
            .iter()
            .map(|row| row[member].as_str().unwrap_or_default().to_owned())
            .collect()
    }
}

impl User for Authenticator {
    fn approve(&self, sign_in: &SignIn, flags: &[&str]) -> Finished {
        self.run(&[&["approve", sign_in.link(), "--yes"], flags].concat())
    }

    fn pipe(&self, arguments: &[&str], input: impl Into<Vec<u8>>) -> Finished {
        Process::spawn_with_input(&mut self.command(arguments), input).wait()
    }

    fn run_in(&self, folder: impl AsRef<Path>, arguments: &[&str]) -> Finished {
        Process::spawn(self.command(arguments).current_dir(folder)).wait()
    }

    fn without_passphrase(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(arguments);
        command.env_remove("KEYSTEAD_PASSPHRASE");
        command
    }

    fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[arguments, &["--json"]].concat()).ok()).unwrap()
    }

    fn line(&self, arguments: &[&str]) -> String {
        let printed = self.run(arguments).ok();
        assert_eq!(printed.lines().count(), 1, "{printed}");
        printed.trim_end().to_owned()
    }
}

/// Asserts that a command succeeded, and gives its standard error.
#[track_caller]
pub(crate) fn talk(finished: Finished) -> String {
    let talk = finished.stderr.clone();
    finished.ok();
    talk
}

#[track_caller]
pub(crate) fn says(text: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(text.contains(phrase), "{phrase:?} is not in:\n{text}");
    }
}

/// A new folder with these files in it. A name that ends in `/` is an empty folder.
pub(crate) fn tree(files: &[(&str, &str)]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, contents) in files {
        let path = folder.path().join(name);
        match name.ends_with('/') {
            true => fs::create_dir_all(path).unwrap(),
            false => {
                fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, contents)).unwrap()
            }
        }
    }
    folder
}

/// The files below `folder`, by their paths from there.
pub(crate) fn names_in(folder: &Path) -> Vec<String> {
    let files = keystead_tests::files(folder);
    let mut names: Vec<String> =
        files.iter().map(|file| file.strip_prefix(folder).unwrap().display().to_string()).collect();
    names.sort();
    names
}

/// A pipe whose reader has gone. Another test's child may hold that end until it starts its program.
pub(crate) fn closed_pipe() -> std::io::PipeWriter {
    let (reader, mut writer) = std::io::pipe().unwrap();
    drop(reader);
    while writer.write_all(b"anyone there?").is_ok() {
        thread::sleep(Duration::from_millis(10));
    }
    writer
}

/// The status and body of a plain GET.
pub(crate) async fn fetch(url: &str, bearer: Option<&str>) -> (u16, String) {
    let mut request = http().get(url);
    if let Some(bearer) = bearer {
        request = request.bearer_auth(bearer);
    }
    let reply = request.send().await.unwrap();
    (reply.status().as_u16(), reply.text().await.unwrap())
}

pub(crate) fn http() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

/// A program on a pseudo-terminal of its own.
pub(crate) struct Terminal {
    child: Child,
    pty: Arc<pty_process::blocking::Pty>,
    screen: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
    /// How much had been shown when a question was last answered.
    answered: Cell<usize>,
}

impl Terminal {
    pub(crate) fn run(command: &Command) -> Self {
        Self::run_in_window(command, 120, 50)
    }

    pub(crate) fn run_in_window(command: &Command, columns: u16, rows: u16) -> Self {
        Self::start(command, None, pty_process::Size::new(rows, columns))
    }

    /// As `echo INPUT | command` does at a terminal.
    pub(crate) fn run_piped(command: &Command, input: &str) -> Self {
        let mut terminal = Self::start(command, Some(Stdio::piped()), pty_process::Size::new(50, 120));
        terminal.child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        terminal
    }

    fn start(command: &Command, stdin: Option<Stdio>, size: pty_process::Size) -> Self {
        let (pty, far_end) = pty_process::blocking::open().unwrap();
        pty.resize(size).unwrap();
        let mut attached =
            pty_process::blocking::Command::new(command.get_program()).args(command.get_args());
        for (name, value) in command.get_envs() {
            attached = match value {
                Some(value) => attached.env(name, value),
                None => attached.env_remove(name),
            };
        }
        if let Some(folder) = command.get_current_dir() {
            attached = attached.current_dir(folder);
        }
        if let Some(stdin) = stdin {
            attached = attached.stdin(stdin);
        }
        let child = attached.env("TERM", "xterm").spawn(far_end).unwrap();
        let (pty, screen) = (Arc::new(pty), Arc::<Mutex<Vec<u8>>>::default());
        let (source, sink) = (pty.clone(), screen.clone());
        let reader = thread::spawn(move || {
            let mut buffer = [0; 4096];
            while let Ok(count @ 1..) = (&*source).read(&mut buffer) {
                sink.lock().unwrap().extend(&buffer[..count]);
            }
        });
        Self { child, pty, screen, reader, answered: Cell::new(0) }
    }

    /// Waits for `text`, and gives all that has been shown.
    pub(crate) fn shows(&self, text: &str) -> String {
        self.until(|| self.screen().contains(text));
        self.screen()
    }

    /// Waits for `question`, then types `keys`.
    pub(crate) fn answer(&self, question: &str, keys: &str) {
        self.shows(question);
        (&*self.pty).write_all(keys.as_bytes()).unwrap();
    }

    /// Like [`Self::answer`], once the program has turned echo off.
    pub(crate) fn answer_secretly(&self, question: &str, keys: &str) {
        self.until(|| self.screen()[self.answered.get()..].contains(question));
        self.answered.set(self.screen().len());
        let echo = rustix::termios::LocalModes::ECHO;
        self.until(|| !rustix::termios::tcgetattr(&*self.pty).unwrap().local_modes.contains(echo));
        self.answer(question, keys);
    }

    /// Answers each question whenever it comes, until the program ends.
    pub(crate) fn converse(self, answers: &[(&str, &str)]) -> (bool, String) {
        let asked =
            || answers.iter().find(|(question, _)| self.screen()[self.answered.get()..].contains(question));
        loop {
            self.until(|| self.reader.is_finished() || asked().is_some());
            let Some((question, keys)) = asked() else { return self.finish() };
            self.answered.set(self.screen().len());
            self.answer(question, keys);
        }
    }

    /// Whether it succeeded, and all that it showed.
    pub(crate) fn finish(mut self) -> (bool, String) {
        self.until(|| self.reader.is_finished());
        (self.child.wait().unwrap().success(), self.screen())
    }

    fn screen(&self) -> String {
        String::from_utf8_lossy(&self.screen.lock().unwrap()).into_owned()
    }

    fn until(&self, holds: impl Fn() -> bool) {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let is_over = self.reader.is_finished() || Instant::now() > deadline;
            if holds() {
                return;
            }
            assert!(!is_over, "waited in vain; the terminal shows:\n{}", self.screen());
            thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A web site on loopback that serves what it is told to.
pub(crate) struct Site {
    pub(crate) domain: String,
    pages: Arc<Mutex<Vec<(String, String)>>>,
    hits: Arc<Mutex<usize>>,
}

impl Site {
    pub(crate) fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let site = Self {
            domain: listener.local_addr().unwrap().to_string(),
            pages: Arc::default(),
            hits: Arc::default(),
        };
        let (pages, hits) = (site.pages.clone(), site.hits.clone());
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
                *hits.lock().unwrap() += 1;
                let target = head.first().and_then(|line| line.split([' ', '?']).nth(1)).unwrap_or_default();
                let page = pages.lock().unwrap().iter().rfind(|(path, _)| path == target).cloned();
                let _ = stream.write_all(page.map_or(reply("404 Not Found", ""), |page| page.1).as_bytes());
            }
        });
        site
    }

    /// Serves `body` at `path`. `head` is the status, and any headers on lines of their own.
    pub(crate) fn serve(&self, path: &str, head: &str, body: &str) {
        self.pages.lock().unwrap().push((path.to_owned(), reply(head, body)));
    }

    pub(crate) fn hits(&self) -> usize {
        *self.hits.lock().unwrap()
    }
}

fn reply(head: &str, body: &str) -> String {
    let length = if head.contains("content-length") {
        String::new()
    } else {
        format!("content-length: {}\r\n", body.len())
    };
    format!("HTTP/1.1 {}\r\nconnection: close\r\n{length}\r\n{body}", head.replace('\n', "\r\n"))
}
