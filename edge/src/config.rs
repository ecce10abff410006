//! Settings from flags, `KEYSTEAD_*` variables and a TOML file, in that order of precedence.
//!
//! The clap definitions are the only list of settings. The file's keys are the names of the top-level
//! flags, and of those flags of subcommands that have a variable.

use std::error::Error as _;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::error::{Error, ErrorKind};
use clap::{Arg, ArgAction, Args, Command, Parser};
use toml::de::{DeTable, DeValue};

use crate::files;

/// Parses the process's arguments, adding a `--config FILE` flag. Exits with a message on a fault.
pub fn parse<P: Parser>() -> P {
    try_parse_from(std::env::args_os()).unwrap_or_else(|error| error.exit())
}

/// Like [`parse`], for given arguments, and returning the fault.
///
/// It is meant for the start of a process: the file's values are never freed.
pub fn try_parse_from<P: Parser>(args: impl IntoIterator<Item = impl Into<OsString>>) -> Result<P, Error> {
    let args: Vec<OsString> = args.into_iter().map(Into::into).collect();
    let mut command = P::command().arg(
        Arg::new("config")
            .long("config")
            .env("KEYSTEAD_CONFIG")
            .value_name("FILE")
            .value_parser(clap::value_parser!(PathBuf))
            .global(true)
            .help("TOML file of settings, named as the flags are. Flags and variables override it"),
    );
    // Errors wait for the second pass: the file may hold a required setting.
    let first = command.clone().ignore_errors(true).try_get_matches_from(&args)?;
    if let Some(path) = first.get_one::<PathBuf>("config") {
        let entries =
            load(path, &command).map_err(|fault| Error::raw(ErrorKind::InvalidValue, fault + "\n"))?;
        command = with_defaults(command, &entries, true);
    }
    P::from_arg_matches(&command.try_get_matches_from(args)?)
}

/// The defaults that a settings struct declares to clap, whatever the environment holds.
///
/// # Panics
///
/// If a setting is required, or its default does not parse.
pub fn defaults<A: Args>() -> A {
    let command = A::augment_args(Command::new("defaults")).mut_args(|arg| arg.env(None));
    let parsed = command.try_get_matches_from(["defaults"]).and_then(|matches| A::from_arg_matches(&matches));
    parsed.expect("every setting is optional or has a valid default")
}

/// A settings file that explains each setting and shows its default, all commented out.
pub fn template<P: Parser>() -> String {
    let command = P::command();
    let mut text = format!(
        "# Settings for `{} --config FILE`. Flags and KEYSTEAD_* variables override them.\n",
        command.get_name()
    );
    for (name, arg) in settings(&command).into_iter().filter(|(_, arg)| !arg.is_hide_set()) {
        // A flag without a variable is an order, like --print-config, rather than a setting.
        let Some(variable) = arg.get_env() else { continue };
        text.push('\n');
        for line in arg.get_help().map(ToString::to_string).unwrap_or_default().lines() {
            text += &format!("## {line}\n");
        }
        let choices: Vec<String> =
            arg.get_possible_values().iter().map(|v| v.get_name().to_owned()).collect();
        if !choices.is_empty() {
            text += &format!("## One of: {}\n", choices.join(", "));
        }
        let mut values = arg.get_default_values().iter().map(|value| {
            let value = value.to_string_lossy();
            value.parse().map_or_else(|_| toml::Value::from(&*value), toml::Value::Integer)
        });
        let value = match arg.get_action() {
            ArgAction::SetTrue => false.into(),
            ArgAction::Append => toml::Value::Array(values.collect()),
            _ => values.next().unwrap_or_else(|| "".into()),
        };
        text += &format!("## Variable: {}\n# {name} = {value}\n", variable.display());
    }
    text
}

