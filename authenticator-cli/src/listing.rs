//! Lists and quantities, for people and for scripts.

use std::{io, time::Duration};

use anyhow::Result;
use keystead_sdk::protocol::text;
use serde::Serialize;
use textwrap::core::display_width;

use crate::terminal::{columns, print, wrap};

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Format {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

impl Format {
    /// Prints `items` as a JSON array, or as a table with one `row` each.
    pub(crate) fn print<T: Serialize, const N: usize>(
        self,
        items: &[T],
        headings: [&str; N],
        row: impl Fn(&T) -> [String; N],
    ) -> Result<()> {
        if self.json {
            return print_json(&items);
        }
        if items.is_empty() {
            say!("There are none.");
            return Ok(());
        }
        let rows = items.iter().map(|item| row(item).map(|cell| text::printable(&cell)));
        let rows: Vec<[String; N]> = [headings.map(str::to_owned)].into_iter().chain(rows).collect();
        let widths: [usize; N] = std::array::from_fn(|column| {
            rows.iter().map(|row| display_width(&row[column])).max().unwrap_or(0)
        });
        let needed = widths.iter().sum::<usize>() + 2 * (N - 1);
        // A narrow table ends in a path, which may run on: broken up, it could not be pasted.
        if let Some(columns) = columns(io::stdout()).filter(|columns| N > 3 && needed > *columns) {
            return rows[1..].iter().try_for_each(|row| print(paragraph(&headings, row, columns)));
        }
        rows.iter().try_for_each(|row| {
            let pad = |(cell, width): (&String, usize)| {
                cell.clone() + &" ".repeat(width.min(60).saturating_sub(display_width(cell)) + 2)
            };
            print(row.iter().zip(widths).map(pad).collect::<String>().trim_end())
        })
    }
}

/// A row that is too wide for the window: its first cell, and then the others with their headings.
fn paragraph(headings: &[&str], row: &[String], columns: usize) -> String {
    const INDENT: &str = "    ";
    let mut lines = vec![row[0].clone()];
    for (heading, cell) in headings.iter().zip(row).skip(1).filter(|(_, cell)| *cell != "-") {
        let field = format!("{}: {cell}", heading.to_lowercase());
        match lines.last_mut() {
            Some(line) if display_width(line) + 2 + display_width(&field) <= columns => {
                *line += &format!("  {field}")
            }
            _ => lines.push(format!("{INDENT}{field}")),
        }
    }
    lines.iter().map(|line| wrap(line, Some(columns), 2 * INDENT.len())).collect::<Vec<String>>().join("\n")
}

/// Prints JSON in ASCII, so that other people's text cannot steer a terminal that shows it.
pub(crate) fn print_json(value: &impl Serialize) -> Result<()> {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte) if byte < 0x7f => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    print(serde_json::to_string_pretty(value)?.encode_utf16().map(escape).collect::<String>())
}

/// A table cell for something that may be absent.
pub(crate) fn cell(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

/// A table cell with the name that an enum's variant has in JSON.
pub(crate) fn variant(value: &impl Serialize) -> String {
    cell(serde_json::to_value(value).ok().as_ref().and_then(|name| name.as_str()))
}

/// `1 file`, `2 files`.
pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// `90 days`, `about 3 hours`.
pub(crate) fn span(duration: Duration) -> String {
    let seconds = duration.as_secs();
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= *size).unwrap_or((1, "second"));
    let about = if seconds.is_multiple_of(size) { "" } else { "about " };
    format!("{about}{}", count((seconds + size / 2) / size, unit))
}
