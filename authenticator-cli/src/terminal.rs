//! Where words go: data to standard output, talk to standard error, questions to the terminal.

mod questions;

use std::{
    fmt::Display,
    io::{self, Write},
    os::fd::AsFd,
};

use anyhow::{Result, anyhow, ensure};
use keystead_sdk::protocol::text;

pub(crate) use self::questions::Terminal;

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

/// Prints one thing that a dry run would do.
pub(crate) fn print_plan(verb: &str, what: impl Display) -> Result<()> {
    print(text::printable(&format!("{verb} {what}")))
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

/// The width of the window that `stream` goes to, if it goes to one.
pub(crate) fn columns(stream: impl AsFd) -> Option<usize> {
    terminal_size::terminal_size_of(stream).map(|(columns, _)| columns.0.into())
}

/// `line` as lines of at most `columns`, broken at blanks. All but the first begin with `indent` blanks.
pub(crate) fn wrap(line: &str, columns: Option<usize>, indent: usize) -> String {
    let (Some(columns), indent) = (columns, " ".repeat(indent)) else { return line.to_owned() };
    let options = textwrap::Options::new(columns).subsequent_indent(&indent);
    textwrap::fill(line, options.word_splitter(textwrap::WordSplitter::NoHyphenation))
}
