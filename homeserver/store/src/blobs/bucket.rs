//! Large bodies in an S3 bucket.

use std::{
    fs::File,
    io,
    ops::Range,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use futures_util::{
    FutureExt,
    future::{BoxFuture, ready},
    stream::{self, BoxStream, StreamExt, TryStreamExt},
};
use object_store::{
    ClientConfigKey, GetOptions, ObjectStore, ObjectStoreExt, PutPayload, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key},
    path::Path,
};
use tokio::{
    io::{AsyncReadExt, AsyncSeekExt},
    sync::{Semaphore, SemaphorePermit},
};
use url::Url;

use super::{
    place::{Chunks, Place},
    silence::SilenceLimit,
};

/// A larger blob goes in parts of this size, or larger ones if it would need more than S3 allows.
const PART_BYTES: u64 = 8 << 20;
const MAX_PARTS: u64 = 10_000;

/// The memory for all parts that are on their way.
const SENDING_BYTES: u32 = 128 << 20;

/// How often a request is sent again, and until when: a retry bears the first try's signature, which S3
/// accepts for 15 minutes.
const RETRIES: usize = 3;
const RETRY_WITHIN: Duration = Duration::from_secs(14 * 60);

pub(super) struct Bucket {
    store: AmazonS3,
    prefix: Path,
    sending: Semaphore,
}

impl Bucket {
    /// Reads `s3://bucket/prefix?option=value` and the `AWS_*` variables. It sends nothing yet.
    pub(super) fn new(url: &Url, timeout: Duration) -> Result<Self> {
        let store = configure(AmazonS3Builder::from_env(), url, timeout)?.build()?;
        let prefix =
            Path::from_url_path(url.path()).ok().context("its prefix has an empty or `..` segment")?;
        Ok(Self { store, prefix, sending: Semaphore::new(SENDING_BYTES as usize) })
    }

    pub(super) fn within(self, folder: &str) -> Self {
        Self { prefix: self.path(folder), ..self }
    }

    pub(super) async fn write_note(&self, name: &str, content: &'static [u8]) -> Result<()> {
        self.store.put(&self.path(name), content.into()).await.map_err(failed)?;
        Ok(())
    }

    pub(super) async fn read_note(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let Some(chunks) = self.fetch(name, GetOptions::new()).await? else { return Ok(None) };
        Ok(Some(chunks.map_ok(Vec::from).try_concat().await?))
    }

    /// Stores all of `file`. The object appears whole or not at all.
    async fn put(&self, name: &str, file: File) -> io::Result<()> {
        let (path, mut file) = (self.path(name), tokio::fs::File::from_std(file));
        let size = file.metadata().await?.len();
        file.rewind().await?;
        if size <= PART_BYTES {
            let (whole, _room) = self.next_part(&mut file, size).await?;
            return self.store.put(&path, whole).await.map(drop).map_err(failed);
        }
        let mut upload = self.store.put_multipart(&path).await.map_err(failed)?;
        let send = async {
            let step = PART_BYTES.max(size.div_ceil(MAX_PARTS));
            for start in (0..size).step_by(step as usize) {
                let (part, _room) = self.next_part(&mut file, step.min(size - start)).await?;
                upload.put_part(part).await.map_err(failed)?;
            }
            upload.complete().await.map(drop).map_err(failed)
        };
        let outcome = send.await;
        if outcome.is_err() {
            tokio::spawn(async move {
                if let Err(fault) = upload.abort().await.map_err(failed) {
                    tracing::warn!(%fault, "could not remove the parts of a failed upload");
                }
            });
        }
        outcome
    }

    async fn next_part(
        &self,
        file: &mut tokio::fs::File,
        size: u64,
    ) -> io::Result<(PutPayload, SemaphorePermit<'_>)> {
        let room = self
            .sending
            .acquire_many(size.min(SENDING_BYTES.into()) as u32)
            .await
            .map_err(io::Error::other)?;
        let mut part = vec![0; size as usize];
        file.read_exact(&mut part).await?;
        Ok((part.into(), room))
    }

    /// Streams `range` of an object, or returns `None` if it is gone.
    async fn get(&self, name: &str, range: Range<u64>) -> io::Result<Option<Chunks>> {
        if range.is_empty() {
            let head = self.fetch(name, GetOptions::new().with_head(true)).await?;
            return Ok(head.map(|_| stream::empty().boxed()));
        }
        self.fetch(name, GetOptions::new().with_range(Some(range))).await
    }

    async fn fetch(&self, name: &str, options: GetOptions) -> io::Result<Option<Chunks>> {
        let wanted = options.range.clone();
        match self.store.get_opts(&self.path(name), options).await {
            Ok(found) if wanted.is_some_and(|wanted| wanted != found.range.clone().into()) => {
                Err(io::Error::other("a blob is shorter than its entry says"))
            }
            Ok(found) => Ok(Some(found.into_stream().map_err(failed).boxed())),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(fault) => Err(failed(fault)),
        }
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain([name.into()]).collect()
    }
}

impl Place for Bucket {
    /// It is gathered on disk first, so that a slow upload holds no part's worth of memory.
    fn draft(&self, _: &str) -> io::Result<File> {
        tempfile::tempfile()
    }

