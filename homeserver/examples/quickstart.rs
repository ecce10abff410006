//! The whole story in one terminal: a homeserver, a user and two apps, over real loopback sockets.
//!
//!     cargo run --release --example quickstart

use anyhow::{Context, Result, bail};
use keystead_homeserver::{Config, Homeserver};
use keystead_sdk::{Capabilities, Client, ErrorKind, SecretKey, Session, signer::Authenticator};

#[tokio::main]
async fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let mut config = Config::new(folder.path());
    config.listen = "127.0.0.1:0".parse()?;
    let server = Homeserver::start(config).await?;
    let relay = format!("{}/inbox", server.url());
    println!("1. A homeserver and its relay are up at {}", server.url());

    let client = Client::new();
    let mut user = Authenticator::new(&client, SecretKey::generate());
    user.sign_up(client.homeserver(server.url()).await?, Some(server.create_invite().await?)).await?;
    println!("\n2. The user makes a key and signs up with an invite\n   {}", user.user());

    println!("\n3. Two apps each show a QR, and the user approves both");
    let notes = sign_in(&client, &relay, &user, "notes.example", "/pub/notes/:rw").await?;
    let photos = sign_in(&client, &relay, &user, "photos.example", "/pub/photos/:rw").await?;

    println!("\n4. Each writes in its own folder, and anyone can read what is public");
    let public = client.public_storage(server.url(), user.user())?;
    for (app, path, text) in
        [(&notes, "/pub/notes/hello.txt", "Hello!"), (&photos, "/pub/photos/cat.txt", "=^.^=")]
    {
        app.storage().put(path, text).await?;
        println!("   {path} holds {:?}", String::from_utf8_lossy(&public.get(path).await?));
    }

    println!("\n5. Each is refused in the other's folder");
    expect_refusal(&notes, "/pub/photos/cat.txt", ErrorKind::MissingCapability).await?;
    expect_refusal(&photos, "/pub/notes/hello.txt", ErrorKind::MissingCapability).await?;

    println!("\n6. The user has the notes app revoked. It stops at once, and the other goes on");
    let manager = user.manage(Capabilities::default()).await?;
    manager.revoke(notes.grant_id().context("a Keystead session has a grant")?).await?;
    expect_refusal(&notes, "/pub/notes/hello.txt", ErrorKind::SignedOut).await?;
    photos.storage().put("/pub/photos/dog.txt", "woof").await?;
    println!("   /pub/photos/dog.txt is written");

    server.stop().await;
    println!("\nDone. `cargo run --release` starts a homeserver that stays.");
    Ok(())
}

/// Plays both screens. The link is all that passes between them directly.
async fn sign_in(
    client: &Client,
    relay: &str,
    user: &Authenticator,
    app: &str,
    wants: &str,
) -> Result<Session> {
    let sign_in = client.sign_in(relay, app, wants).start()?;
    println!("\n{}\n{}\n", sign_in.qr(), sign_in.link());

    let review = user.review(sign_in.link()).await?;
    println!("   authenticator: {app} asks for {}. Approved.", review.terms().capabilities);
    review.approve().await?;

    let session = sign_in.wait().await?;
    println!("   {app}: signed in with {}", session.capabilities());
    Ok(session)
}

async fn expect_refusal(app: &Session, path: &str, kind: ErrorKind) -> Result<()> {
    match app.storage().put(path, "mine now").await {
        Err(error) if error.kind() == kind => println!("   refused: {error}"),
        other => bail!("writing {path} should be refused as {kind:?}, but gave {other:?}"),
    }
    Ok(())
}
