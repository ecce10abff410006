//! The capability rules, against a model that lists every path and action that a list allows.

use std::collections::BTreeSet;

use keystead_protocol::{Action, Capabilities};
use proptest::prelude::*;

use crate::support::seeded;

const ACTIONS: [(char, Action); 3] = [('r', Action::Read), ('w', Action::Write), ('e', Action::Encrypt)];

/// Short lists over few names, one a prefix of the other, so that entries often nest and nearly match.
pub(crate) fn lists() -> impl Strategy<Value = Capabilities> {
    prop::collection::vec("/((a|ab)/){0,2}(a|ab)?:[rwe]{1,3}", 0..4)
        .prop_map(|list| list.join(",").parse().unwrap())
}

/// Every path that `lists` can name, and in each folder a file that it cannot.
fn universe() -> Vec<String> {
    let folders = ["/", "/a/", "/ab/", "/a/a/", "/a/ab/", "/ab/a/", "/ab/ab/"];
    folders.iter().flat_map(|folder| ["", "a", "ab", "other"].map(|name| format!("{folder}{name}"))).collect()
}

/// Works on the text, segment by segment, so it shares no code with the crate.
pub(crate) fn model(list: &Capabilities) -> BTreeSet<(String, char)> {
    let mut allowed = BTreeSet::new();
    for (scope, letters) in list.to_string().split(',').filter_map(|entry| entry.split_once(':')) {
        let scope: Vec<&str> = scope.split('/').collect();
        for path in universe() {
            let segments: Vec<&str> = path.split('/').collect();
            let is_covered = match scope.split_last() {
                Some((&"", folders)) => segments[..segments.len() - 1].starts_with(folders),
                _ => segments == scope,
            };
            allowed.extend(letters.chars().filter(|_| is_covered).map(|letter| (path.clone(), letter)));
        }
    }
    allowed
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn allows_what_the_model_does(list in lists()) {
        let allowed = model(&list);
        for path in universe() {
            for (letter, action) in ACTIONS {
                let expected = allowed.contains(&(path.clone(), letter));
                prop_assert_eq!(list.allows(&path.parse().unwrap(), action), expected);
            }
        }
    }

    #[test]
    fn within_is_subset(a in lists(), b in lists()) {
        let beyond = a.iter().find(|entry| !model(&(*entry).clone().into()).is_subset(&model(&b)));
        prop_assert_eq!(a.first_beyond(&b), beyond);
    }

    #[test]
    fn intersection_and_union_are_those_of_sets(a in lists(), b in lists()) {
        prop_assert_eq!(model(&a.intersection(&b).unwrap()), &model(&a) & &model(&b));
        prop_assert_eq!(model(&a.union(&b).unwrap()), &model(&a) | &model(&b));
    }
}
