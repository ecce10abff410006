//! The `If` header (RFC 4918 section 10.4), such as `</dav/USER/priv/a> (<token> ["tag"]) (Not <token>)`.

use keystead_rules::{
    Error, Result,
    conditions::{State, StateList},
};

use super::mount::Mount;
use crate::http::conditions::{lock_hash, tag_hash};

/// In one header. Each costs a look-up inside the account's write.
pub(super) const MAX_STATES: usize = 64;

fn malformed() -> Error {
    Error::malformed(
        "if: expected lists such as (<opaquelocktoken:…> [\"tag\"]), each after an optional <URL>",
    )
}

/// Gives at least one list, and no empty one.
pub(super) fn parse(value: &str, mount: &Mount) -> Result<Vec<StateList>> {
    let (mut rest, mut lists, mut about, mut count) = (Rest(value), Vec::new(), None, 0);
    loop {
        if let Some(url) = rest.between("<", '>')? {
            about = Some(mount.path_of("if", url)?);
        }
        if !rest.skip("(") {
            return Err(malformed());
        }
        let mut states = Vec::new();
        while states.is_empty() || !rest.skip(")") {
            count += 1;
            if count > MAX_STATES {
                return Err(Error::malformed(format!("if: more than {MAX_STATES} tokens and tags")));
            }
            let is_expected = !rest.skip("Not");
            states.push((rest.state()?, is_expected));
        }
        lists.push(StateList { about: about.clone(), states });
        if rest.0.trim().is_empty() {
            return Ok(lists);
        }
    }
}

/// What has not been read yet.
struct Rest<'a>(&'a str);

impl<'a> Rest<'a> {
    /// Passes over `word`, if it comes next.
    fn skip(&mut self, word: &str) -> bool {
        let next = self.0.trim_start().split_at_checked(word.len());
        next.filter(|(head, _)| head.eq_ignore_ascii_case(word)).map(|(_, rest)| self.0 = rest).is_some()
    }

    /// The text up to `close`, if `open` comes next.
    fn between(&mut self, open: &str, close: char) -> Result<Option<&'a str>> {
        if !self.skip(open) {
            return Ok(None);
        }
        let (inside, rest) = self.0.split_once(close).ok_or_else(malformed)?;
        self.0 = rest;
        Ok(Some(inside.trim()))
    }

    fn state(&mut self) -> Result<State> {
        match self.between("<", '>')? {
            Some(token) => Ok(State::Lock(lock_hash(token))),
            None => Ok(State::Tag(tag_hash(self.between("[", ']')?.ok_or_else(malformed)?))),
        }
    }
}
