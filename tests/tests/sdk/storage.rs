//! Files and listings.

use std::io::{self, BufRead, Write};

use futures_util::{future::join_all, stream};
use keystead_sdk::{Bytes, Client, ErrorKind, Listing, SecretKey, protocol::Digest};
use keystead_tests::Fault;
use serde_json::{Value, json};

use crate::world::{World, fails, http};

pub(crate) async fn paths(listing: Listing) -> Vec<String> {
    listing.all().await.unwrap().into_iter().map(|entry| entry.path.to_string()).collect()
}

pub(crate) const ODD_NAMES: [&str; 9] =
    [" lead", "%2e%2e", "100%", "a b", "a#b", "a%20b", "a&b=c;d", "a+b?c", "crème brûlée 🍮"];

#[tokio::test]
async fn bytes_and_json_round_trip() {
    let world = World::new().await;
    let storage = world.session().await.storage();
    let bytes: Vec<u8> = (0..=255).collect();
    let etag = storage.put("/priv/notes/bytes", bytes.clone()).await.unwrap();
    assert_eq!(storage.get("/priv/notes/bytes").await.unwrap(), bytes);
    let entry = storage.stat("/priv/notes/bytes").await.unwrap().unwrap();
    assert_eq!((entry.size, entry.etag, entry.modified_at.is_some()), (Some(256), Some(etag), true));

    storage.put("/priv/notes/empty", "").await.unwrap();
    assert_eq!(storage.get("/priv/notes/empty").await.unwrap(), "");
    storage.put_json("/priv/notes/a.json", &json!({"a": [1]})).await.unwrap();
    assert_eq!(storage.get_json::<Value>("/priv/notes/a.json").await.unwrap(), json!({"a": [1]}));
    storage.put("/priv/notes/bom.json", "\u{feff}7\r\n").await.unwrap();
    assert_eq!(storage.get_json::<u8>("/priv/notes/bom.json").await.unwrap(), 7);
    fails(storage.get_json::<Value>("/priv/notes/bytes").await, ErrorKind::InvalidReply);

    storage.delete("/priv/notes/bytes").await.unwrap();
    assert_eq!(storage.stat("/priv/notes/bytes").await.unwrap(), None);
    fails(storage.get("/priv/notes/bytes").await, ErrorKind::NotFound);
    fails(storage.delete("/priv/notes/bytes").await, ErrorKind::NotFound);
}

#[tokio::test]
async fn odd_names_round_trip_through_reads_listings_and_urls() {
    let world = World::new().await;
    let storage = world.session().await.storage();
    let public = Client::new().public_storage(world.home.url(), world.user.user()).unwrap();
    let all = ODD_NAMES.map(|name| format!("/pub/notes/50% + #1?/{name}"));
    for path in &all {
        storage.put(path, path.clone()).await.unwrap();
        assert_eq!(public.get(path).await.unwrap(), path);
        assert_eq!(&http().get(storage.url(path).unwrap()).send().await.unwrap().text().await.unwrap(), path);
    }
    assert_eq!(paths(public.list("/pub/notes/50% + #1?/").page_size(1)).await, all);
}

#[tokio::test]
async fn streams_go_both_ways_and_a_broken_one_stores_nothing() {
    let world = World::new().await;
    let storage = world.session().await.storage();
    let whole = Bytes::from((0..3_000_000u32).map(|n| (n % 251) as u8).collect::<Vec<_>>());
    let parts = || whole.chunks(100_000).map(|part| Ok(whole.slice_ref(part))).collect::<Vec<_>>();
    for size in [None, Some(3_000_000)] {
        let etag = storage.put_stream("/priv/notes/big", stream::iter(parts()), size).await.unwrap();
        assert_eq!(etag, Digest::of(&whole).etag());
    }
    let mut download = storage.download("/priv/notes/big").await.unwrap();
    assert_eq!(download.size(), Some(3_000_000));
    let mut received = Vec::new();
    while let Some(part) = download.next().await {
        received.push(part.unwrap());
    }
    assert!(received.len() > 1 && received.concat() == whole);

    let broken = parts().into_iter().chain([Err(io::Error::other("the disk died"))]);
    let error = fails(
        storage.put_stream("/priv/notes/new", stream::iter(broken), None).await,
        ErrorKind::InvalidInput,
    );
    assert!(error.to_string().contains("the disk died"), "{error}");
    for wrong_size in [0, 100_000, 150_000, 3_000_001] {
        let put = storage.put_stream("/priv/notes/new", stream::iter(parts()), Some(wrong_size));
        fails(put.await, ErrorKind::InvalidInput);
    }
    assert_eq!(storage.stat("/priv/notes/new").await.unwrap(), None);
}

