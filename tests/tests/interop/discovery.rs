//! The testnet, its pkarr relay, and republishing.

use std::time::Duration;

use keystead_tests::{PATIENCE, Process, Server, command};
use pubky::{
    Keypair, PublicKey,
    pkarr::{self, SignedPacket, Timestamp},
};

use crate::{
    network::{Network, testnet, their_client},
    wire::{ok, status},
};

const TESTNET_KEY: &str = "8pinxxgqs41n4aididenw5apqp1urfmzdztr8jt4abrkdn435ewo";

#[tokio::test]
async fn the_testnet_is_a_whole_network_under_the_well_known_key_and_leaves_nothing() {
    let (mut testnet, relay) = testnet();
    let signer = their_client(&relay).signer(Keypair::random());
    let session = signer.signup_cookie(&PublicKey::try_from_z32(TESTNET_KEY).unwrap(), None).await.unwrap();
    session.storage().put("/pub/a", "a").await.unwrap();

    let line = testnet.process().line_with("testnet data in ");
    let folder = std::path::Path::new(line["testnet data in ".len()..].split(", removed").next().unwrap());
    assert!(folder.exists());
    testnet.terminate().ok();
    assert!(!folder.exists() && testnet.data_dir().read_dir().unwrap().next().is_none());
}

#[tokio::test]
async fn the_pkarr_relay_keeps_only_a_keys_own_latest_packet() {
    let (_testnet, relay) = testnet();
    let (http, keypair) = (reqwest::Client::builder().no_proxy().build().unwrap(), pkarr::Keypair::random());
    let url = format!("{relay}/{}", keypair.to_z32());
    let payload = |time: u64, signer: &pkarr::Keypair| {
        SignedPacket::builder().timestamp(Timestamp::from(time)).sign(signer).unwrap().to_relay_payload()
    };
    assert_eq!(status(http.get(&url)).await, 404);
    for (body, due) in [
        (payload(2, &keypair), 204),
        (payload(2, &keypair), 204),
        (payload(1, &keypair), 409),
        (payload(3, &pkarr::Keypair::random()), 400),
        (vec![0; 1073].into(), 413),
    ] {
        assert_eq!(status(http.put(&url).body(body)).await, due);
    }
    assert_eq!(ok(http.get(&url)).await.bytes().await.unwrap(), payload(2, &keypair));
    assert_eq!(status(http.get(format!("{relay}/nonsense"))).await, 400);
}

#[tokio::test]
async fn records_are_republished_to_a_relay_that_lacks_them() {
    let (_second, second) = testnet();
    let net = Network::start_with(|config| {
        let keystead_homeserver::Discovery::Relays(relays) = &mut config.pubky.discovery else { panic!() };
        relays.push(second.parse().unwrap());
        config.pubky.republish_interval = Duration::from_millis(200);
    })
    .await;
    // The signer publishes to the first relay alone.
    let (user, reader) = (net.signer().await.public_key(), their_client(&second));
    let republished = async {
        while reader.get_homeserver_of(&user).await.unwrap().is_none() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::time::timeout(PATIENCE, republished).await.unwrap();
    assert!(!reader.public_storage().exists(format!("pubky://{}/pub/a", user.z32())).await.unwrap());
}

#[test]
fn pubky_tls_is_off_until_asked_for_and_a_bad_setting_is_named() {
    for (flags, is_on) in [(&[][..], false), (&["--pubky-listen", "127.0.0.1:0"], true)] {
        assert_eq!(Server::homeserver_with(flags).terminate().ok().contains("Pubky TLS on"), is_on);
    }
    let printed = Process::spawn(command("keystead-homeserver").args(["--discovery", "yes"])).wait().failed();
    assert!(printed.contains("expected off, public, or URLs"), "{printed}");
}
