//! Large bodies in a bucket, and in a folder that nodes share.

use std::{
    fs::{self, File},
    path::PathBuf,
    time::{Duration, SystemTime},
};

use keystead_tests::{Fault, Process, Proxy};
use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
};

use crate::{
    harness::{DAY, noise},
    world::{Cluster, LARGE, Node, until},
};

const PART: usize = 8 << 20;

/// A node whose way to the bucket leads over a link that can be slow, and then through a proxy with faults.
/// The bucket may be silent for four seconds.
struct Remote {
    node: Node,
    proxy: Proxy,
    /// The most that goes to the bucket over one connection in 10 ms.
    width: watch::Sender<usize>,
    cluster: Cluster,
}

impl Remote {
    async fn start() -> Self {
        let (cluster, width) = (Cluster::new().with_s3().await, watch::Sender::new(PART));
        let proxy = Proxy::to(&format!("127.0.0.1:{}", cluster.s3.as_ref().unwrap().port()));
        let link = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let bucket = format!("s3://files/keystead?endpoint=http://{}", link.local_addr().unwrap());
        let (far_end, widths) = (proxy.url().replace("http://", ""), width.subscribe());
        tokio::spawn(async move {
            while let Ok((near, _)) = link.accept().await {
                tokio::spawn(carry(near, far_end.clone(), widths.clone()));
            }
        });
        let flags = ["--blob-url", &bucket, "--store-timeout", "2s"];
        let node = Node::new(Process::spawn(&mut cluster.command(&flags)));
        Self { node, proxy, width, cluster }
    }
}

