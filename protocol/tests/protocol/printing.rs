//! Other people's text stays text, and secrets stay out of it.

use keystead_protocol::{
    text::{excerpt, printable},
    *,
};

use crate::support::{key, request, usual};

#[test]
fn ordinary_text_is_kept() {
    for text in [
        "it's \"a\" \\ b",
        "café cafe\u{301} Tiếng Việt",
        "日本語 中文 한국어",
        "שלום مرحبا हिन्दी ไทย",
        "👋🏽 🇳🇱 ❤\u{fe0f} 1\u{fe0f}\u{20e3}",
        "👩\u{200d}💻 🏳\u{fe0f}\u{200d}🌈 🤷🏽\u{200d}♀\u{fe0f}",
    ] {
        assert_eq!(printable(text), text);
    }
}

#[test]
fn every_control_bidi_and_invisible_character_is_escaped() {
    // Unicode's Cc, Zl, Zp and Default_Ignorable_Code_Point, which holds the bidi controls; then blank glyphs.
    #[rustfmt::skip]
    let ranges = [
        (0, 0x1f), (0x7f, 0xa0), (0xad, 0xad), (0x34f, 0x34f), (0x61c, 0x61c), (0x115f, 0x1160),
        (0x17b4, 0x17b5), (0x180b, 0x180f), (0x2000, 0x200f), (0x2028, 0x202f), (0x205f, 0x206f),
        (0x3164, 0x3164), (0xfe00, 0xfe0f), (0xfeff, 0xfeff), (0xffa0, 0xffa0), (0xfff0, 0xfffc),
        (0x1bca0, 0x1bca3), (0x1d173, 0x1d17a), (0xe0000, 0xe0fff), (0x2800, 0x2800), (0x1d159, 0x1d159),
    ];
    for point in ranges.into_iter().flat_map(|(first, last)| first..=last) {
        let c = char::from_u32(point).unwrap();
        assert_eq!(printable(&format!("{c}a{c}b")), format!("\\u{{{point:x}}}a\\u{{{point:x}}}b"));
    }
}

#[test]
fn an_emoji_hides_nothing() {
    assert_eq!(printable("❤\u{fe0f}\u{fe0f}\u{fe01}"), "❤\u{fe0f}\\u{fe0f}\\u{fe01}");
    assert_eq!(printable("👋\u{200d}a\u{200d}👋\u{e0041}"), "👋\\u{200d}a\\u{200d}👋\\u{e0041}");
    assert_eq!(printable("1\u{fe0f}2"), "1\\u{fe0f}2");
}

#[test]
fn an_excerpt_is_short_and_printable() {
    assert_eq!(excerpt("a\x1b[2J"), "\"a\\u{1b}[2J\"");
    assert_eq!(excerpt(&"é".repeat(81)), format!("\"{}…\"", "é".repeat(80)));
}

#[test]
fn debug_shows_no_secret() {
    let request = request("every part");
    let code = TypedCode::try_from(SecretText::new("987654")).unwrap();
    let sealing = SealingSecret::from_seed(&request.secret);
    let shown = format!("{request:?} {code:?} {sealing:?} {:?}", SecretKey::from_seed(&request.secret));
    for secret in [request.secret.to_text().expose(), "32, 32, 32", "202020", "ABCD-1234", "987654"] {
        assert!(!shown.contains(secret), "{secret} in {shown}");
    }
}

#[test]
fn debug_shows_too_little_to_replay_a_message() {
    let proof: Proof = usual("proof");
    assert_eq!(format!("{:?}", Signed::new(proof.clone(), &key("client"))), format!("Signed({proof:?})"));
}