    fn store(&self, name: String, draft: File) -> BoxFuture<'_, io::Result<()>> {
        async move { self.put(&name, draft).await }.boxed()
    }

    fn open(&self, name: String, range: Range<u64>) -> BoxFuture<'_, io::Result<Option<Chunks>>> {
        async move { self.get(&name, range).await }.boxed()
    }

    fn remove(&self, names: Vec<String>) -> BoxFuture<'_, io::Result<()>> {
        let paths: Vec<object_store::Result<Path>> = names.iter().map(|name| Ok(self.path(name))).collect();
        let outcomes = self.store.delete_stream(stream::iter(paths).boxed());
        let outcomes = outcomes.map(|outcome| match outcome {
            Ok(_) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(fault) => Err(failed(fault)),
        });
        outcomes.fold(Ok(()), |all, one| ready(all.and(one))).boxed()
    }

    fn list(&self, before: Option<SystemTime>) -> BoxStream<'static, io::Result<String>> {
        let objects = self.store.list(Some(&self.prefix)).map_err(failed);
        objects
            .try_filter(move |object| {
                ready(before.is_none_or(|at| SystemTime::from(object.last_modified) < at))
            })
            .map_ok(|object| object.location.filename().unwrap_or_default().to_owned())
            .boxed()
    }
}

fn configure(mut builder: AmazonS3Builder, url: &Url, timeout: Duration) -> Result<AmazonS3Builder> {
    // A secret key with a slash would be misread as a path, and so reach error messages.
    ensure!(
        !url.as_str().contains('@') && url.port().is_none(),
        "it names only a bucket and a prefix; credentials go in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, \
         and a server in ?endpoint=URL"
    );
    let mut ambient = false;
    for (name, value) in url.query_pairs() {
        match (&*name, &*value) {
            ("endpoint", _) => builder = builder.with_config(Key::S3Endpoint, value),
            ("region", _) => builder = builder.with_region(value),
            ("credentials", "ambient") => ambient = true,
            _ => bail!("its options are endpoint=URL, region=NAME and credentials=ambient"),
        }
    }
    // Without a key, the client would ask the cloud's metadata address for one.
    let is_set = |key: &Key| builder.get_config_value(key).is_some_and(|value| !value.is_empty());
    ensure!(
        ambient || (is_set(&Key::AccessKeyId) && is_set(&Key::SecretAccessKey)),
        "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or add ?credentials=ambient to use the role of this \
         machine or pod"
    );
    if let Some(endpoint) =
        builder.get_config_value(&Key::S3Endpoint).or(builder.get_config_value(&Key::Endpoint))
    {
        let endpoint = Url::parse(&endpoint).ok().filter(|endpoint| {
            matches!(endpoint.scheme(), "http" | "https") && !endpoint.as_str().contains(['@', '?'])
        });
        let endpoint =
            endpoint.context("its endpoint must be an http:// or https:// URL without credentials")?;
        builder = builder.with_allow_http(endpoint.scheme() == "http").with_config(Key::S3Endpoint, endpoint);
    }
    Ok(builder
        .with_bucket_name(url.host_str().filter(|name| !name.is_empty()).context("it names no bucket")?)
        // Every provider can delete one object, and only some can delete many at once.
        .with_disable_bulk_delete(true)
        // A transfer lasts as long as the link and its reader take, so only silence has a limit.
        .with_http_connector(SilenceLimit(timeout))
        .with_config(Key::Client(ClientConfigKey::Timeout), "365days")
        .with_config(Key::Client(ClientConfigKey::ConnectTimeout), "365days")
        .with_retry(RetryConfig {
            max_retries: RETRIES,
            retry_timeout: RETRY_WITHIN,
            ..RetryConfig::default()
        }))
}

/// The client's message already holds its causes.
fn failed(fault: object_store::Error) -> io::Error {
    io::Error::other(keystead_protocol::text::printable(&fault.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_key() -> AmazonS3Builder {
        AmazonS3Builder::new().with_access_key_id("id").with_secret_access_key("hunter2")
    }

    fn refusal(builder: AmazonS3Builder, url: &str) -> Option<String> {
        configure(builder, &url.parse().unwrap(), Duration::from_secs(1))
            .err()
            .map(|fault| format!("{fault:#}"))
    }

    #[test]
    fn missing_credentials_are_an_error_unless_the_operator_opts_in() {
        for builder in [AmazonS3Builder::new(), AmazonS3Builder::new().with_access_key_id("id")] {
            assert!(refusal(builder, "s3://files").unwrap().contains("AWS_SECRET_ACCESS_KEY"));
        }
        assert_eq!(refusal(AmazonS3Builder::new(), "s3://files?credentials=ambient"), None);
        assert_eq!(refusal(with_key(), "s3://files/a/b?region=eu-west-1&endpoint=http://127.0.0.1:1"), None);
    }

    #[test]
    fn a_bad_url_is_refused_without_being_quoted() {
        for url in [
            "s3://id:hunter2@files",
            "s3://id:12/hunter2@files",
            "s3://files?hunter2",
            "s3://files?endpoint=hunter2",
            "s3://files?endpoint=http://id:hunter2%40127.0.0.1",
            "s3:///hunter2",
        ] {
            assert!(!refusal(with_key(), url).expect(url).contains("hunter2"), "{url}");
        }
    }
}
