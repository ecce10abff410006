//! The files that the operator edits: who may enter, which apps may ask, and whose logins count.

pub(crate) mod allow;
pub(crate) mod clients;
mod entries;
pub(crate) mod people;
mod watched;

pub(crate) use watched::Watched;

/// What is wrong with one line. It never quotes the line, which may hold a secret.
#[derive(Debug, PartialEq)]
pub(crate) struct Fault {
    pub(crate) line: usize,
    /// Ends a sentence that starts with "line 3 of the file".
    pub(crate) text: String,
}

impl Fault {
    fn new(line: usize, text: impl Into<String>) -> Self {
        Self { line, text: text.into() }
    }
}
