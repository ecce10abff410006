//! Which record is believed, when pkarr relays disagree.

use std::sync::{Arc, Mutex, MutexGuard};

use axum::{
    Router,
    extract::{Path, RawQuery, State},
    http::StatusCode,
    routing::get,
};
use keystead_sdk::{Bytes, Client, ErrorKind, Homeserver, PublicKey, SecretKey, signer::Authenticator};
use pkarr::{
    SignedPacket,
    dns::{Name, rdata::SVCB},
};

use crate::world::{World, fails};

/// A pkarr relay for one key.
#[derive(Clone)]
struct Relay {
    url: String,
    held: Arc<Mutex<Held>>,
}

#[derive(Default)]
struct Held {
    cached: Option<SignedPacket>,
    on_network: Option<SignedPacket>,
    published: Vec<SignedPacket>,
    /// The statuses with which the next lookups, and the next publications, are refused.
    refusals: [Vec<u16>; 2],
}

impl Relay {
    async fn holding(cached: Option<&SignedPacket>, on_network: Option<&SignedPacket>) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let held = Held { cached: cached.cloned(), on_network: on_network.cloned(), ..Held::default() };
        let relay =
            Self { url: format!("http://{}", listener.local_addr().unwrap()), held: Arc::new(held.into()) };
        let router =
            Router::new().route("/{key}", get(Self::resolve).put(Self::publish)).with_state(relay.clone());
        tokio::spawn(axum::serve(listener, router).into_future());
        relay
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap()
    }

    fn refuse(&self, kind: usize) -> Result<(), StatusCode> {
        self.held().refusals[kind].pop().map_or(Ok(()), |status| Err(status.try_into().unwrap()))
    }

    async fn resolve(State(relay): State<Self>, RawQuery(query): RawQuery) -> Result<Bytes, StatusCode> {
        relay.refuse(0)?;
        let held = relay.held();
        let packet =
            if query.as_deref() == Some("policy=NetworkOnly") { &held.on_network } else { &held.cached };
        packet.as_ref().map(SignedPacket::to_relay_payload).ok_or(StatusCode::NOT_FOUND)
    }

    async fn publish(
        State(relay): State<Self>,
        Path(key): Path<String>,
        body: Bytes,
    ) -> Result<(), StatusCode> {
        relay.refuse(1)?;
        relay.held().published.push(SignedPacket::from_relay_payload(&key.parse().unwrap(), &body).unwrap());
        Ok(())
    }
}

/// A user who has moved, with the record from before and the one from after, which also holds a note.
struct Moved {
    root: SecretKey,
    homes: [PublicKey; 2],
    old: SignedPacket,
    new: SignedPacket,
}

impl Moved {
    fn new() -> Self {
        let (root, homes) = (SecretKey::generate(), [(); 2].map(|()| SecretKey::generate().public_key()));
        let [old, new] = [0, 1].map(|time| {
            let (home, name) = (homes[time].to_string(), |text| Name::new(text).unwrap());
            let mut packet =
                SignedPacket::builder().https(name("_pubky"), SVCB::new(0, Name::new(&home).unwrap()), 3600);
            if time == 1 {
                packet = packet.txt(name("_note"), "kept".try_into().unwrap(), 3600);
            }
            let keys = pkarr::Keypair::from_secret_key(root.seed().expose());
            packet.timestamp((time as u64 + 1).into()).sign(&keys).unwrap()
        });
        Self { root, homes, old, new }
    }

    async fn publish(&self, relays: &[&Relay], key: PublicKey) -> bool {
        let home = Homeserver { key, url: format!("https://{key}").parse().unwrap() };
        Authenticator::new(&client(relays), self.root.clone()).at(home).publish().await.is_ok()
    }
}

fn client(relays: &[&Relay]) -> Client {
    let urls: Vec<&str> = relays.iter().map(|relay| relay.url.as_str()).collect();
    Client::builder().discovery(urls.join(",").parse().unwrap()).build().unwrap()
}

