//! Passing trouble, downloads that break off, ranges, and authors' times.

use futures_util::{TryStreamExt, stream};
use keystead_sdk::{Bytes, ErrorKind, Timestamp};
use keystead_test_support::harness::noise;
use keystead_tests::Fault;

use crate::world::{World, fails};

const FILE: &str = "/priv/notes/a";

fn troubles() -> [Fault; 4] {
    [
        Fault::Answer(502, "bad gateway".into()),
        Fault::Answer(429, String::new()),
        Fault::DropRequest,
        Fault::DropReply,
    ]
}

#[tokio::test]
async fn one_fault_ends_no_call_that_can_be_repeated() {
    let world = World::new().await;
    let files = world.session().await.storage();
    for fault in troubles() {
        let strike = |start: &str| world.home.inject(start, fault.clone(), 1);
        strike("PUT");
        files.put(FILE, "small").await.unwrap();
        strike("PUT");
        let parts = || stream::iter([Ok(Bytes::from("streamed"))]);
        files.put_stream_with(FILE, parts, Some(8)).await.unwrap();
        strike("GET");
        assert_eq!(files.get(FILE).await.unwrap(), "streamed");
        strike("HEAD");
        assert_eq!(files.stat(FILE).await.unwrap().unwrap().size, Some(8));
        strike("GET");
        assert_eq!(files.list("/priv/notes/").all().await.unwrap().len(), 1);
        strike("DELETE");
        files.delete(FILE).await.unwrap();
        strike("GET /info");
        strike("POST /v1/sessions");
        world.user.sign_in(Default::default()).await.unwrap();
    }
    fails(files.delete(FILE).await, ErrorKind::NotFound);
    world.home.inject("GET", Fault::Answer(502, String::new()), usize::MAX);
    let before = world.home.count("GET");
    fails(files.get(FILE).await, ErrorKind::Unavailable);
    assert_eq!(world.home.count("GET") - before, 4);
}

#[tokio::test]
async fn a_change_that_must_not_happen_twice_is_sent_again_only_after_a_rate_limit() {
    let world = World::new().await;
    let files = world.session().await.storage();
    world.home.inject("PUT", Fault::DropReply, 1);
    fails(files.put(FILE, "once").if_absent().await, ErrorKind::Unavailable);
    world.home.inject("POST /v1/move", Fault::DropReply, 1);
    fails(files.rename(FILE, "/priv/notes/b", false).await, ErrorKind::Unavailable);
    assert_eq!((world.home.count("PUT"), world.home.count("POST /v1/move")), (1, 1));

    world.home.inject("POST /v1/move", Fault::Answer(429, String::new()), 1);
    assert_eq!(files.rename("/priv/notes/b", FILE, false).await.unwrap(), 1);
}

#[tokio::test]
async fn a_broken_download_goes_on_where_it_stopped_but_never_into_another_version() {
    let world = World::new().await;
    let (files, bytes) = (world.session().await.storage(), noise(500_000));
    files.put(FILE, bytes.clone()).await.unwrap();
    // Starting afresh would never get through.
    world.home.inject("GET /storage", Fault::CutReply(100_000), usize::MAX);
    assert!(files.get(FILE).await.unwrap() == bytes);
    assert!(
        files.download_range(FILE, 7..=300_000).await.unwrap().bytes().await.unwrap() == bytes[7..=300_000]
    );

    let download = files.download(FILE).await.unwrap();
    files.put(FILE, "short").await.unwrap();
    let error = fails(download.try_collect::<Vec<Bytes>>().await, ErrorKind::PreconditionFailed);
    assert!(error.to_string().contains("changed while"), "{error}");
}

#[tokio::test]
async fn a_range_gives_its_bytes_also_from_a_server_that_sends_the_whole_file() {
    let world = World::new().await;
    let (files, time) = (world.session().await.storage(), Timestamp::from_secs(1_000));
    files.put(FILE, "0123456789").mtime(time).await.unwrap();
    let tail = files.download_range(FILE, 6..99).await.unwrap();
    assert_eq!((tail.size(), tail.entry().size, tail.entry().mtime), (Some(4), Some(10), Some(time)));
    assert_eq!(tail.bytes().await.unwrap(), "6789");
    assert_eq!(fails(files.download_range(FILE, 10..).await, ErrorKind::Refused).status(), Some(416));
    fails(files.download_range(FILE, 3..3).await, ErrorKind::InvalidInput);

    world.home.inject("GET", Fault::Answer(200, "0123456789".into()), 1);
    assert_eq!(files.download_range(FILE, 2..5).await.unwrap().bytes().await.unwrap(), "234");
    world.home.inject("GET", Fault::Answer(206, "0123".into()), 1);
    fails(files.download_range(FILE, 2..5).await, ErrorKind::InvalidReply);
}
