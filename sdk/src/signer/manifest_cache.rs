//! Keeping fetched manifests on disk for as long as their sites allow.

use std::{
    fs, io,
    path::{Path, PathBuf},
    time::Duration,
};

use keystead_protocol::{Digest, Domain, Manifest, Timestamp};
use reqwest::header::{AGE, CACHE_CONTROL, DATE, EXPIRES, HeaderMap};

/// However long a site allows, a key that it withdraws stops being believed after this.
const LONGEST: Duration = Duration::from_secs(30 * 86_400);

const FORMAT: &str = "keystead-manifest v1";

/// A folder of at most 256 files: each domain has one slot, which it may have to share.
#[derive(Clone, Debug)]
pub(super) struct ManifestCache(pub(super) PathBuf);

impl ManifestCache {
    pub(super) fn get(&self, app: &Domain, now: Timestamp) -> Option<Manifest> {
        let entry = fs::read_to_string(self.slot(app)).ok()?;
        let (domain, expires_at, manifest): (Domain, Timestamp, Manifest) =
            serde_json::from_str(entry.strip_prefix(FORMAT)?).ok()?;
        (domain == *app && now < expires_at && expires_at.since(now) <= LONGEST).then_some(manifest)
    }

    /// A failure or a torn entry only costs another fetch.
    pub(super) fn put(&self, app: &Domain, manifest: &Manifest, life: Duration, now: Timestamp) {
        let slot = self.slot(app);
        let _ = fs::remove_file(&slot);
        if let Ok(entry) = serde_json::to_string(&(app, now.plus(life), manifest))
            && !life.is_zero()
        {
            let _ = fs::create_dir_all(&self.0)
                .and_then(|()| write_private(&slot, &format!("{FORMAT}\n{entry}\n")));
        }
    }

    fn slot(&self, app: &Domain) -> PathBuf {
        self.0.join(format!("{:02x}", Digest::of(app.as_str().as_bytes()).as_bytes()[0]))
    }
}

/// The entries tell which apps the user has.
fn write_private(path: &Path, contents: &str) -> io::Result<()> {
    let mut options = fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    io::Write::write_all(&mut options.write(true).create_new(true).open(path)?, contents.as_bytes())
}

/// How much longer a reply with these headers may be reused (RFC 9111 §4.2). Silence means not at all.
pub(crate) fn allowed_life(headers: &HeaderMap, now: Timestamp) -> Duration {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let date = |name| httpdate::parse_http_date(text(name)?).ok().map(Timestamp::from);
    let seconds = |text: &str| Duration::from_secs(text.trim().trim_matches('"').parse().unwrap_or(0));
    let values = headers.get_all(CACHE_CONTROL).iter().filter_map(|value| value.to_str().ok());
    let limits = values.flat_map(|value| value.split(',')).filter_map(|directive| {
        let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
        match name.trim().to_ascii_lowercase().as_str() {
            "no-store" | "no-cache" => Some(Duration::ZERO),
            "max-age" => Some(seconds(value)),
            _ => None,
        }
    });
    let life = limits.min().or_else(|| Some(date(EXPIRES)?.since(date(DATE).unwrap_or(now))));
    life.unwrap_or_default().saturating_sub(text(AGE).map(seconds).unwrap_or_default()).min(LONGEST)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_lives_as_long_as_its_site_allows_and_30_days_at_most() {
        let cases: [(&[(&'static str, &str)], u64); 7] = [
            (&[], 0),
            (&[("cache-control", "public, Max-Age=600")], 600),
            (&[("cache-control", "max-age=600"), ("age", "500")], 100),
            (&[("cache-control", "max-age=600"), ("cache-control", "no-store")], 0),
            (&[("cache-control", "max-age=-1")], 0),
            (&[("cache-control", "max-age=31536000")], LONGEST.as_secs()),
            (&[("expires", "Thu, 01 Jan 1970 01:00:00 GMT")], 3500),
        ];
        for (headers, seconds) in cases {
            let map = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
            let life = allowed_life(&map.collect(), Timestamp::from_secs(100));
            assert_eq!(life.as_secs(), seconds, "{headers:?}");
        }
    }

    #[test]
    fn an_entry_serves_only_its_own_domain_until_it_expires() {
        let folder = tempfile::tempdir().unwrap();
        let cache = ManifestCache(folder.path().to_owned());
        let (app, at): (Domain, _) = ("example.com".parse().unwrap(), Timestamp::from_secs);
        cache.put(&app, &Manifest::default(), Duration::from_secs(60), at(1000));
        assert!(cache.get(&app, at(1059)).is_some());
        assert!(cache.get(&app, at(1060)).is_none());
        let mut others = (0..).map(|n| format!("app{n}.example").parse::<Domain>().unwrap());
        let neighbour = others.find(|other| cache.slot(other) == cache.slot(&app)).unwrap();
        assert!(cache.get(&neighbour, at(1001)).is_none());
    }
}
