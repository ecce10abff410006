//! Picking a row of a listing by its id, its name, or how either begins.

use anyhow::{Result, bail};
use keystead_sdk::protocol::text;

/// A shorter beginning is too easily a slip of the hand.
const MIN_PREFIX_CHARS: usize = 3;

/// More would bury the question.
const MAX_SHOWN: usize = 8;

/// The rows that `given` could mean. `label` gives a row's id and name.
///
/// Names are other people's text. So a whole id always wins, and a name never hides an id that begins so.
pub(crate) fn matching<'a, T>(given: &str, rows: &'a [T], label: impl Fn(&T) -> [String; 2]) -> Vec<&'a T> {
    let given = text::trim(given);
    if let Some(row) = rows.iter().find(|row| label(row)[0] == given) {
        return vec![row];
    }
    let wanted = given.to_lowercase();
    let begins = |text: &str| wanted.chars().count() >= MIN_PREFIX_CHARS && text.starts_with(&wanted);
    let labels: Vec<[String; 2]> =
        rows.iter().map(|row| label(row).map(|text| text.to_lowercase())).collect();
    let is_a_name = !wanted.is_empty() && labels.iter().any(|[_, name]| *name == wanted);
    let fits =
        |[id, name]: &[String; 2]| begins(id) || if is_a_name { *name == wanted } else { begins(name) };
    rows.iter().zip(&labels).filter(|(_, label)| fits(label)).map(|(row, _)| row).collect()
}

/// Fails, and lists them, if `found` holds more than one row.
pub(crate) fn require_one<T>(found: &[&T], label: impl Fn(&T) -> [String; 2], remedy: &str) -> Result<()> {
    if found.len() < 2 {
        return Ok(());
    }
    for [id, name] in found.iter().take(MAX_SHOWN).map(|row| label(row)) {
        say!("  {id}  {name}");
    }
    bail!("that fits {} of them, so nothing was revoked; {remedy}", found.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_a_name_or_a_beginning_picks_and_a_name_cannot_take_an_ids_place() {
        let rows =
            [["abc111", "notes"], ["abc222", "Notes.example"], ["xyz333", "abc111"], ["qqq444", "xyz"]];
        for (given, ids) in [
            ("abc111", &["abc111"][..]),
            (" NOTES\n", &["abc111"]),
            ("notes.", &["abc222"]),
            ("abc2", &["abc222"]),
            ("not", &["abc111", "abc222"]),
            ("xyz", &["xyz333", "qqq444"]),
            ("qq", &[]),
            ("", &[]),
        ] {
            let found = matching(given, &rows, |row| row.map(str::to_owned));
            assert_eq!(found.iter().map(|row| row[0]).collect::<Vec<_>>(), ids, "{given:?}");
        }
    }
}
