//! Large bodies in a bucket, and in a folder that nodes share.

use std::{
    fs::{self, File},
    path::PathBuf,
    time::SystemTime,
};

use crate::{
    harness::{DAY, noise},
    world::{Cluster, LARGE, until},
};

#[tokio::test]
async fn a_body_goes_to_the_bucket_in_parts_and_leaves_with_its_file() {
    let cluster = Cluster::new().with_s3().await;
    let [one, other] = cluster.nodes(&[]);
    let user = one.user().await;
    let (app, file) = (user.app("/:rw").await, user.at("/priv/film"));
    let there = other.as_app(&app);
    for size in [LARGE, (8 << 20) + 1] {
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
