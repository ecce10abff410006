//! Reads a TOML file of `[[heading]]` entries one entry at a time, so that a slip in one spoils no other.

use std::{collections::HashMap, hash::Hash};

use keystead_sdk::protocol::text;
use toml::de::{DeTable, DeValue};

use super::Fault;

/// A heading, and the fields that it takes.
pub(super) type Kind = (&'static str, &'static [&'static str]);

/// A value, and the line that it is on.
pub(super) type Placed<T> = (T, usize);

/// Checks one value. Its error says what was expected.
type Parser<T> = fn(&str) -> Result<T, &'static str>;

pub(super) struct Entry {
    pub(super) heading: &'static str,
    pub(super) line: usize,
    fields: HashMap<&'static str, Vec<Placed<String>>>,
}

/// Only a known heading starts an entry. Any other stray line fails the entry that it is in, rather than
/// cutting off fields that would have restricted it.
pub(super) fn read(bytes: &[u8], kinds: &[Kind]) -> Vec<Result<Entry, Fault>> {
    let mut blocks = vec![Block { kind: None, line: 1, text: String::new() }];
    for (line, number) in keystead_edge::config::decode(bytes).lines().zip(1..) {
        let start = line.split('#').next().unwrap_or_default().trim();
        let name = start.trim_matches(['[', ']', ' ']);
        match kinds.iter().find(|(heading, _)| start.starts_with('[') && name.eq_ignore_ascii_case(heading)) {
            Some(kind) => blocks.push(Block { kind: Some(*kind), line: number, text: "\n".into() }),
            None => blocks.last_mut().expect("there is a first block").text.extend([line, "\n"]),
        }
    }
    blocks.iter().filter_map(|block| block.parse(kinds).transpose()).collect()
}

/// The text of one entry, less its heading. What precedes the first heading has no kind.
struct Block {
    kind: Option<Kind>,
    line: usize,
    text: String,
}

impl Block {
    fn parse(&self, kinds: &[Kind]) -> Result<Option<Entry>, Fault> {
        let starts: Vec<usize> = self.text.match_indices('\n').map(|(offset, _)| offset).collect();
        let line = |offset: usize| self.line + starts.partition_point(|start| *start < offset);
        let table = DeTable::parse(&self.text).map_err(|error| {
            let cause = text::printable(error.message());
            Fault::new(line(error.span().map_or(0, |span| span.start)), format!("is not TOML: {cause}"))
        })?;
        let (heading, known) = self.kind.unwrap_or_default();
        let mut fields = HashMap::new();
        for (name, value) in table.get_ref() {
            let at = line(name.span().start);
            let values = match value.get_ref() {
                DeValue::Array(items) => items.iter().collect(),
                _ => vec![value],
            };
            if self.kind.is_none() || values.iter().any(|value| value.get_ref().is_table()) {
                let headings: Vec<_> = kinds.iter().map(|(heading, _)| format!("[[{heading}]]")).collect();
                return Err(Fault::new(at, format!("is not part of a {} entry", headings.join(" or "))));
            }
            let name = name.get_ref().to_ascii_lowercase().replace('_', "-");
            let Some(&name) = known.iter().find(|known| **known == name) else {
                return Err(Fault::new(at, format!("is none of a {heading}'s fields: {}", known.join(", "))));
            };
            let values = values.into_iter().map(|value| {
                let at = line(value.span().start);
                plain(value.get_ref()).map(|text| (text, at)).map_err(|expected| wrong(at, name, expected))
            });
            if fields.insert(name, values.collect::<Result<_, _>>()?).is_some() {
                return Err(Fault::new(at, format!("sets {name} a second time")));
            }
        }
        Ok(self.kind.map(|_| Entry { heading, line: self.line, fields }))
    }
}

fn plain(value: &DeValue<'_>) -> Result<String, &'static str> {
    let text = match value {
        DeValue::String(value) => text::trim(value),
        DeValue::Integer(number) if number.radix() == 10 => number.as_str(),
        _ => return Err("text in quotes"),
    };
    match text {
        "" => Err("some text, or else no such field"),
        _ if text.contains(char::REPLACEMENT_CHARACTER) => Err("a file that is saved as UTF-8"),
        _ if text.contains(char::is_control) => Err("no control character"),
        _ => Ok(text.to_owned()),
    }
}

fn wrong(line: usize, name: &str, expected: &str) -> Fault {
    Fault::new(line, format!("has a wrong value for {name}: expected {expected}"))
}

impl Entry {
    pub(super) fn has(&self, name: &str) -> bool {
        self.fields.contains_key(name)
    }

    /// The values of a list, which may also be one bare value or missing.
    pub(super) fn placed<T>(&self, name: &str, parse: Parser<T>) -> Result<Vec<Placed<T>>, Fault> {
        let checked = |(text, line): &Placed<String>| {
            parse(text).map(|value| (value, *line)).map_err(|expected| wrong(*line, name, expected))
        };
        self.fields.get(name).into_iter().flatten().map(checked).collect()
    }

    pub(super) fn list<T>(&self, name: &str, parse: Parser<T>) -> Result<Vec<T>, Fault> {
        Ok(self.placed(name, parse)?.into_iter().map(|(value, _)| value).collect())
    }

    pub(super) fn optional<T>(&self, name: &str, parse: Parser<T>) -> Result<Option<T>, Fault> {
        match self.list(name, parse)? {
            mut values if values.len() == usize::from(self.has(name)) => Ok(values.pop()),
            _ => Err(wrong(self.line_of(name), name, "one value")),
        }
    }

    pub(super) fn required<T>(&self, name: &str, parse: Parser<T>) -> Result<T, Fault> {
        self.optional(name, parse)?.ok_or_else(|| self.lacks(name))
    }

    pub(super) fn lacks(&self, name: &str) -> Fault {
        Fault::new(self.line, format!("starts a {} with no {name}", self.heading))
    }

    /// The line of a field's first value, or else of the heading.
    pub(super) fn line_of(&self, name: &str) -> usize {
        self.fields.get(name).and_then(|values| values.first()).map_or(self.line, |(_, line)| *line)
    }
}

/// Finds what two entries both claim. Neither can then be believed.
pub(super) struct Claims<T>(HashMap<T, Claim>);

struct Claim {
    entry: usize,
    line: usize,
    is_contested: bool,
}

impl<T: Eq + Hash> Claims<T> {
    pub(super) fn new() -> Self {
        Self(HashMap::new())
    }

    pub(super) fn add(&mut self, entry: &Entry, what: &str, (value, line): Placed<T>) -> Option<Fault> {
        let first = self.0.entry(value).or_insert(Claim { entry: entry.line, line, is_contested: false });
        (first.entry != entry.line).then(|| {
            first.is_contested = true;
            Fault::new(
                line,
                format!("has a {what} that line {} gives to another {}", first.line, entry.heading),
            )
        })
    }

    pub(super) fn is_sole(&self, value: &T) -> bool {
        self.0.get(value).is_some_and(|claim| !claim.is_contested)
    }
}

/// An id, as OpenID Connect bounds a subject.
pub(super) fn id(text: &str) -> Result<String, &'static str> {
    let is_valid = text.len() <= 255 && text.bytes().all(|byte| byte.is_ascii_graphic());
    is_valid.then(|| text.to_owned()).ok_or("up to 255 ASCII characters with no blank")
}

pub(super) fn name(text: &str) -> Result<String, &'static str> {
    (text.len() <= 200).then(|| text.to_owned()).ok_or("up to 200 bytes")
}

/// A comma parts the groups in a header.
pub(super) fn group(text: &str) -> Result<String, &'static str> {
    name(text).ok().filter(|group| !group.contains(',')).ok_or("up to 200 bytes with no comma")
}