#[tokio::test]
async fn listings_stream_page_by_page() {
    let world = World::new().await;
    let storage = world.session().await.storage();
    let all = ["a", "b/1", "b/2", "c", "d/e/f"].map(|name| format!("/priv/notes/{name}"));
    for path in &all {
        storage.put(path, "x").await.unwrap();
    }
    let mut listing = storage.list("/priv/notes").page_size(2);
    assert_eq!(listing.next().await.unwrap().unwrap().size, Some(1));
    assert_eq!(world.home.count("GET /storage/"), 1, "only the first page is fetched so far");
    assert_eq!(paths(listing).await, all[1..]);

    let list = || storage.list("/priv/notes/").page_size(1);
    assert!(paths(list().reverse()).await.iter().eq(all.iter().rev()));
    assert_eq!(paths(list().after("/priv/notes/b/15")).await, all[2..]);
    let shallow = ["a", "b/", "c", "d/"].map(|name| format!("/priv/notes/{name}"));
    assert_eq!(paths(list().shallow()).await, shallow);
    assert!(paths(list().shallow().reverse()).await.iter().eq(shallow.iter().rev()));
    assert!(paths(storage.list("/priv/notes/none/")).await.is_empty());

    let endless = format!("pubky://{}/priv/notes/a", storage.owner());
    world.home.inject("GET /storage/", Fault::Answer(200, endless), usize::MAX);
    fails(list().all().await, ErrorKind::InvalidReply);

    let url = replying(
        "HTTP/1.1 200 \r\ncontent-type: application/json\r\n\r\n{\"items\":[],\"next\":\"a\"}".into(),
    );
    fails(
        Client::new().public_storage(url, storage.owner()).unwrap().list("/pub/").all().await,
        ErrorKind::InvalidReply,
    );
}

#[tokio::test]
async fn of_racing_conditional_writes_one_wins() {
    let world = World::new().await;
    let storage = world.session().await.storage();
    let path = "/priv/notes/a";
    let first = storage.put(path, "first").if_absent().await.unwrap();
    fails(storage.put(path, "second").if_absent().await, ErrorKind::PreconditionFailed);
    assert_eq!(storage.download(path).await.unwrap().etag(), Some(&*first));

    let writes = (0..20).map(|n| storage.put(path, n.to_string()).if_match(&first).into_future());
    let (won, lost): (Vec<_>, Vec<_>) = join_all(writes).await.into_iter().partition(Result::is_ok);
    assert_eq!(won.len(), 1);
    assert!(lost.into_iter().all(|write| write.unwrap_err().kind() == ErrorKind::PreconditionFailed));
    fails(storage.delete_if_match(path, &first).await, ErrorKind::PreconditionFailed);
    storage.delete_if_match(path, won[0].as_ref().unwrap().trim_matches('"')).await.unwrap();
}

#[tokio::test]
async fn folders_are_copied_moved_and_deleted_in_one_call() {
    let world = World::new().await;
    let storage = world.session().await.storage();
    for name in ["1", "2"] {
        storage.put(format!("/priv/notes/a/{name}"), name).await.unwrap();
    }
    assert_eq!(storage.copy("/priv/notes/a/", "/priv/notes/b/", false).await.unwrap(), 2);
    let clash = storage.rename("/priv/notes/a/1", "/priv/notes/b/2", false).await;
    assert_eq!(fails(clash, ErrorKind::Refused).code(), Some("destination_exists"));
    assert_eq!(storage.rename("/priv/notes/a/1", "/priv/notes/b/2", true).await.unwrap(), 1);
    assert_eq!(storage.delete_folder("/priv/notes/b").await.unwrap(), 2);
    assert_eq!(paths(storage.list("/priv/notes/")).await, ["/priv/notes/a/2"]);
}

