//! Where words go: data to standard output, talk to standard error, questions to the terminal.

use std::{
    fmt::Display,
    fs::{File, OpenOptions},
    io::{self, BufRead, BufReader, IsTerminal, Read, Write},
    time::Duration,
};

use anyhow::{Context as _, Result, anyhow, ensure};
use keystead_sdk::protocol::text;
use zeroize::Zeroizing;

/// Longer than any link, phrase or answer that a person enters.
const MAX_LINE_BYTES: u64 = 16 * 1024;

/// A long paste arrives in bursts, with far less than this between them.
const END_OF_PASTE: Duration = Duration::from_millis(200);

const DEVICES: (&str, &str) = if cfg!(windows) { ("CONIN$", "CONOUT$") } else { ("/dev/tty", "/dev/tty") };

/// Tells the user something on standard error. Whatever is interpolated stays text on one line.
macro_rules! say {
    ($($words:tt)*) => { $crate::terminal::say_line(&format!($($words)*)) };
}

pub(crate) fn say_line(line: &str) {
    say_block(&format!("{}\n", text::printable(line)));
}

/// Writes text that is already safe for a terminal. Talk that nobody listens to is no failure.
pub(crate) fn say_block(block: &str) {
    let _ = io::stderr().write_all(block.as_bytes());
}

/// Prints a line of data. Unlike `println!`, it does not panic on a closed pipe.
pub(crate) fn print(line: impl Display) -> Result<()> {
    writeln!(io::stdout(), "{line}").map_err(output_error)
}

/// Prints a secret that is never shown again, so a reader that has gone is a failure.
pub(crate) fn print_once(what: &str, secret: &str) -> Result<()> {
    // Most come from a server, and escaping one would only spoil it.
    ensure!(
        secret.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' '),
        "the {what} is not plain text"
    );
    writeln!(io::stdout(), "{secret}").map_err(|fault| anyhow!("could not print the {what}: {fault}"))
}

/// The reader of standard output has seen enough, as `head` does.
#[derive(Debug)]
pub(crate) struct OutputClosed;

impl Display for OutputClosed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("standard output is closed")
    }
}

pub(crate) fn output_error(fault: io::Error) -> anyhow::Error {
    match fault.kind() {
        io::ErrorKind::BrokenPipe => anyhow!(OutputClosed),
        _ => anyhow!("could not write to standard output: {fault}"),
    }
}

/// The person's terminal, even when standard input is a pipe.
pub(crate) struct Terminal {
    input: File,
    output: File,
    devices: (&'static str, &'static str),
}

impl Terminal {
    /// None for a script: with all three standard streams redirected, nobody is there to ask.
    pub(crate) fn open() -> Option<Self> {
        let attended = [io::stdin().is_terminal(), io::stdout().is_terminal(), io::stderr().is_terminal()];
        let open = |devices: (&'static str, &'static str)| {
            let input = File::open(devices.0).ok().filter(File::is_terminal)?;
            Some(Self { input, output: OpenOptions::new().write(true).open(devices.1).ok()?, devices })
        };
        attended.contains(&true).then(|| open(DEVICES).or_else(|| open(("/dev/stdin", "/dev/stdin"))))?
    }

    /// Whether to use bold and colour.
    pub(crate) fn is_styled() -> bool {
        std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
            && std::env::var_os("TERM").is_some_and(|term| term != "dumb")
    }

    /// Writes text that is already safe for a terminal.
    pub(crate) fn show(&self, block: &str) -> Result<()> {
        (&self.output).write_all(block.as_bytes()).context("could not write to the terminal")
    }

    /// Reads one line. The end of input reads as an empty one. Dropping the future abandons the read.
    pub(crate) async fn ask(&self, question: &str) -> Result<String> {
        self.show(question)?;
        let input = self.input.try_clone()?;
        let (sender, receiver) = tokio::sync::oneshot::channel();
        // Not `spawn_blocking`: the runtime would wait for that thread, and so for a key press, to exit.
        std::thread::spawn(move || {
            let mut line = Vec::new();
            let read = BufReader::new(input.take(MAX_LINE_BYTES)).read_until(b'\n', &mut line);
            sender.send(read.map(|_| String::from_utf8_lossy(&line).into_owned()))
        });
        Ok(text::trim(&receiver.await?.context("could not read from the terminal")?).to_owned())
    }

    /// Shows `facts`, and tells whether the user then says yes. Anything else, the end of input included,
    /// is no. What was typed or pasted before the facts appeared is not an answer to them.
    pub(crate) async fn confirm(&self, facts: &str, question: &str) -> Result<bool> {
        loop {
            self.discard_typed();
            tokio::time::sleep(END_OF_PASTE).await;
            if !self.has_typed() {
                break;
            }
        }
        self.discard_typed();
        self.show(facts)?;
        let answer = self.ask(&format!("{question} [y/N] ")).await?;
        Ok(["y", "yes"].iter().any(|yes| answer.eq_ignore_ascii_case(yes)))
    }

    /// Reads one line without echoing it.
    pub(crate) fn ask_secret(&self, question: &str) -> Result<Zeroizing<String>> {
        let config =
            rpassword::ConfigBuilder::new().input_file_path(self.devices.0).output_file_path(self.devices.1);
        let secret = rpassword::prompt_password_with_config(question, config.build());
        secret.map(Zeroizing::new).context("could not read from the terminal")
    }

    fn has_typed(&self) -> bool {
        #[cfg(unix)]
        return rustix::io::ioctl_fionread(&self.input).is_ok_and(|waiting| waiting > 0);
        #[cfg(not(unix))]
        false
    }

    /// Drops what is already typed.
    pub(crate) fn discard_typed(&self) {
        #[cfg(unix)]
        let _ = rustix::termios::tcflush(&self.input, rustix::termios::QueueSelector::IFlush);
    }
}
