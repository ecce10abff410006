//! A small app: it signs a user in, writes a note and reads it back.
//!
//!     cargo run --example notes -- --relay http://127.0.0.1:6286/inbox

use std::process::ExitCode;

use keystead_sdk::{Client, ErrorKind, SignInState};

const USAGE: &str = "usage: notes --relay INBOX_URL";
const NOTE: &str = "/pub/notes/hello.txt";

#[tokio::main]
async fn main() -> ExitCode {
    let arguments: Vec<String> =
        std::env::args_os().skip(1).map(|word| word.to_string_lossy().into()).collect();
    let relay = match arguments.iter().map(String::as_str).collect::<Vec<&str>>()[..] {
        ["--relay", relay] => relay,
        [flag] if flag.starts_with("--relay=") => &flag["--relay=".len()..],
        ["--help" | "-h"] => {
            println!("{USAGE}");
            return ExitCode::SUCCESS;
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    match run(relay).await {
        Ok(()) => return ExitCode::SUCCESS,
        Err(error) if error.kind() == ErrorKind::Denied => {
            eprintln!("The request was denied. Nothing was written.")
        }
        Err(error) => eprintln!("error: {error}"),
    }
    ExitCode::FAILURE
}

async fn run(relay: &str) -> keystead_sdk::Result<()> {
    let sign_in = Client::new().sign_in(relay, "notes.example", "/pub/notes/:rw").start()?;
    println!("{}\n\n{}\n", sign_in.qr(), sign_in.link());
    println!("Scan the code, or run `keystead approve` and paste the link.");
    println!("Request code: {}", sign_in.request_code().unwrap_or_default());

    let mut states = sign_in.states();
    loop {
        tokio::select! {
            state = states.next() => match state {
                Some(SignInState::Scanned) => println!("Scanned. Waiting for your answer."),
                Some(_) => {}
                None => break,
            },
            _ = tokio::signal::ctrl_c() => sign_in.cancel().await,
        }
    }
    let session = sign_in.wait().await?;
    println!("Signed in as {}", session.user());

    let storage = session.storage();
    storage.put(NOTE, "Hello from Keystead!").await?;
    println!("Wrote {}", storage.url(NOTE)?);
    let note = storage.get(NOTE).await?;
    println!("Read back: {:?}", String::from_utf8_lossy(&note));
    Ok(())
}
