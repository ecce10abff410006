use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use keystead_edge::{Rate, config, parse_duration, parse_size};

/// The relay's limits.
#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
#[non_exhaustive]
pub struct RelaySettings {
    /// Size of one relay message.
    #[arg(long, env = "KEYSTEAD_RELAY_MAX_MESSAGE", value_name = "SIZE", default_value = "16KiB")]
    #[arg(value_parser = parse_bytes)]
    pub relay_max_message: usize,

    /// Time that an inbox lives after a post.
    #[arg(long, env = "KEYSTEAD_RELAY_MESSAGE_LIFE", value_name = "TIME", default_value = "5m")]
    #[arg(value_parser = parse_duration)]
    pub relay_message_life: Duration,

    /// Time that a long poll under /inbox/ waits.
    #[arg(long, env = "KEYSTEAD_RELAY_POLL_TIMEOUT", value_name = "TIME", default_value = "25s")]
    #[arg(value_parser = parse_duration)]
    pub relay_poll_timeout: Duration,

    /// Time that a request under /link/ waits.
    #[arg(long, env = "KEYSTEAD_RELAY_LINK_TIMEOUT", value_name = "TIME", default_value = "10m")]
    #[arg(value_parser = parse_duration)]
    pub relay_link_timeout: Duration,

    /// Inboxes in all. A full relay refuses new messages and drops none.
    #[arg(long, env = "KEYSTEAD_RELAY_MAX_INBOXES", value_name = "COUNT", default_value = "100000")]
    #[arg(value_parser = count())]
    pub relay_max_inboxes: usize,

    /// Size of all messages together, with their ids and content types.
    #[arg(long, env = "KEYSTEAD_RELAY_MAX_BYTES", value_name = "SIZE", default_value = "128MiB")]
    #[arg(value_parser = parse_bytes)]
    pub relay_max_bytes: usize,

    /// Waiting relay requests in all.
    #[arg(long, env = "KEYSTEAD_RELAY_MAX_WAITERS", value_name = "COUNT", default_value = "12000")]
    #[arg(value_parser = count())]
    pub relay_max_waiters: usize,

    /// Requests waiting for one inbox's message, and as many again for its acknowledgement.
    #[arg(long, env = "KEYSTEAD_RELAY_MAX_WAITERS_PER_INBOX", value_name = "COUNT", default_value = "10")]
    #[arg(value_parser = count())]
    pub relay_max_waiters_per_inbox: usize,

    /// Relay posts from one address. Each 4 KiB begun counts as one post.
    #[arg(long, env = "KEYSTEAD_RELAY_POST_RATE", value_name = "RATE", default_value = "1200/1m")]
    pub relay_post_rate: Rate,
}

impl Default for RelaySettings {
    fn default() -> Self {
        config::defaults()
    }
}

fn parse_bytes(text: &str) -> Result<usize, String> {
    match usize::try_from(parse_size(text)?) {
        Ok(0) => Err("the size must be above zero".into()),
        size => size.map_err(|_| "the size is too large".into()),
    }
}

fn count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=100_000_000)
}
