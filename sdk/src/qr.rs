//! A link as a QR code, for terminals and pages.

use std::{env, fmt, io::IsTerminal};

use qrcode::{Color, EcLevel, QrCode, render::svg};

use crate::{Error, Result};

const COLUMNS: usize = 80;

/// The light border that the standard asks for. Scanners manage with less, so it yields to [`COLUMNS`].
const QUIET_ZONE: usize = 4;

/// White on black from the 256-colour cube, which themes leave alone.
const COLOURS_ON: &str = "\x1b[38;5;231;48;5;16m";
const COLOURS_OFF: &str = "\x1b[0m";

/// The lines that a link and some words take below the code. They must not push its top off the screen.
const LINES_BELOW: usize = 10;

/// A QR code. Displaying it gives the text for [`Terminal::detect`], [fitted](Self::to_text_within) to the
/// window if standard output is a terminal.
#[derive(Clone)]
pub struct Qr(QrCode);

/// The kind of terminal that a [`Qr`] is drawn for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Terminal {
    /// One that takes ANSI colours. The code brings its own, so it scans on any background.
    Ansi,
    /// Light text on a dark background, without escape codes.
    Dark,
    /// Dark text on a light background, without escape codes.
    Light,
}

impl Terminal {
    /// [`Self::Ansi`] if standard output is a terminal and neither `NO_COLOR` nor `TERM=dumb` forbids it.
    /// Otherwise [`Self::Light`] if `COLORFGBG` says so, else [`Self::Dark`].
    pub fn detect() -> Self {
        let variable = |name: &str| env::var(name).unwrap_or_default();
        if std::io::stdout().is_terminal() && variable("NO_COLOR").is_empty() && variable("TERM") != "dumb" {
            Self::Ansi
        } else if matches!(variable("COLORFGBG").rsplit(';').next(), Some("7" | "15")) {
            Self::Light
        } else {
            Self::Dark
        }
    }
}

impl Qr {
    /// Encodes `text`. Up to 520 bytes fit 80 columns, and more than 2,953 fit no QR code at all.
    pub fn new(text: &str) -> Result<Self> {
        // A screen is not smudged like paper, so size counts for more than error correction.
        QrCode::with_error_correction_level(text, EcLevel::L).map(Self).map_err(|_| {
            Error::invalid_input(format!("the link is too long for a QR code: {} bytes", text.len()))
        })
    }

    /// The code as lines of half-block characters, with no line end after the last.
    pub fn to_text(&self, terminal: Terminal) -> String {
        let (modules, border) = (self.0.width(), self.border());
        let is_dark = |x: usize, y: usize| {
            let inside = border..border + modules;
            inside.contains(&x) && inside.contains(&y) && self.0[(x - border, y - border)] == Color::Dark
        };
        let is_inked = |x: usize, y: usize| is_dark(x, y) == (terminal == Terminal::Light);
        let (start, end) = if terminal == Terminal::Ansi { (COLOURS_ON, COLOURS_OFF) } else { ("", "") };
        let side = modules + 2 * border;
        let lines = (0..side).step_by(2).map(|y| {
            let cells = (0..side).map(|x| match (is_inked(x, y), is_inked(x, y + 1)) {
                (true, true) => '█',
                (true, false) => '▀',
                (false, true) => '▄',
                (false, false) => ' ',
            });
            format!("{start}{}{end}", cells.collect::<String>())
        });
        lines.collect::<Vec<String>>().join("\n")
    }

    /// Like [`Self::to_text`], for a window of this size. If the code would not be seen whole there, with a
    /// link below it, a sentence says so in its place.
    pub fn to_text_within(&self, terminal: Terminal, columns: usize, rows: usize) -> String {
        let side = self.0.width() + 2 * self.border();
        let lines = side.div_ceil(2) + LINES_BELOW;
        if side <= columns && lines <= rows {
            return self.to_text(terminal);
        }
        format!(
            "This window is too small for the QR code: it is {columns}x{rows}, and needs {side}x{lines}.\n\
             Use the link, or enlarge the window and start again."
        )
    }

    fn border(&self) -> usize {
        match COLUMNS.saturating_sub(self.0.width()) / 2 {
            0 => QUIET_ZONE,
            room => room.min(QUIET_ZONE),
        }
    }

    /// The code as an `<svg>` element, black on white, that works as a file or inside a page.
    pub fn to_svg(&self) -> String {
        let document = self.0.render::<svg::Color<'_>>().module_dimensions(4, 4).build();
        document[document.find("<svg").unwrap_or_default()..].to_owned()
    }
}

impl fmt::Display for Qr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&match terminal_size::terminal_size_of(std::io::stdout()) {
            Some((columns, rows)) => self.to_text_within(Terminal::detect(), columns.0.into(), rows.0.into()),
            None => self.to_text(Terminal::detect()),
        })
    }
}

impl fmt::Debug for Qr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Qr(..)")
    }
}
