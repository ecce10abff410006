//! Quotas as Pubky's admin routes write them: megabytes, and rates such as `200mb/m`.
//!
//! A rate is stored as bytes a second and a burst. Pubky's default burst is the rate's whole amount, so
//! the two together give back the rate as it was written.

use keystead_rules::records::Quota;
use serde_json::{Map, Value};

use crate::config::Limits;

pub(super) const MEGABYTE: u64 = 1 << 20;

const UNLIMITED: &str = "unlimited";
const UNITS: [(&str, u64); 3] = [("gb", 1 << 30), ("mb", MEGABYTE), ("kb", 1 << 10)];
const PERIODS: [(&str, u64); 4] = [("s", 1), ("m", 60), ("h", 3_600), ("d", 86_400)];

const STORAGE: &str = "storage_quota_mb";
const PATHS: &str = "allowed_write_paths";
const READ: [&str; 2] = ["rate_read", "rate_read_burst"];
const WRITE: [&str; 2] = ["rate_write", "rate_write_burst"];

pub(super) type Members = Map<String, Value>;

/// Bytes a second, and the burst.
type Bandwidth = (Option<u64>, Option<u64>);

/// The members that the operator has set.
pub(crate) fn overrides(quota: &Quota) -> Members {
    let mut members = Members::new();
    if let Some(bytes) = quota.storage_bytes {
        let shown = if bytes == u64::MAX { UNLIMITED.into() } else { bytes.div_ceil(MEGABYTE).into() };
        members.insert(STORAGE.into(), shown);
    }
    write_rate(&mut members, READ, (quota.read_bytes_per_second, quota.read_burst_bytes));
    write_rate(&mut members, WRITE, (quota.write_bytes_per_second, quota.write_burst_bytes));
    if let Some(paths) = &quota.writable_paths {
        members.insert(PATHS.into(), paths.iter().map(|path| path.as_str()).collect());
    }
    members
}

/// The overrides, with the server's defaults filled in.
pub(super) fn effective(quota: &Quota, limits: &Limits) -> Members {
    let or_default = |own: Bandwidth, default: Option<keystead_edge::Rate>| match (own, default) {
        ((Some(_), _), _) => own,
        (_, Some(rate)) => {
            (Some(rate.amount().div_ceil(rate.period().as_secs().max(1))), Some(rate.amount()))
        }
        (_, None) => (Some(u64::MAX), None),
    };
    let mut all = Quota { storage_bytes: quota.storage_bytes.or(Some(limits.quota)), ..quota.clone() };
    (all.read_bytes_per_second, all.read_burst_bytes) =
        or_default((quota.read_bytes_per_second, quota.read_burst_bytes), limits.read_rate);
    (all.write_bytes_per_second, all.write_burst_bytes) =
        or_default((quota.write_bytes_per_second, quota.write_burst_bytes), limits.write_rate);
    overrides(&all)
}

/// Applies `changes`, in which null means the default. What they do not name stays exactly as it is.
pub(crate) fn patch(quota: &mut Quota, changes: Members) -> Result<(), String> {
    let named: Vec<String> = changes.keys().cloned().collect();
    let mut members = overrides(quota);
    for [rate, burst] in [READ, WRITE] {
        if changes.get(rate).is_some_and(|rate| rate.is_null() || rate == UNLIMITED) {
            members.remove(burst);
        }
    }
    members.extend(changes);
    members.retain(|_, value| !value.is_null());
    for name in named {
        match name.as_str() {
            STORAGE => quota.storage_bytes = members.get(STORAGE).map(read_storage).transpose()?,
            PATHS => {
                let paths = members.get(PATHS).cloned().map(serde_json::from_value).transpose();
                quota.writable_paths = paths.map_err(|_| format!("{PATHS}: expected a list of paths"))?;
            }
            name if READ.contains(&name) => {
                (quota.read_bytes_per_second, quota.read_burst_bytes) = read_rate(&members, READ)?
            }
            name if WRITE.contains(&name) => {
                (quota.write_bytes_per_second, quota.write_burst_bytes) = read_rate(&members, WRITE)?
            }
            other => {
                return Err(format!("a quota has no member {}", keystead_protocol::text::excerpt(other)));
            }
        }
    }
    Ok(())
}

fn read_storage(value: &Value) -> Result<u64, String> {
    let bytes = if value == UNLIMITED {
        Some(u64::MAX)
    } else {
        value.as_u64().and_then(|mb| mb.checked_mul(MEGABYTE))
    };
    bytes.ok_or_else(|| format!("{STORAGE}: expected a number or \"{UNLIMITED}\""))
}

