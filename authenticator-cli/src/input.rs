//! Reading what people save, pipe and type.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
    time::Duration,
};

use anyhow::{Context as _, Result, bail, ensure};
use keystead_sdk::protocol::text;
use zeroize::Zeroizing;

/// Far more than any link, phrase, key or manifest.
const MAX_TEXT_BYTES: usize = 256 * 1024;

const DAY: u64 = 86_400;
const LONGEST_LIFE: u64 = 100 * 365 * DAY;

/// All of `source`, if that is at most `limit` bytes.
pub(crate) fn read_bounded(source: impl Read, limit: usize) -> Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(limit.min(4096)));
    source.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= limit, "it is larger than {} KiB", limit / 1024);
    Ok(bytes)
}

pub(crate) fn read_file(path: &Path, limit: usize) -> Result<Zeroizing<Vec<u8>>> {
    let read = || read_bounded(File::open(path)?, limit);
    read().with_context(|| format!("could not read {}", path.display()))
}

/// A file's text, less the blanks around it.
pub(crate) fn read_text_file(path: &Path) -> Result<Zeroizing<String>> {
    read_lines(path).map(trimmed)
}

/// A file's text with all its lines, for errors that count them.
pub(crate) fn read_lines(path: &Path) -> Result<Zeroizing<String>> {
    decode(&read_file(path, MAX_TEXT_BYTES)?).with_context(|| format!("could not read {}", path.display()))
}

pub(crate) fn read_stdin() -> Result<Zeroizing<String>> {
    let read = || decode(&read_bounded(io::stdin(), MAX_TEXT_BYTES)?);
    read().map(trimmed).context("could not read standard input")
}

fn trimmed(text: Zeroizing<String>) -> Zeroizing<String> {
    Zeroizing::new(text::trim(&text).to_owned())
}

/// UTF-8, or the UTF-16 that PowerShell's `>` and Notepad write.
fn decode(bytes: &[u8]) -> Result<Zeroizing<String>> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks::<2>();
        let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        text.ok().filter(|_| rest.is_empty())
    };
    let decoded = match bytes {
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    };
    decoded.map(Zeroizing::new).context("it is not text in UTF-8 or UTF-16")
}

/// Reads a lifetime such as `45s`, `10m`, `12h`, `30 days`, `2w` or `1y`.
pub(crate) fn parse_lifetime(text: &str) -> Result<Duration> {
    const HINT: &str = "expected a whole number and a unit, such as 10m, 12h, 30d or 1y";
    let text = text::trim(text).to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).context(HINT)?);
    let scale = match unit.trim_start() {
        "s" | "sec" | "secs" | "second" | "seconds" => 1,
        "m" | "min" | "mins" | "minute" | "minutes" => 60,
        "h" | "hour" | "hours" => 3600,
        "d" | "day" | "days" => DAY,
        "w" | "week" | "weeks" => 7 * DAY,
        "y" | "year" | "years" => 365 * DAY,
        _ => bail!(HINT),
    };
    let seconds = number.parse::<u64>().ok().context(HINT)?.saturating_mul(scale);
    ensure!((1..=LONGEST_LIFE).contains(&seconds), "it must be above zero and at most 100 years");
    Ok(Duration::from_secs(seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_reads_the_same_however_it_was_saved() {
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let saved: [Vec<u8>; 5] = [
            "\u{feff} café\r\n".into(),
            utf16("\u{feff}café\r\n", u16::to_le_bytes),
            utf16("\u{feff}café\n", u16::to_be_bytes),
            utf16("café", u16::to_le_bytes),
            utf16("café", u16::to_be_bytes),
        ];
        for bytes in saved {
            assert_eq!(*trimmed(decode(&bytes).unwrap()), "café");
        }
        assert!(decode(b"caf\xe9").is_err());
        assert!(decode(b"\xff\xfec\0a").is_err());
    }

    #[test]
    fn endless_input_is_refused() {
        assert!(read_bounded(io::repeat(b'a'), 2048).unwrap_err().to_string().contains("2 KiB"));
    }

    #[test]
    fn lifetimes() {
        for (text, seconds) in [("45s", 45), ("10m", 600), (" 12H ", 43_200), ("30 days", 30 * DAY)] {
            assert_eq!(parse_lifetime(text).unwrap().as_secs(), seconds);
        }
        for text in ["", "30", "d", "0d", "-1d", "1.5h", "101y", "99999999999999999999d", "3 months"] {
            assert!(parse_lifetime(text).is_err(), "{text}");
        }
    }
}
