//! Rows that this node has seen, kept in step with the log of commits.
//!
//! Every entry is right from its own commit up to the cache's head. A transaction first reads the log,
//! which moves the head to its own commit or beyond, and then uses only entries that are no newer than
//! that commit. So the cache never shows anything but what the database would.

use std::collections::HashMap;

/// What an entry costs besides its bytes.
const ENTRY_OVERHEAD: usize = 160;

/// A short hash of a row's key. A collision only makes a node forget one row too many.
pub(super) type Tag = [u8; 8];

pub(super) fn tag(key: &[u8]) -> Tag {
    let hash = blake3::hash(key);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

/// One commit. The random stamp tells it from one with the same number, after a failover or a restore.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Position {
    pub(super) number: i64,
    pub(super) stamp: i64,
}

/// A row of the log. `None` stands for everything.
pub(super) struct Commit<'a> {
    pub(super) position: Position,
    pub(super) changed: Option<&'a [u8]>,
    pub(super) topics: Option<&'a [u8]>,
}

/// Leave to use the cache as of one commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Pass {
    era: u64,
    number: i64,
}

/// What reading the log brought.
pub(super) enum Progress {
    /// The commits from this index on were new.
    From(usize),
    /// The log does not lead on from the head, so anything may have changed.
    Lost,
    /// A later commit was applied meanwhile. The transaction does without the cache.
    Overtaken,
}

struct Entry {
    key: Box<[u8]>,
    value: Option<Vec<u8>>,
    since: i64,
}

pub(super) struct Cache {
    head: Position,
    /// Counts the times that it was lost, which voids all passes.
    era: u64,
    /// When `young` has taken half the budget it becomes `old`. An entry that is used moves back.
    young: HashMap<Tag, Entry>,
    old: HashMap<Tag, Entry>,
    young_bytes: usize,
    budget: usize,
}

impl Cache {
    pub(super) fn new(budget: usize) -> Self {
        let head = Position { number: i64::MAX, stamp: 0 };
        Self { head, era: 0, young: HashMap::new(), old: HashMap::new(), young_bytes: 0, budget }
    }

    pub(super) fn head(&self) -> Position {
        self.head
    }

    /// A pass for the head.
    pub(super) fn pass(&self) -> Pass {
        Pass { era: self.era, number: self.head.number }
    }

