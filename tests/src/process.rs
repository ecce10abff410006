//! A child process whose output can be waited on.

use std::{
    io::{Read, Write},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Arc, Mutex},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use crate::PATIENCE;

const POLL: Duration = Duration::from_millis(10);

/// A running program. Its methods block; [`Process::finished`] does not.
#[derive(Debug)]
pub struct Process {
    child: Child,
    stdout: Capture,
    stderr: Capture,
}

/// A program that has ended.
#[derive(Clone, Debug)]
pub struct Finished {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard output, byte for byte.
    pub stdout_bytes: Vec<u8>,
    /// Its standard error.
    pub stderr: String,
}

impl Process {
    /// Starts `command` with an empty standard input.
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with_input(command, Vec::new())
    }

    /// Starts `command` with `input` on its standard input.
    pub fn spawn_with_input(command: &mut Command, input: impl Into<Vec<u8>>) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child =
            command.spawn().unwrap_or_else(|fault| panic!("could not start {command:?}: {fault}"));
        let (mut stdin, input) = (child.stdin.take().expect("it is piped"), input.into());
        thread::spawn(move || stdin.write_all(&input));
        let stdout = Capture::new(child.stdout.take().expect("it is piped"));
        let stderr = Capture::new(child.stderr.take().expect("it is piped"));
        Self { child, stdout, stderr }
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    /// Waits for the first whole line, on either output, that holds `needle`.
    pub fn line_with(&self, needle: &str) -> String {
        self.try_line_with(needle).unwrap_or_else(|| panic!("no line holds {needle:?}:\n{}", self.log()))
    }

    /// Like [`Self::line_with`], but gives none if the program ends without such a line.
    pub fn try_line_with(&self, needle: &str) -> Option<String> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let has_ended = self.stdout.reader.is_finished() && self.stderr.reader.is_finished();
            let outputs = [self.stdout(), self.stderr()];
            let mut lines = outputs.iter().flat_map(|output| output.split_inclusive('\n'));
            let found = lines.find(|line| line.ends_with('\n') && line.contains(needle));
            if found.is_some() || has_ended {
                return found.map(|line| line.trim_end().to_owned());
            }
            assert!(Instant::now() < deadline, "still no line holds {needle:?}:\n{}", self.log());
            thread::sleep(POLL);
        }
    }

    /// Whether it has not ended yet.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().expect("the child is ours").is_none()
    }

    /// Sends a signal such as `TERM`, unless it has ended.
    pub fn signal(&mut self, name: &str) {
        if self.is_running() {
            let sent = Command::new("sh").args(["-c", &format!("kill -s {name} {}", self.id())]).status();
            assert!(sent.is_ok_and(|status| status.success()), "could not send {name}");
        }
    }

    /// Ends it as `kill -9` does.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Waits for it to end.
    pub fn wait(&mut self) -> Finished {
        let deadline = Instant::now() + PATIENCE;
        while self.is_running() || !self.stdout.reader.is_finished() || !self.stderr.reader.is_finished() {
            assert!(Instant::now() < deadline, "the program did not end:\n{}", self.log());
            thread::sleep(POLL);
        }
        let status = self.child.wait().expect("the child is ours");
        Finished { status, stdout: self.stdout(), stdout_bytes: self.stdout.bytes(), stderr: self.stderr() }
    }

    /// Waits for it to end, while the test's other futures go on.
    pub async fn finished(mut self) -> Finished {
        tokio::task::spawn_blocking(move || self.wait()).await.expect("the program ends")
    }

    fn log(&self) -> String {
        format!("{}{}", self.stdout(), self.stderr())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

impl Finished {
    /// Asserts that it succeeded, and gives its standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.status.success(), "it ended with {}:\n{}{}", self.status, self.stdout, self.stderr);
        self.stdout
    }

    /// Asserts that it failed with an exit code and no panic, and gives all that it printed.
    #[track_caller]
    pub fn failed(self) -> String {
        let printed = self.stdout + &self.stderr;
        let is_refusal = self.status.code().is_some_and(|code| code != 0 && code != 101);
        assert!(is_refusal, "it ended with {}:\n{printed}", self.status);
        printed
    }
}

#[derive(Debug)]
struct Capture {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Capture {
    fn new(mut source: impl Read + Send + 'static) -> Self {
        let bytes: Arc<Mutex<Vec<u8>>> = Arc::default();
        let sink = bytes.clone();
        let reader = thread::spawn(move || {
            let mut buffer = [0; 8192];
            while let Ok(count @ 1..) = source.read(&mut buffer) {
                sink.lock().expect("no holder panics").extend_from_slice(&buffer[..count]);
            }
        });
        Self { bytes, reader }
    }

    fn bytes(&self) -> Vec<u8> {
        self.bytes.lock().expect("no holder panics").clone()
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes()).into_owned()
    }
}
