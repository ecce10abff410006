//! Sizes and durations as people write them in settings.

use std::time::Duration;

/// Keeps every sum of a time and a setting far from overflow.
const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Reads a number of bytes: `512`, `16KiB`, `10 GiB`, `5MB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    const HINT: &str = "expected a whole number and a unit, such as 512, 16KiB, 5MB or 10GiB";
    let (number, unit) = split(text).ok_or(HINT)?;
    let scale: u64 = match unit.as_str() {
        "" | "b" => 1,
        "kib" => 1 << 10,
        "mib" => 1 << 20,
        "gib" => 1 << 30,
        "tib" => 1 << 40,
        "kb" => 1_000,
        "mb" => 1_000_000,
        "gb" => 1_000_000_000,
        "tb" => 1_000_000_000_000,
        _ => return Err(HINT.into()),
    };
    number.checked_mul(scale).ok_or_else(|| "the size is too large".into())
}

/// Reads a duration above zero: `250ms`, `30s`, `5m`, `12h`, `90d`, `2w`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const HINT: &str = "expected a whole number and a unit, such as 250ms, 30s, 5m, 12h or 90d";
    let (number, unit) = split(text).ok_or(HINT)?;
    let millis: u64 = match unit.as_str() {
        "ms" => 1,
        "" | "s" | "sec" | "second" | "seconds" => 1_000,
        "m" | "min" | "minute" | "minutes" => 60_000,
        "h" | "hour" | "hours" => 3_600_000,
        "d" | "day" | "days" => 86_400_000,
        "w" | "week" | "weeks" => 604_800_000,
        _ => return Err(HINT.into()),
    };
    let duration = Duration::from_millis(number.saturating_mul(millis));
    if duration.is_zero() || duration > LONGEST {
        return Err("the duration must be above zero and at most 100 years".into());
    }
    Ok(duration)
}

fn split(text: &str) -> Option<(u64, String)> {
    let text = text.trim();
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    Some((digits.parse().ok()?, unit.trim_start().to_ascii_lowercase()))
}

/// Writes a size for people, such as `1.5 MiB`.
pub fn show_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    let unit = ["B", "KiB", "MiB", "GiB", "TiB"][power as usize];
    match 1_u64 << (10 * power) {
        scale if bytes.is_multiple_of(scale) => format!("{} {unit}", bytes / scale),
        scale => format!("{:.1} {unit}", bytes as f64 / scale as f64),
    }
}