#[tokio::test]
async fn refusals_name_their_cause() {
    let world = World::with(&["--quota", "1MiB", "--max-file-size", "2MiB"]).await;
    let storage = world.session().await.storage();
    let lacks = |error: keystead_sdk::Error, needed| {
        assert_eq!((error.kind(), error.missing_capability()), (ErrorKind::MissingCapability, Some(needed)));
        assert!(!error.is_retryable() && error.to_string().contains(needed), "{error}");
    };
    lacks(storage.put("/pub/notes-2/a", "a").await.unwrap_err(), "/pub/notes-2/a:w");
    lacks(storage.get("/priv/diary").await.unwrap_err(), "/priv/diary:r");
    lacks(storage.stat("/priv/diary").await.unwrap_err(), "/priv/diary:r");
    lacks(storage.list("/priv/").all().await.unwrap_err(), "/priv/:r");

    // Straight to the server: an early refusal must arrive although the body is still being sent.
    let direct = keystead_sdk::signer::Authenticator::new(&world.client, world.root.clone()).at(world
        .client
        .homeserver(world.server.url())
        .await
        .unwrap());
    let direct = direct.sign_in("/pub/notes/:rw".parse().unwrap()).await.unwrap().storage();
    lacks(direct.put("/pub/other", vec![0; 1 << 20]).await.unwrap_err(), "/pub/other:w");
    for (size, code) in [(3 << 19, "quota_exceeded"), (30 << 20, "too_large")] {
        assert_eq!(
            fails(direct.put("/pub/notes/a", vec![0; size]).await, ErrorKind::Refused).code(),
            Some(code)
        );
    }

    let requests = world.home.count("");
    for path in ["pub/notes/a", "/pub/notes/../a", "/pub/notes/", "/pub/notes/a\n"] {
        fails(storage.put(path, "a").await, ErrorKind::InvalidInput);
    }
    assert_eq!(world.home.count(""), requests);
}

#[tokio::test]
async fn public_reads_need_no_session_and_reach_nothing_private() {
    let world = World::new().await;
    let storage = world.session().await.storage();
    for path in ["/pub/notes/a.txt", "/priv/notes/a.txt"] {
        storage.put(path, "a").await.unwrap();
    }
    let public = Client::new().public_storage(world.home.url(), world.user.user()).unwrap();
    assert!(
        public.download("/pub/notes/a.txt").await.unwrap().content_type().unwrap().starts_with("text/plain")
    );
    assert_eq!(fails(public.get("/priv/notes/a.txt").await, ErrorKind::Refused).status(), Some(401));
    assert_eq!(fails(public.put("/pub/notes/a.txt", "b").await, ErrorKind::Refused).status(), Some(401));
}

/// The URL of a server that gives its one caller `reply`, and then hangs up.
fn replying(reply: String) -> String {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut caller, _) = listener.accept().unwrap();
        io::BufReader::new(&caller).lines().map(Result::unwrap).find(String::is_empty);
        caller.write_all(reply.as_bytes()).unwrap();
    });
    url
}

#[tokio::test]
async fn a_tag_that_a_proxy_has_weakened_is_still_the_files_own() {
    let url = replying("HTTP/1.1 200 \r\netag: W/\"abc\"\r\ncontent-length: 1\r\n\r\n".into());
    let public = Client::new().public_storage(url, SecretKey::generate().public_key()).unwrap();
    assert_eq!(public.stat("/pub/a").await.unwrap().unwrap().etag.unwrap(), "\"abc\"");

    let world = World::new().await;
    let storage = world.session().await.storage();
    let etag = storage.put("/pub/notes/a", "a").await.unwrap();
    storage.put("/pub/notes/a", "b").if_match(&format!("W/{etag}")).await.unwrap();
}

#[tokio::test]
async fn redirects_and_huge_or_cut_off_replies_are_errors() {
    let elsewhere = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let redirect = format!("307 \r\nlocation: http://{}/\r\n\r\n", elsewhere.local_addr().unwrap());
    for (reply, kind) in [
        (&*redirect, ErrorKind::Refused),
        ("200 \r\ncontent-length: 67108865\r\n\r\nx", ErrorKind::InvalidReply),
        ("200 \r\ncontent-length: 9\r\n\r\nhalf", ErrorKind::Unavailable),
    ] {
        let (url, user) = (replying(format!("HTTP/1.1 {reply}")), SecretKey::generate().public_key());
        fails(Client::new().public_storage(url, user).unwrap().get("/pub/a").await, kind);
    }
    elsewhere.set_nonblocking(true).unwrap();
    assert!(elsewhere.accept().is_err(), "the redirect was followed");
}
