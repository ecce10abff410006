//! What a request may ask to be true before it goes ahead.

use keystead_protocol::{Action, Digest, StoragePath, Timestamp};

use crate::{
    access::{Access, Address},
    error::{Error, Result},
    locks,
    records::FileRecord,
    tx::Tx,
};

/// What must hold for a request to go ahead.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    pub if_match: Option<Tags>,
    pub if_none_match: Option<Tags>,
    pub unmodified_since: Option<Timestamp>,
    /// The lists of an `If` header (RFC 4918 section 10.4). If there are any, one must hold.
    pub states: Vec<StateList>,
    /// Whether a new file's folder must exist already.
    pub needs_parent: bool,
}

/// The entity tags of an `If-Match` or `If-None-Match` header.
#[derive(Clone, Debug)]
pub enum Tags {
    Any,
    Listed(Vec<Digest>),
}

/// States of one file or folder, each with whether it must be in that state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StateList {
    /// A path in the same account, or `None` for the request's own.
    pub about: Option<StoragePath>,
    pub states: Vec<(State, bool)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It is under the lock whose token has this hash.
    Lock(Digest),
    /// Its content has this hash. `None` is a tag that is not one of ours.
    Tag(Option<Digest>),
}

impl Tags {
    pub fn matches(&self, file: Option<&FileRecord>) -> bool {
        file.is_some_and(|file| match self {
            Self::Any => true,
            Self::Listed(hashes) => hashes.contains(&file.hash),
        })
    }
}

impl Conditions {
    /// Whether `file` is the one that the caller expects. A tag overrules a date (RFC 9110 section 13.2.2).
    pub fn expect(&self, file: Option<&FileRecord>) -> bool {
        match &self.if_match {
            Some(tags) => tags.matches(file),
            None => self.unmodified_since.zip(file).is_none_or(|(since, file)| file.modified_at <= since),
        }
    }

    /// The hashes of the lock tokens that the caller has shown.
    pub fn lock_tokens(&self) -> impl Iterator<Item = &Digest> {
        self.states.iter().flat_map(|list| &list.states).filter_map(|(state, _)| match state {
            State::Lock(token) => Some(token),
            State::Tag(_) => None,
        })
    }

    /// Checks `states`, for a request at `address`.
    pub(crate) fn check_states(&self, tx: &Tx<'_>, access: &Access<'_>, address: &Address) -> Result<()> {
        for list in &self.states {
            if list.holds(tx, access, address)? {
                return Ok(());
            }
        }
        if self.states.is_empty() { Ok(()) } else { Err(Error::PreconditionFailed) }
    }

    /// Checks the tags and the date against `file`, which is at `address`, or against the folder there.
    pub(crate) fn check_version(
        &self,
        tx: &Tx<'_>,
        access: &Access<'_>,
        address: &Address,
        file: Option<&FileRecord>,
    ) -> Result<()> {
        // A tag is the content's hash: without this, a caller who may only write could test guesses.
        if [&self.if_match, &self.if_none_match].iter().any(|tags| matches!(tags, Some(Tags::Listed(_)))) {
            access.permit(tx, address, Action::Read)?;
        }
        let holds = if address.path.is_folder() {
            // A folder has no tag, and no date that follows what is in it.
            matches!((&self.if_match, self.unmodified_since), (Some(Tags::Any), _) | (None, None))
                && !matches!(self.if_none_match, Some(Tags::Any))
        } else {
            self.expect(file) && !self.if_none_match.as_ref().is_some_and(|tags| tags.matches(file))
        };
        if holds { Ok(()) } else { Err(Error::PreconditionFailed) }
    }
}

impl StateList {
    /// That the request's own path is under the lock whose token has the hash `token`.
    pub fn under_lock(token: Digest) -> Self {
        Self { about: None, states: vec![(State::Lock(token), true)] }
    }

    fn holds(&self, tx: &Tx<'_>, access: &Access<'_>, request: &Address) -> Result<bool> {
        let address = request.at(self.about.as_ref().unwrap_or(&request.path).clone());
        for (state, is_expected) in &self.states {
            let is_so = match state {
                // Only who has the token learns anything here. A folder may be named without its slash.
                State::Lock(token) => {
                    let is_under = |address: &Address| -> Result<bool> {
                        Ok(locks::live(tx, address)?.is_some_and(|held| held.lock.token == *token))
                    };
                    is_under(&address)? || address.as_folder().map_or(Ok(false), |it| is_under(&it))?
                }
                State::Tag(hash) => {
                    access.permit(tx, &address, Action::Read)?;
                    tx.get::<FileRecord>(&address.key())?.is_some_and(|file| Some(file.hash) == *hash)
                }
            };
            if is_so != *is_expected {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
