//! A service that takes JWTs, and an app that signs a user in and calls it.
//!
//!     cargo run --example service --features keystead-sdk/axum -- http://127.0.0.1:6286

use axum::{Router, routing::get};
use keystead_sdk::{Client, service::Caller};
use tokio::net::TcpListener;

const SERVICE: &str = "search.example";

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let homeserver = std::env::args().nth(1).ok_or("usage: service HOMESERVER_URL")?;
    let homeserver = homeserver.trim_end_matches('/');
    let client = Client::new();

    // The service.
    let verifier = client.verifier(SERVICE).trust(homeserver).build()?;
    let router = Router::new().route("/search", get(search)).with_state(verifier);
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/search", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, router).into_future());

    // The app.
    let sign_in =
        client.sign_in(format!("{homeserver}/inbox"), "notes.example", "").service(SERVICE).start()?;
    println!("{}\n\n{}\n", sign_in.qr(), sign_in.link());
    let session = sign_in.wait().await?;
    let jwt = session.service_token(SERVICE).method("GET /search").await?;
    let http = reqwest::Client::builder().no_proxy().build()?;
    println!("{}", http.get(url).bearer_auth(jwt.token.expose()).send().await?.text().await?);
    Ok(())
}

async fn search(caller: Caller) -> String {
    format!("Results for {}, who asked through {}", caller.user(), caller.app())
}
