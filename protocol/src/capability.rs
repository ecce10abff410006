//! Capabilities: which actions are allowed on which paths.

use std::{fmt, str::FromStr};

use crate::{ParseError, StoragePath, VerifyError, text};

/// The most capabilities in one list: more than a person can be asked to read.
pub const MAX_CAPABILITIES: usize = 64;

/// One thing that a capability can allow. No action implies another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Action {
    /// `r`: read files, list folders and follow events.
    Read = 1,
    /// `w`: create, replace and delete files.
    Write = 2,
    /// `e`: receive Pubky's encryption key for the scope. It allows nothing at a homeserver.
    Encrypt = 4,
}

const ACTIONS: [(Action, char); 3] = [(Action::Read, 'r'), (Action::Write, 'w'), (Action::Encrypt, 'e')];

/// A scope and its actions, written `/pub/notes/:rw`. A scope without a final `/` is one file.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Capability {
    scope: StoragePath,
    actions: u8,
}

impl Capability {
    /// Fails if there is no action, or the scope holds `:` or `,`, which the text form cannot carry.
    pub fn new(scope: StoragePath, actions: &[Action]) -> Result<Self, ParseError> {
        if scope.as_str().contains([':', ',']) {
            return Err(invalid(scope.as_str(), "has : or , in its scope"));
        }
        if actions.is_empty() {
            return Err(invalid(scope.as_str(), "has no action; end it with :r, :w or :rw"));
        }
        Ok(Self { scope, actions: actions.iter().fold(0, |bits, action| bits | *action as u8) })
    }

    /// The file or folder that it applies to.
    pub fn scope(&self) -> &StoragePath {
        &self.scope
    }

    /// Whether it includes `action`.
    pub fn has(&self, action: Action) -> bool {
        self.actions & action as u8 != 0
    }

    /// Whether it is `/` with both `r` and `w`: every file of the account.
    pub fn is_root(&self) -> bool {
        self.scope.as_str() == "/" && self.has(Action::Read) && self.has(Action::Write)
    }

    fn overlap(&self, other: &Self) -> Option<Self> {
        let (outer, inner) = if self.scope.covers(&other.scope) { (self, other) } else { (other, self) };
        let actions = self.actions & other.actions;
        (actions != 0 && outer.scope.covers(&inner.scope))
            .then(|| Self { scope: inner.scope.clone(), actions })
    }
}

fn invalid(capability: &str, fault: &str) -> ParseError {
    ParseError::new("capability", format!("{} {fault}", text::excerpt(capability)))
}

impl FromStr for Capability {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text::trim(text);
        let (scope, letters) = text.rsplit_once(':').unwrap_or((text, ""));
        let action = |letter: char| ACTIONS.iter().find(|(_, known)| known.eq_ignore_ascii_case(&letter));
        let actions: Option<Vec<Action>> = letters.chars().map(|letter| Some(action(letter)?.0)).collect();
        Self::new(
            scope.parse()?,
            &actions.ok_or_else(|| invalid(text, "has an action other than r, w or e"))?,
        )
    }
}

impl fmt::Display for Capability {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:", self.scope)?;
        ACTIONS
            .iter()
            .filter(|(action, _)| self.has(*action))
            .try_for_each(|(_, letter)| write!(f, "{letter}"))
    }
}

serde_as_text!(Capability);

/// A list of capabilities, written with commas between them. It may be empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Capabilities(Vec<Capability>);

impl Capabilities {
    /// Fails if there are more than [`MAX_CAPABILITIES`].
    pub fn new(list: impl IntoIterator<Item = Capability>) -> Result<Self, ParseError> {
        let list: Vec<Capability> = list.into_iter().take(MAX_CAPABILITIES + 1).collect();
        if list.len() > MAX_CAPABILITIES {
            return Err(ParseError::new("capabilities", format!("more than {MAX_CAPABILITIES} in one list")));
        }
        Ok(Self(list))
    }

    /// `/:rw`.
    pub fn root() -> Self {
        Self(vec![Capability {
            scope: StoragePath::root(),
            actions: Action::Read as u8 | Action::Write as u8,
        }])
    }

    /// The capabilities, in the order written.
    pub fn iter(&self) -> std::slice::Iter<'_, Capability> {
        self.0.iter()
    }

    /// Whether the list is empty.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether one entry [is root](Capability::is_root).
    pub fn is_root(&self) -> bool {
        self.iter().any(Capability::is_root)
    }

    /// Whether `action` is allowed on `path` and, if that is a folder, on all below it.
    pub fn allows(&self, path: &StoragePath, action: Action) -> bool {
        self.iter().any(|held| held.has(action) && held.scope.covers(path))
    }

    /// The first capability that allows something that `limit` does not.
    pub fn first_beyond(&self, limit: &Self) -> Option<&Capability> {
        self.iter().find(|wanted| {
            ACTIONS.iter().any(|(action, _)| wanted.has(*action) && !limit.allows(&wanted.scope, *action))
        })
    }

    /// What both lists allow. Fails if that takes too many entries to write.
    pub fn intersection(&self, other: &Self) -> Result<Self, ParseError> {
        Self::without_repeats(
            self.iter().flat_map(|ours| other.iter().filter_map(|theirs| ours.overlap(theirs))),
        )
    }

    /// What either list allows. Fails if that takes too many entries to write.
    pub fn union(&self, other: &Self) -> Result<Self, ParseError> {
        Self::without_repeats(self.iter().chain(other.iter()).cloned())
    }

    fn without_repeats(list: impl Iterator<Item = Capability>) -> Result<Self, ParseError> {
        let mut kept: Vec<Capability> = Vec::new();
        for next in list {
            match kept.iter_mut().find(|held| held.scope == next.scope) {
                Some(held) => held.actions |= next.actions,
                None => kept.push(next),
            }
        }
        Self::new(kept)
    }

    pub(crate) fn check_within(
        &self,
        allowed: &Self,
        what: &'static str,
        limit: &'static str,
    ) -> Result<(), VerifyError> {
        match self.first_beyond(allowed) {
            Some(capability) => {
                Err(VerifyError::ExceedsCapabilities { what, limit, capability: capability.clone() })
            }
            None => Ok(()),
        }
    }
}

impl From<Capability> for Capabilities {
    fn from(capability: Capability) -> Self {
        Self(vec![capability])
    }
}

impl<'a> IntoIterator for &'a Capabilities {
    type Item = &'a Capability;
    type IntoIter = std::slice::Iter<'a, Capability>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl FromStr for Capabilities {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let entries = text.split(',').filter(|entry| !text::trim(entry).is_empty());
        Self::new(entries.take(MAX_CAPABILITIES + 1).map(str::parse).collect::<Result<Vec<Capability>, _>>()?)
    }
}

impl fmt::Display for Capabilities {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.iter().map(Capability::to_string).collect::<Vec<String>>().join(","))
    }
}

serde_as_text!(Capabilities);
