//! A file's `Content-Type`, from its name and its first bytes. The uploader has no say.

use std::borrow::Cow;

use keystead_protocol::StoragePath;
use keystead_rules::records::{Encoding, Sniffed};

/// How much of a file's start is looked at.
pub(super) const SNIFFED_BYTES: usize = 32 * 1024;

const UNKNOWN: &str = "application/octet-stream";

/// Where the tables of `mime_guess` and `infer` have a gap, or a type that IANA has replaced.
const CORRECTIONS: [(&str, &str); 20] = [
    ("cjs", "text/javascript"),
    ("mjs", "text/javascript"),
    ("otf", "font/otf"),
    ("ttf", "font/ttf"),
    ("woff", "font/woff"),
    ("woff2", "font/woff2"),
    ("m4a", "audio/mp4"),
    ("flac", "audio/flac"),
    ("wav", "audio/wav"),
    ("rar", "application/vnd.rar"),
    ("sql", "application/sql"),
    ("toml", "application/toml"),
    ("vcf", "text/vcard"),
    ("yaml", "application/yaml"),
    ("yml", "application/yaml"),
    ("map", "application/json"),
    ("mid", "audio/midi"),
    ("midi", "audio/midi"),
    ("org", "text/plain"),
    ("tgz", "application/gzip"),
];

/// Extensions of both TypeScript and video.
const TYPESCRIPT: [&str; 3] = ["ts", "mts", "cts"];

/// Formats that may be text throughout. Text that starts like any other format, as `BMI` does, is just text.
const TEXT_FORMATS: [&str; 3] = ["pdf", "ps", "rtf"];

/// Their signatures leave no doubt, and they are often saved under each other's extensions.
const PICTURES: [&str; 4] = ["image/png", "image/jpeg", "image/gif", "image/webp"];

/// Looks at `start`, which is all or at least [`SNIFFED_BYTES`] of a file of `size` bytes.
pub(super) fn sniff(start: &[u8], size: u64) -> Sniffed {
    let start = &start[..start.len().min(SNIFFED_BYTES)];
    let encoding = encoding(start, start.len() as u64 == size);
    let is_plausible = |found: &infer::Type| {
        encoding == Encoding::Binary
            || found.matcher_type() == infer::MatcherType::Text
            || TEXT_FORMATS.contains(&found.extension())
    };
    let found = infer::get(start).filter(is_plausible);
    let media_type = found.map(|found| corrected(found.extension()).unwrap_or(found.mime_type()).to_owned());
    Sniffed { media_type, encoding: Some(encoding) }
}

/// UTF-8 without a NUL is text. In another encoding, so is what has no control character but a last Ctrl-Z.
fn encoding(start: &[u8], is_whole: bool) -> Encoding {
    let is_control = |byte: &u8| matches!(byte, 0x01..=0x08 | 0x0e..=0x1a | 0x1c..=0x1f);
    let has_controls = || start.strip_suffix(b"\x1a").unwrap_or(start).iter().any(is_control);
    match str::from_utf8(start) {
        _ if matches!(start, [0xfe, 0xff, ..] | [0xff, 0xfe, ..]) => Encoding::OtherText,
        _ if start.contains(&0) => Encoding::Binary,
        Ok(text) if text.is_ascii() && is_whole => Encoding::Ascii,
        Ok(text) if text.is_ascii() && names_its_charset(text) => Encoding::OtherText,
        // The start may end inside a character.
        Err(fault) if is_whole || fault.error_len().is_some() => {
            if has_controls() {
                Encoding::Binary
            } else {
                Encoding::OtherText
            }
        }
        _ => Encoding::Utf8,
    }
}

/// A page may do so in its first KiB, and a header that only guesses must not overrule it.
fn names_its_charset(ascii: &str) -> bool {
    let head = ascii.get(..1024).unwrap_or(ascii).to_ascii_lowercase();
    head.split_once("<meta").is_some_and(|(_, rest)| rest.contains("charset"))
}

fn corrected(extension: &str) -> Option<&'static str> {
    CORRECTIONS.iter().find(|(known, _)| known.eq_ignore_ascii_case(extension)).map(|(_, right)| *right)
}

/// The name decides, as it can tell a `.docx` from a `.zip`, unless it is unknown or plainly wrong.
pub(crate) fn of<'a>(path: &StoragePath, sniffed: &'a Sniffed) -> Cow<'a, str> {
    let name = path.as_str().rsplit('/').next().unwrap_or_default();
    let extension =
        name.rsplit_once('.').filter(|(stem, _)| !stem.is_empty()).map_or("", |(_, extension)| extension);
    let is_binary = sniffed.encoding == Some(Encoding::Binary);
    let by_name = match TYPESCRIPT.iter().any(|known| known.eq_ignore_ascii_case(extension)) && !is_binary {
        true => Some("text/plain"),
        false => corrected(extension).or_else(|| mime_guess::from_ext(extension).first_raw()),
    };
    let media_type = match (by_name.filter(|named| *named != UNKNOWN), sniffed.media_type.as_deref()) {
        (Some(named), Some(found))
            if PICTURES.contains(&found) || (is_binary && named.starts_with("text/")) =>
        {
            found
        }
        (named, found) => named.or(found).unwrap_or(UNKNOWN),
    };
    // ASCII reads the same in every charset, and a page in a legacy one names it in its own head.
    if sniffed.encoding == Some(Encoding::Utf8) && media_type.starts_with("text/") {
        return format!("{media_type}; charset=utf-8").into();
    }
    media_type.into()
}
