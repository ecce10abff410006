//! The printed QR, as a camera would see it.

use keystead_sdk::{AppKey, Client, ErrorKind, Qr, Terminal};

use crate::world::{NOTES, fails};

const SCALE: usize = 4;
const MARGIN: usize = 8;

/// Paints `text` as a terminal with a dark or light theme would, and decodes what is on the screen.
pub(crate) fn scan(text: &str, is_dark_theme: bool) -> Option<String> {
    let theme = if is_dark_theme { (220, 20) } else { (20, 240) };
    let mut rows: Vec<Vec<u8>> = Vec::new();
    for line in text.lines().filter(|line| line.contains(['█', '▀', '▄']) || line.trim().is_empty()) {
        let coloured =
            line.strip_prefix("\x1b[38;5;231;48;5;16m").map(|line| line.strip_suffix("\x1b[0m").unwrap());
        let (line, (ink, paper)) = coloured.map_or((line, theme), |line| (line, (255, 0)));
        assert!(line.chars().count() <= 80 && !line.contains('\x1b'));
        for half in ['▀', '▄'] {
            rows.push(
                line.chars().map(|cell| if cell == '█' || cell == half { ink } else { paper }).collect(),
            );
        }
    }
    decode(&rows, theme.1)
}

fn decode(rows: &[Vec<u8>], background: u8) -> Option<String> {
    let side = (rows.len().max(80) + 2 * MARGIN) * SCALE;
    let pixel = |x: usize, y: usize| {
        rows.get((y / SCALE).checked_sub(MARGIN)?)?.get((x / SCALE).checked_sub(MARGIN)?).copied()
    };
    let mut image =
        rqrr::PreparedImage::prepare_from_bitmap(side, side, |x, y| pixel(x, y).unwrap_or(background) < 128);
    Some(image.detect_grids().first()?.decode().ok()?.1)
}

#[test]
fn usual_links_scan_on_dark_and_light_terminals_within_80_columns() {
    let ask = || Client::new().sign_in("https://relay.example.com/inbox", "notes.example.com", NOTES);
    for sign_in in
        [ask().start().unwrap(), ask().require_typed_code().start_signed(&AppKey::generate()).unwrap()]
    {
        let cases = [
            (Terminal::Ansi, true),
            (Terminal::Ansi, false),
            (Terminal::Dark, true),
            (Terminal::Light, false),
        ];
        for (terminal, is_dark_theme) in cases {
            let scanned = scan(&sign_in.qr().to_text(terminal), is_dark_theme);
            assert_eq!(scanned.as_deref(), Some(sign_in.link()), "{terminal:?}, dark: {is_dark_theme}");
        }
    }
}

#[test]
fn the_longest_text_that_fits_80_columns_scans_and_too_long_a_one_is_refused() {
    let text = "k".repeat(520);
    assert_eq!(scan(&Qr::new(&text).unwrap().to_text(Terminal::Ansi), true), Some(text));
    fails(Qr::new(&"k".repeat(2954)), ErrorKind::InvalidInput);
}

#[test]
fn the_svg_scans() {
    let link = "keystead://auth?msg=<script>";
    let svg = Qr::new(link).unwrap().to_svg();
    assert!(svg.starts_with("<svg ") && !svg.contains("script"), "{svg}");
    let mut rows = vec![vec![255; 60]; 60];
    // The dark path is one square of 4 by 4 for each module, and each starts with `Mx y`.
    for square in svg.rsplit(" d=\"").next().unwrap().split('M').skip(1) {
        let mut numbers = square.split([' ', 'h']).map(|number| number.parse::<usize>().unwrap() / 4);
        let (x, y) = (numbers.next().unwrap(), numbers.next().unwrap());
        rows[y][x] = 0;
    }
    assert_eq!(decode(&rows, 0).as_deref(), Some(link));
}
