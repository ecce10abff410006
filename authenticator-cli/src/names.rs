//! Names of stored files, as people paste them and as they mistake them.

use std::borrow::Cow;

use futures_util::StreamExt;
use keystead_sdk::{Storage, StoragePath, protocol::ParseError};
use unicode_normalization::UnicodeNormalization;

pub(crate) fn parse_path(given: &str) -> Result<StoragePath, ParseError> {
    unescape(given).parse()
}

/// Undoes the `\u{…}` that listings print for what cannot be seen. No stored name has a backslash of its own.
pub(crate) fn unescape(printed: &str) -> Cow<'_, str> {
    let Some((start, rest)) = printed.split_once("\\u{") else { return printed.into() };
    let parts = rest.split("\\u{").map(|part| {
        let (digits, after) = part.split_once('}')?;
        Some(format!("{}{after}", char::from_u32(u32::from_str_radix(digits, 16).ok()?)?))
    });
    parts.collect::<Option<String>>().map_or(printed.into(), |rest| format!("{start}{rest}").into())
}

/// The files and folders whose names look like one in `path`, but compose their accents otherwise.
///
/// Folders that `path` shares with `previous` are left out.
pub(crate) fn look_alikes(path: &StoragePath, previous: &str) -> Vec<StoragePath> {
    let (mut found, mut end) = (Vec::new(), 0);
    for name in path.as_str().split_inclusive('/') {
        let parent = &path.as_str()[..end];
        end += name.len();
        let is_shared = name.ends_with('/') && previous.starts_with(&path.as_str()[..end]);
        if !name.is_ascii() && !is_shared {
            let forms = [name.nfc().collect::<String>(), name.nfd().collect()];
            let others = forms.iter().filter(|form| *form != name);
            found.extend(others.filter_map(|form| format!("{parent}{form}").parse::<StoragePath>().ok()));
        }
    }
    found
}

/// The first of `paths` that can be seen to exist, with its accents spelt out so that `get` finds it.
pub(crate) async fn first_existing(storage: &Storage, paths: Vec<StoragePath>) -> Option<String> {
    for path in paths {
        let exists = match path.is_folder() {
            true => matches!(StreamExt::next(&mut storage.list(&path).page_size(1)).await, Some(Ok(_))),
            false => matches!(storage.stat(&path).await, Ok(Some(_))),
        };
        if exists {
            let spell = |c: char| if c.is_ascii() { c.to_string() } else { c.escape_unicode().to_string() };
            return Some(path.as_str().chars().map(spell).collect());
        }
    }
    None
}

/// The last segment of `path`, without a folder's slash.
pub(crate) fn last(path: &StoragePath) -> &str {
    path.as_str().trim_end_matches('/').rsplit('/').next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use keystead_sdk::protocol::text::printable;

    use super::*;

    #[test]
    fn every_character_reads_back_from_how_it_is_printed() {
        for c in (0..0x3100).chain(0xfe00..0x1_0000).chain(0xe0000..0xe0200).filter_map(char::from_u32) {
            let name = format!("/pub/{c}u{{41}}{c}}}.png");
            assert!(c == '\\' || unescape(&printable(&name)) == name, "{c:?}");
        }
        for broken in
            [r"/pub/\u{", r"/pub/\u{}", r"/pub/\u{d800}", r"/pub/\u{a}", r"/pub/\u{5c}", r"/\u{2e}\u{2e}/a"]
        {
            assert!(parse_path(broken).is_err(), "{broken}");
        }
    }

    #[test]
    fn each_accented_name_in_a_path_has_its_look_alike() {
        let alike = |previous| look_alikes(&"/pub/\u{e9}/漢/e\u{301}".parse().unwrap(), previous);
        assert_eq!(
            alike("").iter().map(StoragePath::as_str).collect::<Vec<_>>(),
            ["/pub/e\u{301}/", "/pub/\u{e9}/漢/\u{e9}"]
        );
        assert_eq!(alike("/pub/\u{e9}/a").len(), 1);
    }
}
