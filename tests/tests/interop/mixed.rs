//! One side Pubky's and the other ours.

use keystead_protocol::api::SignupPolicy;
use keystead_sdk::{Client, ErrorKind, PubkyLink};
use keystead_tests::{Authenticator, Finished, PASSPHRASE, Process};
use pubky::{AuthFlowKind, ClientId, Keypair, PubkySession, recovery_file};

use crate::network::{Flow, Network, assert_held_to_notes, refusal};

/// Runs `keystead` with discovery through the network's relay.
async fn keystead(net: &Network, user: &Authenticator, arguments: &[&str]) -> Finished {
    Process::spawn(user.command(arguments).env("KEYSTEAD_DISCOVERY", &net.pkarr_relay)).finished().await
}

async fn approve(
    net: &Network,
    user: &Authenticator,
    flow: Flow,
    relay: &str,
    kind: AuthFlowKind,
) -> PubkySession {
    let (link, session) = net.their_app(flow, relay, kind);
    keystead(net, user, &["approve", &link, "--yes"]).await.ok();
    session.await
}

async fn signed_up(net: &Network) -> Authenticator {
    let user = Authenticator::empty();
    keystead(net, &user, &["init"]).await.ok();
    keystead(net, &user, &["signup", net.server.url().as_str()]).await.ok();
    user
}

fn our_client(pkarr_relay: &str) -> Client {
    Client::builder().discovery(pkarr_relay.parse().unwrap()).build().unwrap()
}

#[tokio::test]
async fn their_app_is_approved_and_revoked_by_our_authenticator() {
    let net = Network::start().await;
    let user = signed_up(&net).await;
    for relay in ["inbox", "link"] {
        for flow in Flow::ALL {
            assert_held_to_notes(&approve(&net, &user, flow, relay, AuthFlowKind::signin()).await).await;
        }
    }
    let session = approve(&net, &user, Flow::Grant, "inbox", AuthFlowKind::signin()).await;
    let id = session.as_grant().unwrap().grant_id().await.to_string();
    assert!(keystead(&net, &user, &["sessions", "--json"]).await.ok().contains(&id));
    keystead(&net, &user, &["revoke", &id]).await.ok();
    assert!(session.revalidate().await.unwrap().is_none());
}

#[tokio::test]
async fn their_sign_up_links_open_an_account_through_our_authenticator() {
    let net = Network::start_with(|config| config.signup = SignupPolicy::Invite).await;
    for flow in [Some(Flow::Cookie), Some(Flow::Grant), None] {
        let user = Authenticator::empty();
        keystead(&net, &user, &["init"]).await.ok();
        let mut kind = AuthFlowKind::signup(net.key.clone(), Some(net.invite().await));
        if flow.is_none() {
            let direct = format!("pubkyauth://direct_signup?hs={}&st={}", net.key.z32(), net.invite().await);
            keystead(&net, &user, &["approve", &direct, "--yes"]).await.ok();
            kind = AuthFlowKind::signin();
        }
        assert_held_to_notes(&approve(&net, &user, flow.unwrap_or(Flow::Grant), "inbox", kind).await).await;
    }
}

#[tokio::test]
async fn both_signers_hand_over_the_same_keys_for_a_key_moved_by_recovery_file() {
    let net = Network::start().await;
    let user = signed_up(&net).await;
    let file = user.home().join("key.pkarr");
    keystead(&net, &user, &["recovery", "export", file.to_str().unwrap()]).await.ok();
    let keypair = recovery_file::decrypt_recovery_file(&std::fs::read(file).unwrap(), PASSPHRASE).unwrap();

    let ours = approve(&net, &user, Flow::GrantWithKeys, "inbox", AuthFlowKind::signin()).await;
    let (link, theirs) = net.their_app(Flow::GrantWithKeys, "inbox", AuthFlowKind::signin());
    net.pubky.signer(keypair).approve_auth(link).await.unwrap();
    let [ours, theirs] = [ours, theirs.await].map(|session| {
        let path = "/pub/notes/a/b.txt".parse().unwrap();
        *session.as_grant().unwrap().encryption_keys().unwrap().derive_for_path(&path).unwrap()
    });
    assert_eq!(ours, theirs);
}

#[tokio::test]
async fn an_account_can_refuse_v0_tokens() {
    let net = Network::start().await;
    let (signer, user) = (net.signer().await, Authenticator::empty());
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, recovery_file::create_recovery_file(signer.keypair(), PASSPHRASE)).unwrap();
    keystead(&net, &user, &["recovery", "import", file.path().to_str().unwrap()]).await.ok();
    keystead(&net, &user, &["signup", &net.key.z32()]).await.ok();
    let earlier = signer.signin_cookie_blocking().await.unwrap();

    keystead(&net, &user, &["account", "refuse-v0"]).await.ok();
    assert_eq!(refusal(signer.signin_cookie_blocking().await), 403);
    assert!(earlier.revalidate().await.unwrap().is_none());
    signer.signin_blocking(ClientId::new("app").unwrap()).await.unwrap();
    keystead(&net, &user, &["account", "allow-v0"]).await.ok();
    signer.signin_cookie_blocking().await.unwrap();
}

#[tokio::test]
async fn our_app_is_approved_by_their_signer() {
    let net = Network::start().await;
    let (signer, client) = (net.signer().await, our_client(&net.pkarr_relay));
    for (kind, relay, asked) in [
        (PubkyLink::V0, "inbox", "/pub/notes/:rw"),
        (PubkyLink::V0, "link", "/pub/notes/:rw"),
        (PubkyLink::Grant, "inbox", "/pub/notes/:rw"),
        (PubkyLink::Grant, "link", "/pub/notes/:rwe"),
    ] {
        let relay = format!("{}/{relay}", net.server.url());
        let sign_in = client.sign_in(&relay, "notes.example", asked).start_pubky(kind, None).unwrap();
        let link = sign_in.link().to_owned();
        let (approved, session) = tokio::join!(signer.approve_auth(link), sign_in.wait());
        approved.unwrap();
        let session = session.unwrap();
        assert_eq!(session.encryption_keys().len(), usize::from(asked.ends_with('e')));

        let storage = session.storage();
        storage.put("/pub/notes/a b.txt", asked).await.unwrap();
        let address = format!("pubky://{}/pub/notes/a b.txt", signer.public_key().z32());
        assert_eq!(net.pubky.public_storage().get(&address).await.unwrap().text().await.unwrap(), asked);
        let (public, path) = client.resolve(&address).await.unwrap();
        assert_eq!(public.get(&path).await.unwrap(), asked);
        assert_eq!(storage.put("/pub/other/a", "").await.unwrap_err().kind(), ErrorKind::MissingCapability);
        session.sign_out().await.unwrap();
    }
}

#[tokio::test]
async fn our_sdk_tells_a_missing_record_from_a_failed_lookup() {
    let (mut testnet, relay) = crate::network::testnet();
    let address = format!("pubky://{}/pub/a", Keypair::random().public_key().z32());
    let fault = async || our_client(&relay).resolve(&address).await.unwrap_err().kind();
    assert_eq!(fault().await, ErrorKind::NotFound);
    testnet.kill();
    assert_eq!(fault().await, ErrorKind::LookupFailed);
}
