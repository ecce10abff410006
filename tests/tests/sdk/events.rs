//! The event log, paged and live.

use futures_util::TryStreamExt;
use keystead_sdk::{Client, ErrorKind, EventKind, EventQuery, Events};

use crate::world::{World, fails, soon};

pub(crate) async fn next_path(events: &mut Events) -> String {
    soon(events.next()).await.unwrap().unwrap().path.to_string()
}

pub(crate) async fn history(query: EventQuery) -> Vec<String> {
    query.history().await.unwrap().map_ok(|event| event.path.to_string()).try_collect().await.unwrap()
}

#[tokio::test]
async fn history_is_ordered_filtered_and_resumable() {
    let world = World::new().await;
    let storage = world.session().await.storage();
    let etag = storage.put("/pub/notes/a + b", "a").await.unwrap();
    storage.put("/priv/notes/b", "b").await.unwrap();
    storage.delete("/pub/notes/a + b").await.unwrap();

    let mut events = storage.events().history().await.unwrap();
    let first = events.next().await.unwrap().unwrap();
    assert_eq!((first.kind, first.etag, first.author), (EventKind::Put, Some(etag), Some(storage.owner())));
    assert_eq!(history(storage.events().after(events.cursor())).await, ["/priv/notes/b", "/pub/notes/a + b"]);
    assert_eq!(history(storage.events().under("/pub/notes/a + b")).await.len(), 2);

    let public = Client::new().public_storage(world.home.url(), storage.owner()).unwrap();
    assert_eq!(history(public.events()).await, ["/pub/notes/a + b"; 2]);
    let error = fails(storage.events().under("/priv/diary/").live().await, ErrorKind::MissingCapability);
    assert_eq!(error.missing_capability(), Some("/priv/diary/:r"));
}

#[tokio::test]
async fn history_goes_on_past_a_page() {
    let world = World::new().await;
    let storage = world.session().await.storage();
    storage.put("/pub/notes/0/a", "a").await.unwrap();
    for round in 1..=10 {
        storage.copy("/pub/notes/0/", "/pub/notes/1/", false).await.unwrap();
        storage.rename("/pub/notes/1/", format!("/pub/notes/0/{round}/"), false).await.unwrap();
    }
    assert_eq!(history(storage.events()).await.len(), 1 + 3 * 1023);
    assert_eq!(storage.list("/pub/notes/").all().await.unwrap().len(), 1024);
}

#[tokio::test]
async fn a_live_stream_has_no_gap_or_repeat_across_cuts_and_a_crash() {
    let mut world = World::new().await;
    let session = world.session().await;
    let storage = session.storage();
    storage.put("/priv/notes/before", "x").await.unwrap();
    let mut events = storage.events().under("/priv/notes/").live().await.unwrap();
    for round in 0..3 {
        if round == 1 {
            world.server.restart();
        }
        world.home.cut();
        // A pool of its own, as the first one may not have noticed the cut yet.
        let writer = Client::new().resume_session(session.save().expose()).unwrap().storage();
        for name in ["a", "b"] {
            writer.put(format!("/priv/notes/{round}{name}"), "x").await.unwrap();
        }
        for name in ["a", "b"] {
            assert_eq!(next_path(&mut events).await, format!("/priv/notes/{round}{name}"));
        }
    }
    let mut replay = storage.events().after(0).live().await.unwrap();
    assert_eq!(next_path(&mut replay).await, "/priv/notes/before");
}

#[tokio::test]
async fn a_live_stream_outlasts_its_bearer_but_not_its_grant() {
    let world = World::timed().await;
    let session = world.session().await;
    let storage = session.storage();
    let mut events = storage.events().live().await.unwrap();
    world.advance(3601);
    storage.put("/priv/notes/a", "a").await.unwrap();
    assert_eq!(next_path(&mut events).await, "/priv/notes/a");
    world.revoke(&session).await;
    fails(soon(events.next()).await.unwrap(), ErrorKind::SignedOut);
    assert!(events.next().await.is_none());
}
