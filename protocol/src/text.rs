//! Text forms: unpadded base64url, and the cleaning of what people paste and what terminals show.

use data_encoding::BASE64URL_NOPAD;

use crate::ParseError;

/// Implements `Serialize` and `Deserialize` through `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($name:ident) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&self.to_string())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                <String as serde::Deserialize>::deserialize(deserializer)?
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }
    };
}

/// Implements serde for a 32-byte newtype: text in JSON, the bare bytes in postcard.
macro_rules! serde_as_text_or_bytes {
    ($name:ident) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    serializer.collect_str(self)
                } else {
                    serde::Serialize::serialize(&self.0, serializer)
                }
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                if deserializer.is_human_readable() {
                    <String as serde::Deserialize>::deserialize(deserializer)?
                        .parse()
                        .map_err(serde::de::Error::custom)
                } else {
                    <[u8; 32] as serde::Deserialize>::deserialize(deserializer).map(Self)
                }
            }
        }
    };
}

/// Encodes `bytes` as unpadded base64url.
pub fn to_base64url(bytes: &[u8]) -> String {
    BASE64URL_NOPAD.encode(bytes)
}

/// Decodes unpadded base64url. Spare bits must be zero, so a value has one spelling.
pub fn from_base64url(text: &str) -> Option<Vec<u8>> {
    BASE64URL_NOPAD.decode(text.as_bytes()).ok()
}

pub(crate) fn fixed_base64url<const N: usize>(what: &'static str, text: &str) -> Result<[u8; N], ParseError> {
    let bytes = zeroize::Zeroizing::new(from_base64url(trim(text)).unwrap_or_default());
    <[u8; N]>::try_from(bytes.as_slice())
        .map_err(|_| ParseError::new(what, format!("expected {N} bytes as unpadded base64url")))
}

/// Reads digits alone, where `parse` would also take a sign.
pub(crate) fn decimal<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.parse().ok().filter(|_| text.bytes().all(|b| b.is_ascii_digit()))
}

/// Drops the blanks, line ends and byte-order mark around pasted text.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

/// Makes other people's text safe to print: control, direction-changing and invisible characters
/// become `\u{…}` escapes. A joiner or presentation selector stays only where it shapes an emoji.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        let next = chars.peek().copied();
        let keep = match c {
            '\u{fe0f}' => {
                out.ends_with(is_pictograph) || (out.ends_with(is_keycap_base) && next == Some('\u{20e3}'))
            }
            '\u{200d}' => {
                out.trim_end_matches('\u{fe0f}').ends_with(is_pictograph) && next.is_some_and(is_pictograph)
            }
            _ => is_visible(c),
        };
        if keep { out.push(c) } else { out.extend(c.escape_unicode()) }
    }
    out
}

fn is_visible(c: char) -> bool {
    if c.is_ascii() {
        return !c.is_ascii_control();
    }
    // Unicode files these as marks, letters or symbols, yet they draw nothing.
    let is_blank = matches!(c,
        '\u{34f}' | '\u{115f}' | '\u{1160}' | '\u{17b4}' | '\u{17b5}' | '\u{180b}'..='\u{180f}' | '\u{2800}'
        | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' | '\u{ffa0}' | '\u{fffc}' | '\u{1d159}' | '\u{e0100}'..='\u{e01ef}'
    );
    // After a base character, `escape_debug` leaves accents alone and escapes what has no glyph.
    !is_blank && format!("a{c}").escape_debug().count() == 2
}

/// Whether `c` lies in one of the symbol blocks that emoji come from.
fn is_pictograph(c: char) -> bool {
    matches!(c,
        '©' | '®' | '‼' | '⁉' | '™' | 'ℹ' | '〰' | '〽' | '㊗' | '㊙' | '\u{2190}'..='\u{27bf}'
        | '\u{2900}'..='\u{2bff}' | '\u{1f000}'..='\u{1faff}'
    )
}

fn is_keycap_base(c: char) -> bool {
    matches!(c, '0'..='9' | '#' | '*')
}

/// Quotes a short, printable excerpt of outside text for an error message.
pub fn excerpt(text: &str) -> String {
    let head: String = text.chars().take(80).collect();
    format!("\"{}{}\"", printable(&head), if head.len() < text.len() { "…" } else { "" })
}