fn read_rate(members: &Members, [rate, burst]: [&str; 2]) -> Result<Bandwidth, String> {
    let text = match (members.get(rate), members.get(burst)) {
        (None, None) => return Ok((None, None)),
        (Some(value), None) if value == UNLIMITED => return Ok((Some(u64::MAX), None)),
        (value, _) => value.and_then(Value::as_str).unwrap_or_default().trim().to_ascii_lowercase(),
    };
    let parse = || {
        let (amount, period) = text.split_once('/')?;
        let (_, seconds) = PERIODS.into_iter().find(|(name, _)| *name == period)?;
        let (count, unit) =
            UNITS.into_iter().find_map(|(name, unit)| Some((amount.strip_suffix(name)?, unit)))?;
        Some((u64::from(count.parse::<std::num::NonZeroU32>().ok()?.get()), unit, seconds))
    };
    let (count, unit, seconds) = parse().ok_or_else(|| format!("{rate}: expected a rate such as 200mb/m"))?;
    let at_once = (members.get(burst).map_or(Some(count), Value::as_u64))
        .filter(|count| (1..=u32::MAX.into()).contains(count))
        .ok_or_else(|| format!("{burst}: expected a number above zero"))?;
    Ok((Some((count * unit).div_ceil(seconds)), Some(at_once * unit)))
}

fn write_rate(members: &mut Members, [rate, burst]: [&str; 2], (per_second, at_once): Bandwidth) {
    let Some(per_second) = per_second else { return };
    if per_second == u64::MAX {
        members.insert(rate.into(), UNLIMITED.into());
        return;
    }
    let at_once = at_once.unwrap_or(per_second);
    let spellings = PERIODS.into_iter().flat_map(|(period, seconds)| {
        UNITS.into_iter().filter_map(move |(name, unit)| {
            let gives_rate = |count: &u64| (count * unit).div_ceil(seconds) == per_second;
            let count =
                [at_once / unit, per_second.checked_mul(seconds)? / unit].into_iter().find(gives_rate)?;
            (at_once.is_multiple_of(unit) && count.max(at_once / unit) <= u32::MAX.into())
                .then(|| (format!("{count}{name}/{period}"), count, at_once / unit))
        })
    });
    // The first that needs no burst, else the first of all. What was set in bytes may have none.
    let rounded =
        || (format!("{}kb/s", per_second.div_ceil(1024)), per_second.div_ceil(1024), at_once.div_ceil(1024));
    let (text, count, at_once) =
        spellings.min_by_key(|(_, count, at_once)| count != at_once).unwrap_or_else(rounded);
    members.insert(rate.into(), text.into());
    if at_once != count {
        members.insert(burst.into(), at_once.into());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn patched(changes: Value) -> Result<Quota, String> {
        let mut quota = Quota::default();
        patch(&mut quota, serde_json::from_value(changes).unwrap()).map(|()| quota)
    }

    #[test]
    fn rates_come_back_as_written() {
        for written in [
            json!({ "rate_read": "200mb/m", "rate_write": "500kb/s", "storage_quota_mb": 0 }),
            json!({ "rate_read": "60mb/m", "rate_write": "unlimited", "allowed_write_paths": [] }),
            json!({ "rate_read": "10mb/s", "rate_read_burst": 25, "rate_write": "3gb/d" }),
        ] {
            assert_eq!(Value::from(overrides(&patched(written.clone()).unwrap())), written);
        }
    }

    #[test]
    fn nonsense_is_refused_by_name() {
        for (name, value) in [
            ("rate_read", json!("100r/m")),
            ("rate_read", json!("0mb/s")),
            ("rate_write_burst", json!(5)),
            ("storage_quota_mb", json!(-1)),
            ("storage_quota_mb", json!(u64::MAX)),
            ("allowed_write_paths", json!(["pub/"])),
            ("storage", json!(1)),
        ] {
            let fault = patched(json!({ name: value })).unwrap_err();
            assert!(fault.contains(name.trim_end_matches("_burst")), "{fault}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { failure_persistence: None, rng_seed: proptest::test_runner::RngSeed::Fixed(7), ..Default::default() })]

        #[test]
        fn what_is_shown_means_what_was_set(rate in "[1-9][0-9]{0,8}[kmg]b/[smhd]", burst in proptest::option::of(1..9999_u32)) {
            let quota = patched(json!({ "rate_read": rate, "rate_read_burst": burst })).unwrap();
            prop_assert_eq!(patched(overrides(&quota).into()), Ok(quota));
        }
    }
}
