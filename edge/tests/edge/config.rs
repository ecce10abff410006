use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use keystead_edge::{EdgeSettings, LogFormat, Rate, config, parse_duration, parse_size};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Debug, Parser)]
struct Options {
    #[arg(long, env = "KEYSTEAD_TEST_OPEN")]
    open: bool,
    #[command(flatten)]
    edge: EdgeSettings,
    #[command(subcommand)]
    order: Option<Order>,
}

#[derive(Debug, PartialEq, clap::Subcommand)]
enum Order {
    Wipe {
        #[arg(long, env = "KEYSTEAD_TEST_FOLDER")]
        folder: PathBuf,
        #[arg(long)]
        yes: bool,
    },
}

/// `FILE` in the flags stands for the file.
fn parse(file: impl AsRef<[u8]>, flags: &str) -> Result<Options, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("keystead.toml");
    std::fs::write(&path, file).unwrap();
    let flags = flags.split(' ').map(|flag| if flag == "FILE" { path.to_str().unwrap() } else { flag });
    config::try_parse_from(["test"].into_iter().chain(flags)).map_err(|error| error.to_string())
}

const SAMPLE: &str = "# café\nopen = true\nmax-connections = 1_000\nIdle_Timeout = ' 2 M '\n\
                      log-format = 'JSON'\ntrusted-proxies = ['::1', '10.0.0.0/8']\nfolder = 'C:\\é'\n";

#[test]
fn the_file_fills_in_what_flags_leave_out() {
    let options = parse(SAMPLE, "--config FILE --max-connections 5").unwrap();
    assert!(options.open);
    assert_eq!(options.edge.max_connections, 5);
    assert_eq!(options.edge.idle_timeout, Duration::from_secs(120));
    assert_eq!(options.edge.log_format, LogFormat::Json);
    assert_eq!(format!("{:?}", options.edge.trusted_proxies), "[::1/128, 10.0.0.0/8]");
}

#[test]
fn the_file_works_under_subcommands() {
    for flags in ["--config FILE wipe", "wipe --config FILE"] {
        let options = parse(SAMPLE, flags).unwrap();
        assert_eq!(options.order, Some(Order::Wipe { folder: "C:\\é".into(), yes: false }));
        assert_eq!(options.edge.max_connections, 1000);
    }
    assert!(parse("", "wipe --config FILE").unwrap_err().contains("--folder"));
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let read = |bytes: Vec<u8>| format!("{:?}", parse(bytes, "--config FILE wipe").unwrap());
    let clean = read(SAMPLE.into());
    assert_eq!(read(SAMPLE.replace(" = ", "\u{a0}=\u{a0}").replace('\n', "\u{a0}\r").into()), clean);
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}{}", SAMPLE.replace('\n', "\r\n"));
        assert_eq!(read(text.encode_utf16().flat_map(u16::to_le_bytes).collect()), clean);
        assert_eq!(read(text.encode_utf16().flat_map(u16::to_be_bytes).collect()), clean);
        assert_eq!(read(text.into()), clean);
    }
}

#[test]
fn a_fault_names_its_line() {
    for (line, message) in [
        (&b"max-conections = 5"[..], "unknown setting \"max-conections\""),
        (b"yes = true", "unknown setting \"yes\""),
        (b"[server]", "unknown setting \"server\""),
        (b"idle-timeout = 'soon'", "wrong value for idle-timeout: expected a whole number and a unit"),
        (b"max-connections = 0", "wrong value for max-connections"),
        (b"max-connections = [1]", "found array"),
        (b"log-format = 'xml'", "expected one of text, json"),
        (b"trusted-proxies = ['::1', 'proxy']", "expected an address or a network"),
        (b"OPEN = false", "open is set twice"),
        (b"folder = 'caf\xe9'", "save the file as UTF-8"),
        (b"folder = \"C:\\temp\"", "single quotes"),
        (b"idle-timeout = 5m", ""),
    ] {
        let error = parse([b"# first\r\nopen = true\r\n", line].concat(), "--config FILE").unwrap_err();
        assert!(error.contains("keystead.toml, line 3: ") && error.contains(message), "{error}");
    }
    assert!(parse("", "--config missing.toml").unwrap_err().contains("cannot read missing.toml"));
    assert!(parse(vec![b' '; 2 << 20], "--config FILE").unwrap_err().contains("too large"));
}

#[test]
fn the_template_shows_the_true_defaults() {
    let template = config::template::<Options>();
    assert!(template.contains("## Variable: KEYSTEAD_IDLE_TIMEOUT\n# idle-timeout = \"130s\"\n"));
    let set = template.lines().filter_map(|line| line.strip_prefix("# ")).filter(|line| line.contains(" = "));
    let set: Vec<_> = set.filter(|line| !line.ends_with("\"\"")).collect();
    assert_eq!(set.len(), 14);
    for file in [template.clone(), set.join("\n")] {
        let read = parse(file, "--config FILE").unwrap().edge;
        assert_eq!(format!("{read:?}"), format!("{:?}", EdgeSettings::default()));
    }
}

#[test]
fn units() {
    assert_eq!(parse_size(" 10 gib\r"), Ok(10 << 30));
    assert_eq!(parse_size("5MB"), Ok(5_000_000));
    assert_eq!(parse_duration("90"), Ok(Duration::from_secs(90)));
    assert_eq!("10MiB/s".parse(), Ok(Rate::new(10 << 20, Duration::from_secs(1))));
    for bad in ["", "-1", "1.5GiB", "10G", "1,000", "99999999999TiB"] {
        assert!(parse_size(bad).is_err(), "{bad}");
    }
    for bad in ["0s", "5 months", "1h30m", "18446744073709551615w"] {
        assert!(parse_duration(bad).is_err(), "{bad}");
    }
    for bad in ["5", "0/s", "5/", "5/0s"] {
        assert!(bad.parse::<Rate>().is_err(), "{bad}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_size_is_exact_or_refused(number: u64, shift in 0..64u32) {
        let number = number >> shift;
        prop_assert_eq!(parse_size(&format!("{number} MiB")).ok(), number.checked_mul(1 << 20));
    }

    #[test]
    fn a_damaged_file_is_read_or_refused_by_line(at in 0..SAMPLE.len(), junk: [u8; 2]) {
        let mut file = SAMPLE.as_bytes().to_vec();
        file.splice(at..=at, junk);
        if let Err(error) = parse(file, "--config FILE") {
            prop_assert!(error.contains(", line "), "{}", error);
        }
    }
}
