//! What the subcommands print.

use std::io::{self, Write};

use keystead_edge::show_size as size;
use keystead_protocol::text::printable;
use keystead_rules::{check::Report, operator::Usage};

use crate::admin::api::{InviteInfo, Limit, UserInfo};

/// Writes to standard output. A reader that has seen enough, such as `head`, is no fault.
pub(super) fn print(text: &str) -> anyhow::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(fault) if fault.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

/// JSON in ASCII alone, so that other people's text cannot act on a terminal.
pub(super) fn json(value: &impl serde::Serialize) -> serde_json::Result<String> {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(ascii @ ..0x7f) => char::from(ascii).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    Ok(serde_json::to_string_pretty(value)?.encode_utf16().map(escape).collect::<String>() + "\n")
}

fn limit(limit: Limit, suffix: &str) -> String {
    match limit {
        Limit::Default => "default".to_owned(),
        Limit::Unlimited => "unlimited".to_owned(),
        Limit::Bytes(bytes) => size(bytes) + suffix,
    }
}

fn table<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = rows.into_iter().collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

fn facts<const N: usize>(facts: [(&str, String); N]) -> String {
    table(facts.map(|(name, value)| [name.to_owned(), value]))
}

pub(super) fn expiry(invite: &InviteInfo) -> String {
    invite.expires_at.map_or("never".to_owned(), |at| at.to_string())
}

pub(super) fn invites(invites: &[InviteInfo]) -> String {
    let head = ["ID", "STATE", "USES LEFT", "EXPIRES", "QUOTA", "LAST USED BY", "NOTE"].map(String::from);
    table([head].into_iter().chain(invites.iter().map(|invite| {
        let state = match invite {
            InviteInfo { usable: true, .. } => "usable",
            InviteInfo { uses_left: 0, .. } => "used",
            _ => "expired",
        };
        [
            invite.id.clone(),
            state.to_owned(),
            invite.uses_left.to_string(),
            expiry(invite),
            limit(invite.quota, ""),
            invite.last_used_by.map(|user| user.to_string()).unwrap_or_default(),
            printable(&invite.note),
        ]
    })))
}

fn quota(user: &UserInfo) -> String {
    user.quota_bytes.map_or("unlimited".to_owned(), size)
}

pub(super) fn users(users: &[UserInfo]) -> String {
    let head = ["USER", "STATE", "FILES", "USED", "QUOTA", "GRANTS", "SINCE", "NOTE"].map(String::from);
    table([head].into_iter().chain(users.iter().map(|user| {
        [
            user.user.to_string(),
            match user {
                UserInfo { disabled: true, .. } => "disabled",
                UserInfo { moved_to: Some(_), .. } => "moved",
                _ => "enabled",
            }
            .to_owned(),
            user.files.to_string(),
            size(user.used_bytes),
            quota(user),
            user.grants.to_string(),
            user.created_at.to_string(),
            printable(&user.note),
        ]
    })))
}

pub(super) fn limits(user: &UserInfo) -> String {
    facts([
        ("used", size(user.used_bytes)),
        ("quota", quota(user) + if user.quota == Limit::Default { " (default)" } else { "" }),
        ("read rate", limit(user.read_rate, "/s")),
        ("write rate", limit(user.write_rate, "/s")),
    ])
}

pub(super) fn usage(usage: &Usage) -> String {
    facts([
        ("users", format!("{} ({} disabled)", usage.users, usage.disabled_users)),
        ("files", usage.files.to_string()),
        ("used", size(usage.used_bytes)),
        ("grants", usage.grants.to_string()),
        ("invites", format!("{} ({} usable)", usage.invites, usage.usable_invites)),
    ])
}

pub(super) fn report(report: &Report) -> String {
    let Report { rows, files, blobs, fault_count, faults } = report;
    let faults: String = faults.iter().map(|fault| printable(fault) + "\n").collect();
    let verdict = if *fault_count == 0 { ": all is well" } else { "" };
    format!("{faults}Checked {rows} rows, {files} files and {blobs} blobs{verdict}.\n")
}