    /// Applies `log`, which was read when the head was `asked` and runs without a gap up to `latest`.
    pub(super) fn catch_up(&mut self, asked: Position, log: &[Commit<'_>], latest: Position) -> Progress {
        let progress = match log.iter().position(|commit| commit.position == self.head) {
            Some(known) => {
                log[known + 1..].iter().for_each(|commit| self.forget(commit.changed));
                Progress::From(known + 1)
            }
            None if self.head != asked => return Progress::Overtaken,
            None => {
                self.forget(None);
                self.era += 1;
                Progress::Lost
            }
        };
        self.head = latest;
        progress
    }

    /// Applies this node's own commit, which took the database from `before` to `after`.
    pub(super) fn advance(
        &mut self,
        before: Position,
        after: Position,
        changed: Option<&[u8]>,
        rows: impl IntoIterator<Item = (Vec<u8>, Option<Vec<u8>>)>,
    ) {
        if self.head == before {
            self.forget(changed);
            self.head = after;
        }
        if self.head == after {
            for (key, value) in rows {
                self.store(tag(&key), Entry { key: key.into(), value, since: after.number });
            }
        }
    }

    /// The row, or that there is none, if that is known.
    pub(super) fn get(&mut self, pass: Pass, tag: Tag, key: &[u8]) -> Option<Option<Vec<u8>>> {
        if let Some(entry) = self.old.remove(&tag) {
            self.store(tag, entry);
        }
        let entry = self.young.get(&tag)?;
        (pass.era == self.era && entry.since <= pass.number && *entry.key == *key)
            .then(|| entry.value.clone())
    }

    /// Keeps what was read with `pass`, unless the head has moved on and the row may have changed.
    pub(super) fn put(&mut self, pass: Pass, tag: Tag, key: Vec<u8>, value: Option<Vec<u8>>) {
        if pass == self.pass() {
            self.store(tag, Entry { key: key.into(), value, since: pass.number });
        }
    }

    fn store(&mut self, tag: Tag, entry: Entry) {
        let size = ENTRY_OVERHEAD + entry.key.len() + entry.value.as_ref().map_or(0, Vec::capacity);
        if self.young_bytes + size > self.budget / 2 {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
        self.old.remove(&tag);
        self.young_bytes += size;
        self.young.insert(tag, entry);
    }

    fn forget(&mut self, changed: Option<&[u8]>) {
        match changed {
            Some(tags) => {
                for tag in tags.as_chunks().0 {
                    self.young.remove::<Tag>(tag);
                    self.old.remove(tag);
                }
            }
            None => (self.young, self.old, self.young_bytes) = Default::default(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{
        collection::vec,
        prelude::*,
        test_runner::{Config, RngSeed},
    };

    use super::*;

    /// A commit, the one key that it changed, and the values of all keys after it.
    #[derive(Clone)]
    struct State(Position, Tag, [u8; 4]);

    fn log(history: &[State], asked: Position) -> Vec<Commit<'_>> {
        let from = (asked.number as usize).min(history.len() - 1);
        history[from..]
            .iter()
            .map(|state| Commit { position: state.0, changed: Some(&state.1), topics: None })
            .collect()
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..Config::with_cases(300) })]

        /// Answers arrive late and out of order, and the database sometimes loses its latest commits.
        #[test]
        fn it_only_ever_shows_what_the_snapshot_holds(steps in vec((0..14_u8, 0..4_u8, 0..8_usize), 0..300)) {
            let mut history = vec![State(Position { number: 0, stamp: -1 }, [0; 8], [0; 4])];
            let (mut cache, mut asked, mut own, mut snapshots) = (Cache::new(1200), vec![], vec![], vec![]);
            for (stamp, (step, key, pick)) in steps.into_iter().enumerate() {
                let State(before, _, mut values) = history.last().unwrap().clone();
                match step {
                    0..=1 => {
                        values[key as usize] = stamp as u8;
                        let after = Position { number: before.number + 1, stamp: stamp as i64 };
                        history.push(State(after, tag(&[key]), values));
                        own.extend((step == 0).then_some((before, after, key, stamp as u8)));
                    }
                    2 if !own.is_empty() => {
                        let (before, after, key, value) = own.remove(0);
                        cache.advance(before, after, Some(&tag(&[key])), [(vec![key], Some(vec![value]))]);
                    }
                    3 if pick == 0 => history.truncate((history.len() / 2).max(1)),
                    4..=5 => asked.push((cache.head(), history.clone())),
                    6..=7 if !asked.is_empty() => {
                        let (head, seen) = asked.remove(pick % asked.len());
                        let State(latest, _, values) = *seen.last().unwrap();
                        if !matches!(cache.catch_up(head, &log(&seen, head), latest), Progress::Overtaken) {
                            snapshots.insert(0, (cache.pass(), values));
                        }
                    }
                    _ if !snapshots.is_empty() => {
                        let (pass, values) = snapshots[pick / 3 % snapshots.len()];
                        let truth = Some(vec![values[key as usize]]);
                        match cache.get(pass, tag(&[key]), &[key]) {
                            Some(cached) => prop_assert_eq!(cached, truth),
                            None => cache.put(pass, tag(&[key]), vec![key], truth),
                        }
                    }
                    _ => {}
                }
            }
        }
    }

    #[test]
    fn it_stays_within_its_budget_and_keeps_what_is_used() {
        let mut cache = Cache::new(100_000);
        let pass = cache.pass();
        cache.put(pass, tag(b"hot"), b"hot".into(), None);
        for key in (0..10_000_u32).map(u32::to_be_bytes) {
            cache.put(pass, tag(&key), key.into(), Some(vec![0; 840]));
            assert_eq!(cache.get(pass, tag(b"hot"), b"hot"), Some(None));
        }
        assert!(cache.young.len() + cache.old.len() <= 101);
    }
}
