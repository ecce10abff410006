//! The `pubky` crate, unchanged, against our homeserver and relay. It connects over Pubky TLS.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt};
use keystead_protocol::{Secret, api::SignupPolicy, pubky as ours};
use pubky::{
    AuthFlowKind, ClientId, Event, GrantManager, Keypair, PubkyResource, PubkySession, recovery_file,
};

use crate::network::{Flow, Network, refusal};

fn paths(resources: Vec<PubkyResource>) -> Vec<String> {
    resources.iter().map(|resource| resource.path.as_str().to_owned()).collect()
}

fn line(event: &Event) -> String {
    format!("{} {}", event.event_type.as_str(), event.resource.path.as_str())
}

async fn write(session: &PubkySession, paths: &[&str]) {
    for path in paths {
        session.storage().put(*path, path.to_string()).await.unwrap();
    }
}

#[tokio::test]
async fn both_kinds_of_sign_up_spend_one_code() {
    let net = Network::start_with(|config| config.signup = SignupPolicy::Invite).await;
    let [first, second] = [(); 2].map(|()| net.pubky.signer(Keypair::random()));
    assert_eq!(refusal(first.signup(&net.key, None).await), 400);
    assert_eq!(refusal(first.signup(&net.key, Some("0000-0000-0000")).await), 401);

    let code = net.invite().await;
    first.signup(&net.key, Some(&code)).await.unwrap();
    assert_eq!(net.pubky.get_homeserver_of(&first.public_key()).await.unwrap(), Some(net.key.clone()));
    assert_eq!(refusal(second.signup_cookie(&net.key, Some(&code)).await), 401);

    let code = net.invite().await;
    assert_eq!(refusal(first.signup(&net.key, Some(&code)).await), 409);
    write(&second.signup_cookie(&net.key, Some(&code)).await.unwrap(), &["/pub/a"]).await;
}

#[tokio::test]
async fn every_auth_flow_gives_a_session_held_to_its_folder() {
    let net = Network::start().await;
    let signer = net.signer().await;
    for relay in ["inbox", "link"] {
        for flow in Flow::ALL {
            let (link, session) = net.their_app(flow, relay, AuthFlowKind::signin());
            let (approved, session) = tokio::join!(signer.approve_auth(&link), session);
            approved.unwrap();
            crate::network::assert_held_to_notes(&session).await;
        }
    }
}

#[tokio::test]
async fn files_are_written_read_described_and_deleted() {
    let net = Network::start().await;
    let signer = net.signer().await;
    let large: Vec<u8> = (0..3_000_000_u32).map(|i| (i % 251) as u8).collect();
    for session in net.both_sessions(&signer).await {
        let (storage, public) = (session.storage(), net.pubky.public_storage());
        let address = format!("pubky://{}/pub/a/b.bin", signer.public_key().z32());
        assert_eq!(storage.put("/pub/a/b.bin", large.clone()).await.unwrap().status(), 201);
        assert!(public.get(&address).await.unwrap().bytes().await.unwrap() == large);
        let stats = public.stats(&address).await.unwrap().unwrap();
        assert_eq!(stats.content_length, Some(3_000_000));
        assert_eq!(stats.etag.unwrap(), keystead_protocol::Digest::of(&large).etag().trim_matches('"'));
        assert_eq!(refusal(storage.put("/pub/a/b.bin/c", "").await), 409);
        assert_eq!(refusal(storage.put("/elsewhere/a", "").await), 403);
        storage.delete("/pub/a/b.bin").await.unwrap();
        assert!(!public.exists(&address).await.unwrap());
        assert_eq!(refusal(storage.delete("/pub/a/b.bin").await), 404);
    }
}

#[tokio::test]
async fn listings_are_paged_reversed_and_folded() {
    let net = Network::start().await;
    let [session, _] = net.both_sessions(&net.signer().await).await;
    write(&session, &["/pub/l_/a", "/pub/l_/b/1", "/pub/l_/b/2", "/pub/l_/c", "/pub/lx/other"]).await;
    let storage = session.storage();
    let list = || storage.list("/pub/l_/").unwrap();
    let first = list().limit(2).send().await.unwrap();
    let rest = list().cursor(&first[1].to_pubky_url()).send().await.unwrap();
    assert_eq!(paths(first), ["/pub/l_/a", "/pub/l_/b/1"]);
    assert_eq!(paths(rest), ["/pub/l_/b/2", "/pub/l_/c"]);
    let folded = list().shallow(true).reverse(true).send().await.unwrap();
    assert_eq!(paths(folded), ["/pub/l_/c", "/pub/l_/b/", "/pub/l_/a"]);
    assert_eq!(refusal(storage.list("/pub/none/").unwrap().send().await), 404);
}

#[tokio::test]
async fn private_data_needs_the_owners_session() {
    let net = Network::start().await;
    let signer = net.signer().await;
    for session in net.both_sessions(&signer).await {
        write(&session, &["/priv/diary"]).await;
        assert_eq!(session.storage().get("/priv/diary").await.unwrap().text().await.unwrap(), "/priv/diary");
        assert_eq!(paths(session.storage().list("/priv/").unwrap().send().await.unwrap()), ["/priv/diary"]);
    }
    let address = format!("pubky://{}/priv/diary", signer.public_key().z32());
    assert_eq!(refusal(net.pubky.public_storage().get(&address).await), 401);
}