async fn carry(mut near: TcpStream, far_end: String, mut width: watch::Receiver<usize>) -> io::Result<()> {
    let mut far = TcpStream::connect(far_end).await?;
    let ((mut from_near, mut to_near), (mut from_far, mut to_far)) = (near.split(), far.split());
    let up = async {
        let mut buffer = vec![0; PART];
        while let Ok(width) = width.wait_for(|width| *width > 0).await.map(|width| *width) {
            let count @ 1.. = from_near.read(&mut buffer[..width]).await? else { break };
            to_far.write_all(&buffer[..count]).await?;
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    };
    tokio::select! {
        outcome = up => outcome,
        outcome = io::copy(&mut from_far, &mut to_near) => outcome.map(drop),
    }
}

#[tokio::test]
async fn a_body_goes_to_the_bucket_in_parts_and_leaves_with_its_file() {
    let cluster = Cluster::new().with_s3().await;
    let [one, other] = cluster.nodes(&[]);
    let user = one.user().await;
    let (app, file) = (user.app("/:rw").await, user.at("/priv/film"));
    let there = other.as_app(&app);
    for size in [LARGE, PART + 1] {
        let body = noise(size);
        app.put(&file, body.clone()).expect(201).await;
        assert!(there.get(&file).expect(200).await.body == body);
        assert_eq!(there.get(&file).header("range", "bytes=-7").expect(206).await.body, body[size - 7..]);
        // The marker, and one body.
        until(async || cluster.objects().await.len() == 2).await;
    }
    let blob = cluster.objects().await.into_iter().find(|name| !name.ends_with("/FORMAT")).unwrap();
    assert!(blob.starts_with("/files/keystead/"), "{blob}");
    cluster.bucket().put(&blob, "cut off").expect(200).await;
    there.get(&file).refused(503, "unavailable").await;
    there.delete(&file).expect(204).await;
    until(async || cluster.objects().await.len() == 1).await;
}

#[tokio::test]
async fn the_sweep_spares_other_nodes_uploads_and_other_databases_blobs() {
    let cluster = Cluster::new();
    let [one] = cluster.nodes(&[]);
    let user = one.user().await;
    let (app, kept, arriving) = (user.app("/:rw").await, user.at("/pub/kept"), user.at("/pub/arriving"));
    app.put(&kept, noise(LARGE)).expect(201).await;
    let root = cluster.folder.path().join("blobs");
    let (ours, theirs) =
        (root.join(cluster.sql("SELECT deployment FROM keystead_server")), root.join("theirs"));
    let files =
        || -> Vec<PathBuf> { fs::read_dir(&ours).unwrap().map(|entry| entry.unwrap().path()).collect() };
    let orphans: Vec<PathBuf> = (0..20).map(|number| ours.join(format!("{number:032}"))).collect();
    let foreign = theirs.join("0".repeat(32));
    fs::create_dir(&theirs).unwrap();
    for path in files().iter().chain(&orphans).chain([&foreign]) {
        File::options()
            .append(true)
            .create(true)
            .open(path)
            .unwrap()
            .set_modified(SystemTime::now() - 3 * DAY)
            .unwrap();
    }
    let mut upload = app.begin_upload(&arriving, LARGE).await;
    upload.send(&noise(LARGE)[..LARGE - 1]).await;
    // The marker, the old file and the upload.
    until(async || files().iter().filter(|file| !orphans.contains(file)).count() == 3).await;

    let [other] = cluster.nodes(&[]);
    until(async || !orphans.iter().any(|orphan| orphan.exists())).await;
    upload.send(&noise(LARGE)[LARGE - 1..]).await;
    assert_eq!(upload.status().await, 201);
    for file in [kept, arriving] {
        assert!(other.get(&file).expect(200).await.body == noise(LARGE));
    }
    assert!(foreign.exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_part_may_take_longer_than_the_timeout_and_is_sent_again_if_it_fails() {
    let remote = Remote::start().await;
    let user = remote.node.user().await;
    let (app, file, body) = (user.app("/:rw").await, user.at("/priv/film"), noise(PART + 1));
    let (puts, before) = ("PUT /files/", remote.proxy.count("PUT /files/"));
    // A part needs over five seconds.
    remote.width.send_replace(16 << 10);
    remote.proxy.inject(puts, Fault::DropReply, 1);
    app.put(&file, body.clone()).expect(201).await;
    assert_eq!(remote.proxy.count(puts) - before, 3);
    assert!(app.get(&file).expect(200).await.body == body);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_bucket_is_found_out() {
    let remote = Remote::start().await;
    let user = remote.node.user().await;
    let (app, file) = (user.app("/:rw").await, user.at("/priv/a"));
    app.put(&file, noise(LARGE)).expect(201).await;
    remote.width.send_replace(0);
    let calls = [app.get(&file), app.put(&file, noise(PART)), app.put(&file, noise(PART + 1))];
    futures_util::future::join_all(calls.map(|call| call.refused(503, "unavailable"))).await;
    remote.width.send_replace(PART);
    assert!(app.get(&file).expect(200).await.body == noise(LARGE));
}

#[tokio::test(flavor = "multi_thread")]
async fn deleting_needs_no_bulk_delete_and_one_refused_key_is_logged_and_spares_no_other() {
    let Remote { node, proxy, cluster, width: _width } = &Remote::start().await;
    proxy.inject("POST /files?delete", Fault::Answer(501, String::new()), usize::MAX);
    let user = node.user().await;
    let (app, file) = (user.app("/:rw").await, user.at("/priv/a"));
    app.put(&file, noise(LARGE)).expect(201).await;
    app.delete(&file).expect(204).await;
    until(async || cluster.objects().await.len() == 1).await;

    proxy.inject("DELETE ", Fault::Answer(403, "AccessDenied".to_owned()), 1);
    app.put(&file, noise(LARGE)).expect(201).await;
    app.delete(&file).expect(204).await;
    until(async || node.process.stderr().contains("could not remove a deleted file's content")).await;

    // To the sweep of a new node, the bucket lists old orphans: one that is refused, one gone, and that body.
    let left = cluster.objects().await.into_iter().find(|name| !name.ends_with("/FORMAT")).unwrap();
    let [refused, gone] = ["0", "1"].map(|digit| format!("{}{}", &left[..left.len() - 32], digit.repeat(32)));
    let listed = [&gone, &refused, &left].map(|name| {
        let (key, time) = (&name["/files/".len()..], "2020-01-01T00:00:00Z");
        format!("<Contents><Key>{key}</Key><Size>1</Size><LastModified>{time}</LastModified></Contents>")
    });
    let listing = format!("<ListBucketResult>{}</ListBucketResult>", listed.concat());
    proxy.inject("GET /files?", Fault::Answer(200, listing), usize::MAX);
    proxy.inject(&format!("DELETE {gone}"), Fault::Answer(404, String::new()), usize::MAX);
    proxy.inject(&format!("DELETE {refused}"), Fault::Answer(403, "AccessDenied".to_owned()), usize::MAX);
    let [other] = cluster.nodes(&["--blob-url", &format!("s3://files/keystead?endpoint={}", proxy.url())]);
    let is_reported = |line: &str| line.contains("the sweep failed") && line.contains(&refused);
    until(async || other.process.stderr().lines().any(is_reported)).await;
    assert_eq!(cluster.objects().await.len(), 1);
}
