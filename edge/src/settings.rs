use std::net::IpAddr;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use ipnet::IpNet;
use tracing::level_filters::LevelFilter;

use crate::{Rate, config, parse_duration, parse_size};

/// The limits and log settings that both servers share.
#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
#[non_exhaustive]
pub struct EdgeSettings {
    /// Whether to limit what one address or user may do.
    #[arg(long, env = "KEYSTEAD_RATE_LIMITS", value_name = "on|off", default_value = "on")]
    #[arg(value_parser = parse_switch)]
    pub rate_limits: Switch,

    /// Requests from one address (for IPv6, one /64). The whole amount may come in a burst.
    #[arg(long, env = "KEYSTEAD_ADDRESS_RATE", value_name = "RATE", default_value = "20000/1m")]
    pub address_rate: Rate,

    /// Addresses or networks of reverse proxies, whose X-Forwarded-For is believed.
    #[arg(long, env = "KEYSTEAD_TRUSTED_PROXIES", value_name = "NETWORKS", value_delimiter = ',')]
    #[arg(alias = "trusted-proxy", value_parser = parse_network)]
    pub trusted_proxies: Vec<IpNet>,

    /// Open connections in all. Here and in the next, each further HTTP/2 stream counts as one.
    #[arg(long, env = "KEYSTEAD_MAX_CONNECTIONS", value_name = "COUNT", default_value = "16384")]
    #[arg(value_parser = count())]
    pub max_connections: usize,

    /// Open connections from one address or, through a trusted proxy, its open requests.
    #[arg(long, env = "KEYSTEAD_MAX_CONNECTIONS_PER_ADDRESS", value_name = "COUNT", default_value = "1024")]
    #[arg(value_parser = count())]
    pub max_connections_per_address: usize,

    /// Size of a request's first line and headers together.
    #[arg(long, env = "KEYSTEAD_MAX_HEADER_SIZE", value_name = "SIZE", default_value = "32KiB")]
    #[arg(value_parser = parse_header_size)]
    pub max_header_size: usize,

    /// Memory for fast HTTP/2 uploads. Each 16MiB lets one connection have 8MiB of an upload under way, not 1MiB.
    #[arg(long, env = "KEYSTEAD_UPLOAD_BUFFER", value_name = "SIZE", default_value = "256MiB")]
    #[arg(value_parser = parse_size)]
    pub upload_buffer: u64,

    /// Time to send a request's headers, with any TLS handshake.
    #[arg(long, env = "KEYSTEAD_HEADER_TIMEOUT", value_name = "TIME", default_value = "15s")]
    #[arg(value_parser = parse_duration)]
    pub header_timeout: Duration,

    /// Time that a connection may stay open between requests.
    #[arg(long, env = "KEYSTEAD_IDLE_TIMEOUT", value_name = "TIME", default_value = "130s")]
    #[arg(value_parser = parse_duration)]
    pub idle_timeout: Duration,

    /// Time that a client may take to send the next KiB of a body, or to take more of a reply.
    #[arg(long, env = "KEYSTEAD_STALL_TIMEOUT", value_name = "TIME", default_value = "60s")]
    #[arg(value_parser = parse_duration)]
    pub stall_timeout: Duration,

    /// Time that open requests get to finish when the server stops.
    #[arg(long, env = "KEYSTEAD_SHUTDOWN_TIMEOUT", value_name = "TIME", default_value = "5s")]
    #[arg(value_parser = parse_duration)]
    pub shutdown_timeout: Duration,

    /// How much to log: off, error, warn, info, or debug for a line on each request.
    #[arg(long, env = "KEYSTEAD_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    pub log_level: LevelFilter,

    /// How to write log lines.
    #[arg(long, env = "KEYSTEAD_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    #[arg(ignore_case = true)]
    pub log_format: LogFormat,
}

impl Default for EdgeSettings {
    fn default() -> Self {
        config::defaults()
    }
}

/// How log lines are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum LogFormat {
    /// For people.
    Text,
    /// One JSON object on each line.
    Json,
}

/// A setting that is on or off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    /// Written `on` or `true`.
    On,
    /// Written `off` or `false`.
    Off,
}

impl Switch {
    /// Whether it is on.
    pub fn is_on(self) -> bool {
        self == Self::On
    }
}

fn parse_switch(text: &str) -> Result<Switch, &'static str> {
    match text.trim().to_ascii_lowercase().as_str() {
        "on" | "true" => Ok(Switch::On),
        "off" | "false" => Ok(Switch::Off),
        _ => Err("expected on or off"),
    }
}

fn parse_network(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(|ip| ip.to_canonical().into()));
    network.map_err(|_| "expected an address or a network, such as 127.0.0.1 or 10.0.0.0/8")
}

fn parse_header_size(text: &str) -> Result<usize, String> {
    match parse_size(text)? {
        size @ 1024..=262_144 => Ok(size as usize),
        _ => Err("expected a size from 1KiB to 256KiB".into()),
    }
}

fn count() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=100_000_000)
}