#[tokio::test]
async fn the_newest_record_wins_from_any_relay_or_cache_and_its_other_records_are_kept() {
    let user = Moved::new();
    let (old, new) = (Some(&user.old), Some(&user.new));
    for (cached, on_network) in [(new, new), (new, old), (old, new), (new, None), (None, new)] {
        let (stale, current) = (Relay::holding(old, old).await, Relay::holding(cached, on_network).await);
        for relays in [[&stale, &current], [&current, &stale]].repeat(10) {
            assert_eq!(
                client(&relays).find_homeserver(user.root.public_key()).await.unwrap().key,
                user.homes[1]
            );
        }
        assert!(user.publish(&[&stale, &current], SecretKey::generate().public_key()).await);
        let packet = stale.held().published.remove(0);
        assert!(packet.more_recent_than(&user.new) && packet.resource_records("_note").count() == 1);
    }
}

#[tokio::test]
async fn a_client_never_goes_back_to_an_older_record() {
    let user = Moved::new();
    let relay = Relay::holding(Some(&user.new), None).await;
    let client = client(&[&relay]);
    for packet in [Some(user.old.clone()), None, None] {
        assert_eq!(client.find_homeserver_afresh(user.root.public_key()).await.unwrap().key, user.homes[1]);
        relay.held().cached = packet;
    }
}

#[tokio::test]
async fn a_record_that_names_the_homeserver_already_is_not_signed_again() {
    let user = Moved::new();
    let stale = Relay::holding(Some(&user.old), None).await;
    assert!(user.publish(&[&stale], user.homes[0]).await);
    assert!(stale.held().published[0].is_same_as(&user.old));
}

#[tokio::test]
async fn a_silent_relay_stops_publishing_but_not_reading() {
    let user = Moved::new();
    let (stale, down) =
        (Relay::holding(Some(&user.old), None).await, Relay::holding(Some(&user.new), None).await);
    down.held().refusals[0] = vec![500; 100];
    let (client, key) = (client(&[&stale, &down]), user.root.public_key());
    assert_eq!(client.find_homeserver(key).await.unwrap().key, user.homes[0]);
    assert!(
        fails(client.find_homeserver_afresh(key).await, ErrorKind::LookupFailed)
            .to_string()
            .contains(&down.url)
    );
    assert!(!user.publish(&[&stale, &down], SecretKey::generate().public_key()).await);
    assert!(stale.held().published.is_empty());

    stale.held().cached = None;
    fails(self::client(&[&stale, &down]).find_homeserver(key).await, ErrorKind::LookupFailed);
}

#[tokio::test]
async fn publishing_waits_out_a_rate_limit_and_fails_if_it_is_overtaken_or_stored_nowhere() {
    let user = Moved::new();
    for (refusals, is_published) in
        [([vec![429, 429], vec![500]], true), ([vec![], vec![409]], false), ([vec![500], vec![500]], false)]
    {
        let relays = [Relay::holding(None, None).await, Relay::holding(None, None).await];
        for (relay, refusals) in relays.iter().zip(refusals) {
            relay.held().refusals = [vec![429], refusals];
        }
        assert_eq!(user.publish(&relays.each_ref(), user.homes[0]).await, is_published);
    }
}

#[tokio::test]
async fn a_link_cannot_move_a_restored_key_that_has_published_its_homeserver() {
    let (world, user) = (World::new().await, Moved::new());
    let relay = Relay::holding(Some(&user.new), None).await;
    let sign_in = world.ask("").offer_signup(world.home.url(), None).start().unwrap();
    let mut review = Authenticator::new(&client(&[&relay]), user.root).review(sign_in.link()).await.unwrap();
    let signups = world.home.count("POST /v1/signup");
    assert!(
        review.accept_signup_offer().await.unwrap_err().to_string().contains("published another homeserver")
    );
    assert_eq!(world.home.count("POST /v1/signup"), signups);
}
