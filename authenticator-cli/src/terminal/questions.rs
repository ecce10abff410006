//! Asking the person at the terminal.
//!
//! Whatever arrives along with an answer is read too. Left unread, it would go to the shell, which would run
//! the rest of a pasted secret and keep it in its history.

use std::{
    fs::{File, OpenOptions},
    io::{self, IsTerminal, Read, Write},
};

use anyhow::{Context as _, Result, ensure};
use keystead_sdk::protocol::text;
use rustix::{
    event::{self, PollFd, PollFlags},
    termios::{self, LocalModes, OptionalActions, SpecialCodeIndex as Code, Termios},
};
use zeroize::Zeroizing;

/// Longer than any link, phrase or answer that a person enters.
const MAX_ANSWER_BYTES: usize = 16 * 1024;

/// In tenths of a second. A long paste arrives in bursts, with far less than this between them.
const END_OF_PASTE: u8 = 2;

const CTRL_C: u8 = 3;
const UNREADABLE: &str = "could not read from the terminal";

/// The person's terminal, even when standard input is a pipe.
pub(crate) struct Terminal {
    input: File,
    output: File,
}

/// Puts the terminal's settings back when it is dropped.
struct Restore<'a>(&'a File, Termios);

impl Terminal {
    /// None for a script: with all three standard streams redirected, nobody is there to ask.
    pub(crate) fn open() -> Option<Self> {
        let attended = [io::stdin().is_terminal(), io::stdout().is_terminal(), io::stderr().is_terminal()];
        let open = |device: &str| {
            let input = File::open(device).ok().filter(File::is_terminal)?;
            Some(Self { input, output: OpenOptions::new().write(true).open(device).ok()? })
        };
        attended.contains(&true).then(|| open("/dev/tty").or_else(|| open("/dev/stdin")))?
    }

    /// Whether to use bold and colour.
    pub(crate) fn is_styled() -> bool {
        std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
            && std::env::var_os("TERM").is_some_and(|term| term != "dumb")
    }

    pub(crate) fn columns(&self) -> Option<usize> {
        super::columns(&self.output)
    }

    /// Writes text that is already safe for a terminal.
    pub(crate) fn show(&self, block: &str) -> Result<()> {
        (&self.output).write_all(block.as_bytes()).context("could not write to the terminal")
    }

    /// Reads one line, and whatever was pasted after it. The end of input reads as an empty line.
    /// Dropping the future abandons the question.
    pub(crate) async fn ask(&self, question: &str) -> Result<(String, Zeroizing<String>)> {
        self.show(question)?;
        let input = self.input.try_clone()?;
        let (sender, receiver) = tokio::sync::oneshot::channel();
        // The thread only waits. One that read could not be abandoned, and would take the next line too.
        std::thread::spawn(move || {
            let wait = || event::poll(&mut [PollFd::new(&input, PollFlags::IN)], None);
            sender.send(rustix::io::retry_on_intr(wait))
        });
        receiver.await?.context(UNREADABLE)?;
        let mut line = buffer();
        self.read_into(&mut line)?;
        let line = String::from_utf8_lossy(&line);
        Ok((text::trim(&line).to_owned(), self.take_typed()?))
    }

    /// Shows `facts`, and tells whether the user then says yes. Anything else, the end of input included,
    /// is no. What was typed or pasted before the facts appeared is not an answer to them.
    pub(crate) async fn confirm(&self, facts: &str, question: &str) -> Result<bool> {
        self.take_typed()?;
        self.show(facts)?;
        let (answer, _) = self.ask(&format!("{question} [y/N] ")).await?;
        Ok(["y", "yes"].iter().any(|yes| answer.eq_ignore_ascii_case(yes)))
    }

    /// Reads one line without echoing it.
    pub(crate) fn ask_secret(&self, question: &str) -> Result<Zeroizing<String>> {
        let mut secret = self.ask_secret_lines(question, |_| None)?;
        let end = secret.find(['\r', '\n']).unwrap_or(secret.len());
        secret.truncate(end);
        Ok(secret)
    }

    /// Reads lines without echoing them, for as long as `ask_more` has a question about those so far.
    pub(crate) fn ask_secret_lines(
        &self,
        question: &str,
        ask_more: impl Fn(&str) -> Option<String>,
    ) -> Result<Zeroizing<String>> {
        let _hidden = self.set(|mode| {
            // Ctrl-C ends the line and not the process, which would leave the echo off.
            mode.local_modes = (mode.local_modes | LocalModes::ICANON) - LocalModes::ECHO - LocalModes::ISIG;
            mode.special_codes[Code::VEOL] = CTRL_C;
        })?;
        let (mut bytes, mut question) = (buffer(), question.to_owned());
        loop {
            self.show(&question)?;
            let is_line = self.read_into(&mut bytes)? && bytes.ends_with(b"\n");
            self.read_typed(&mut bytes)?;
            self.show("\n")?;
            ensure!(!bytes.contains(&CTRL_C), "interrupted");
            ensure!(bytes.len() < MAX_ANSWER_BYTES, "that is too long");
            let secret = str::from_utf8(&bytes).ok().context("the terminal does not send UTF-8")?;
            match ask_more(secret).filter(|_| is_line) {
                Some(next) => question = next,
                None => return Ok(Zeroizing::new(secret.to_owned())),
            }
        }
    }

    /// Takes what has been typed, and the rest of a paste that is still arriving.
    pub(crate) fn take_typed(&self) -> Result<Zeroizing<String>> {
        let mut bytes = buffer();
        self.read_typed(&mut bytes)?;
        ensure!(!bytes.contains(&CTRL_C), "interrupted");
        Ok(Zeroizing::new(String::from_utf8_lossy(&bytes).into_owned()))
    }

    fn read_typed(&self, bytes: &mut Vec<u8>) -> Result<()> {
        let _unbuffered = self.set(|mode| {
            mode.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG;
            (mode.special_codes[Code::VMIN], mode.special_codes[Code::VTIME]) = (0, END_OF_PASTE);
        })?;
        while self.read_into(bytes)? {}
        Ok(())
    }

    /// Reads once, keeps what fits, and tells whether there was anything.
    fn read_into(&self, bytes: &mut Vec<u8>) -> Result<bool> {
        let mut part = Zeroizing::new([0; 4096]);
        let length = (&self.input).read(&mut *part).context(UNREADABLE)?;
        bytes.extend_from_slice(&part[..length.min(MAX_ANSWER_BYTES - bytes.len())]);
        Ok(length > 0)
    }

    fn set(&self, change: impl FnOnce(&mut Termios)) -> Result<Restore<'_>> {
        let restore = Restore(&self.input, termios::tcgetattr(&self.input).context(UNREADABLE)?);
        let mut mode = restore.1.clone();
        change(&mut mode);
        termios::tcsetattr(&self.input, OptionalActions::Now, &mode).context(UNREADABLE)?;
        Ok(restore)
    }
}

/// It never grows, so it leaves no copy of a secret behind.
fn buffer() -> Zeroizing<Vec<u8>> {
    Zeroizing::new(Vec::with_capacity(MAX_ANSWER_BYTES))
}

impl Drop for Restore<'_> {
    fn drop(&mut self) {
        let _ = termios::tcsetattr(self.0, OptionalActions::Now, &self.1);
    }
}
