//! Sign-in only: shows a QR code and prints who answered it.
//!
//!     cargo run --example whoami -- http://127.0.0.1:6286/inbox

use keystead_sdk::Client;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let relay = std::env::args().nth(1).ok_or("usage: whoami INBOX_URL")?;
    let question = Client::new().identify(relay, "forum.example").start()?;
    println!("{}\n\n{}\n\nRequest code: {}", question.qr(), question.link(), question.request_code());

    let identity = question.wait().await?;
    println!("You are {}", identity.user());
    Ok(())
}