/// A setting's name and its checked values.
type Entry = (String, Vec<&'static str>);

fn setting_name(arg: &Arg, top: bool) -> Option<&str> {
    arg.get_long().filter(|name| *name != "config" && (top || arg.get_env().is_some()))
}

fn settings(command: &Command) -> Vec<(&str, &Arg)> {
    let mut found: Vec<(&str, &Arg)> = Vec::new();
    let mut commands = vec![(command, true)];
    while let Some((command, top)) = commands.pop() {
        for arg in command.get_arguments() {
            if let Some(name) = setting_name(arg, top)
                && found.iter().all(|(known, _)| *known != name)
            {
                found.push((name, arg));
            }
        }
        commands.extend(command.get_subcommands().map(|subcommand| (subcommand, false)));
    }
    found
}

/// Makes the file's values the defaults, which clap ranks below flags and variables.
fn with_defaults(command: Command, entries: &[Entry], top: bool) -> Command {
    command
        .mut_args(|arg| match entries.iter().find(|(name, _)| setting_name(&arg, top) == Some(name)) {
            Some((_, values)) => arg.required(false).default_values(values.iter().copied()),
            None => arg,
        })
        .mut_subcommands(|subcommand| with_defaults(subcommand, entries, false))
}

fn load(path: &Path, command: &Command) -> Result<Vec<Entry>, String> {
    let bytes = files::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let text = decode(&bytes);
    entries(&text, command).map_err(|(offset, fault)| {
        let line = 1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        format!("{}, line {line}: {fault}", path.display())
    })
}

/// Reads a file that people edit: UTF-8 or UTF-16, with any line ends. What is neither becomes U+FFFD.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks::<2>();
        let units: Vec<u16> = pairs.iter().copied().map(unit).chain(odd.first().map(|_| 0xfffd)).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.trim_start_matches('\u{feff}').replace("\r\n", "\n").split(['\r', '\n']).map(plain_blanks).collect()
}

/// Text pasted from a web page brings no-break spaces. Those inside quotes are left alone.
fn plain_blanks(line: &str) -> String {
    let (start, rest) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
    format!("{}{}\n", start.replace(char::is_whitespace, " "), rest.trim_end())
}

/// Checks every line, used or overridden. A fault comes with its offset in the text.
pub(crate) fn entries(text: &str, command: &Command) -> Result<Vec<Entry>, (usize, String)> {
    let table = DeTable::parse(text)
        .map_err(|error| (error.span().map_or(0, |span| span.start), error.message().to_owned()))?;
    let mut lines: Vec<_> = table.get_ref().iter().collect();
    lines.sort_by_key(|(key, _)| key.span().start);
    let settings = settings(command);
    let mut entries: Vec<Entry> = Vec::new();
    for (key, value) in lines {
        let at = key.span().start;
        let name = key.get_ref().to_ascii_lowercase().replace('_', "-");
        let Some((_, arg)) = settings.iter().find(|(known, _)| *known == name) else {
            return Err((at, format!("unknown setting {:?}; --help lists the settings", key.get_ref())));
        };
        if entries.iter().any(|(seen, _)| *seen == name) {
            return Err((at, format!("{name} is set twice")));
        }
        let items = match value.get_ref() {
            DeValue::Array(items) if matches!(arg.get_action(), ArgAction::Append) => items.iter().collect(),
            _ => vec![value],
        };
        let values = items.into_iter().map(|item| {
            checked(arg, item.get_ref())
                .map_err(|why| (item.span().start, format!("wrong value for {name}: {why}")))
        });
        let values = values.collect::<Result<_, _>>()?;
        entries.push((name, values));
    }
    Ok(entries)
}

/// Runs a value through its flag's own parser. The fault leaves the value out, as it may be a secret.
fn checked(arg: &Arg, value: &DeValue<'_>) -> Result<&'static str, String> {
    let text = match value {
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
            .map_err(|error| error.to_string())?
            .to_string(),
        other => {
            return Err(format!("expected text, a whole number, true or false; found {}", other.type_str()));
        }
    };
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err("it is not UTF-8 or UTF-16; save the file as UTF-8".into());
    }
    if text.contains(['\t', '\n', '\r', '\x08', '\x0c', '\0']) {
        return Err("it holds a control character; put a path with backslashes in 'single quotes'".into());
    }
    let probe = Arg::new("value")
        .long("value")
        .value_parser(arg.get_value_parser().clone())
        .value_delimiter(arg.get_value_delimiter())
        .ignore_case(arg.is_ignore_case_set());
    let Err(error) =
        Command::new("probe").arg(probe).try_get_matches_from(["probe", &format!("--value={text}")])
    else {
        // clap keeps defaults as static strings.
        return Ok(text.leak());
    };
    let choices = arg.get_value_parser().possible_values().into_iter().flatten();
    let choices: Vec<String> = choices.map(|choice| choice.get_name().to_owned()).collect();
    Err(match error.source() {
        Some(cause) => cause.to_string(),
        None if choices.is_empty() => error.kind().to_string(),
        None => format!("expected one of {}", choices.join(", ")),
    })
}
