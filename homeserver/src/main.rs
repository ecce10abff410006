//! The `keystead-homeserver` binary.

fn main() -> std::process::ExitCode {
    keystead_homeserver::main()
}