#[tokio::test]
async fn a_lock_keeps_other_writers_out() {
    let net = Network::start().await;
    let [holder, other] = net.both_sessions(&net.signer().await).await.map(|session| session.storage());
    let mut lock = holder.lock("/pub/a", Duration::from_secs(600)).await.unwrap();
    assert_eq!(lock.timeout(), Duration::from_secs(60));
    assert_eq!(refusal(other.lock("/pub/a", Duration::from_secs(5)).await), 423);
    assert_eq!(refusal(other.put("/pub/a", "theirs").await), 423);
    holder.put_locked(&lock, "ours").await.unwrap();
    holder.refresh_lock(&mut lock, Duration::from_secs(59)).await.unwrap();
    assert_eq!(lock.timeout(), Duration::from_secs(59));
    holder.delete_locked(&lock).await.unwrap();
    holder.unlock(&lock).await.unwrap();
    assert_eq!(refusal(holder.unlock(&lock).await), 409);
    assert_eq!(refusal(holder.put_locked(&lock, "late").await), 412);
    assert_eq!(refusal(holder.refresh_lock(&mut lock, Duration::from_secs(5)).await), 412);
    other.put("/pub/a", "theirs").await.unwrap();
}

#[tokio::test]
async fn event_streams_merge_users_in_order_and_go_live() {
    let net = Network::start().await;
    let [ann, _] = net.both_sessions(&net.signer().await).await;
    let [bob, _] = net.both_sessions(&net.signer().await).await;
    write(&ann, &["/pub/1", "/priv/hidden"]).await;
    write(&bob, &["/pub/2"]).await;
    ann.storage().delete("/pub/1").await.unwrap();

    let (ann_key, bob_key) = (ann.public_key(), bob.public_key());
    let both = |after| {
        net.pubky.event_stream_for(&net.key).add_users([(&ann_key, after), (&bob_key, None)]).unwrap()
    };
    let history: Vec<Event> = both(None).subscribe().await.unwrap().try_collect().await.unwrap();
    assert_eq!(history.iter().map(line).collect::<Vec<_>>(), ["PUT /pub/1", "PUT /pub/2", "DEL /pub/1"]);
    assert_eq!(
        history[0].event_type.content_hash().unwrap().as_bytes(),
        keystead_protocol::Digest::of(b"/pub/1").as_bytes()
    );
    let newest: Vec<Event> =
        both(None).reverse().limit(2).subscribe().await.unwrap().try_collect().await.unwrap();
    assert_eq!(newest.iter().map(line).collect::<Vec<_>>(), ["DEL /pub/1", "PUT /pub/2"]);

    let mut live = both(Some(history[2].cursor)).live().subscribe().await.unwrap();
    assert_eq!(line(&live.next().await.unwrap().unwrap()), "PUT /pub/2");
    write(&ann, &["/priv/hidden", "/pub/3"]).await;
    assert_eq!(line(&live.next().await.unwrap().unwrap()), "PUT /pub/3");
}

#[tokio::test]
async fn a_private_event_stream_ends_with_its_session() {
    let net = Network::start().await;
    for session in net.both_sessions(&net.signer().await).await {
        let folder = format!("/priv/{}/", session.as_grant().is_some());
        let private = || net.pubky.event_stream_for_user(&session.public_key(), None).path(&folder).live();
        assert_eq!(refusal(private().subscribe().await), 401);
        let mut live = private().session(&session).subscribe().await.unwrap();
        write(&session, &[&format!("{folder}a")]).await;
        assert_eq!(line(&live.next().await.unwrap().unwrap()), format!("PUT {folder}a"));
        session.signout().await.unwrap();
        assert!(live.next().await.is_none());
    }
}

#[tokio::test]
async fn a_root_session_lists_and_revokes_grants() {
    let net = Network::start().await;
    let signer = net.signer().await;
    for root in net.both_sessions(&signer).await {
        let (link, app) = net.their_app(Flow::Grant, "inbox", AuthFlowKind::signin());
        signer.approve_auth(&link).await.unwrap();
        let app = app.await;
        let id = app.as_grant().unwrap().grant_id().await;
        let listed = GrantManager::new(&root).list().await.unwrap();
        let row = listed.iter().find(|row| row.grant_id == id).unwrap();
        assert_eq!((&*row.client_id, &*row.capabilities), ("notes.example", "/pub/notes/:rw"));
        assert_eq!(refusal(GrantManager::new(&app).list().await), 403);

        GrantManager::new(&root).revoke(&id).await.unwrap();
        assert!(app.revalidate().await.unwrap().is_none());
        assert!(app.as_grant().unwrap().force_refresh().await.is_err());
        assert!(GrantManager::new(&root).list().await.unwrap().iter().all(|row| row.grant_id != id));
    }
}

#[tokio::test]
async fn saved_sessions_are_restored_until_they_sign_out() {
    let net = Network::start().await;
    let signer = net.signer().await;
    let grant = signer.signin_blocking(ClientId::new("app").unwrap()).await.unwrap();
    let cookie = signer.signin_cookie_blocking().await.unwrap();
    for saved in
        [grant.as_grant().unwrap().export_local_secret().await, cookie.as_cookie().unwrap().export_secret()]
    {
        let saved = saved.unwrap();
        let restored = net.pubky.restore_session(&saved).await.unwrap();
        write(&restored, &["/pub/a"]).await;
        restored.signout().await.unwrap();
        assert!(net.pubky.restore_session(&saved).await.is_err());
    }
}

#[test]
fn recovery_files_are_read_in_both_directions() {
    let seed = Secret::generate();
    let theirs = recovery_file::create_recovery_file(&Keypair::from_secret(seed.expose()), "päss");
    assert_eq!(ours::open_recovery_file(&theirs, "päss").unwrap(), seed);
    let file = ours::seal_recovery_file(&seed, "päss").unwrap();
    assert_eq!(&recovery_file::decrypt_recovery_file(&file, "päss").unwrap().secret(), seed.expose());
}
