//! Stopping in good order when told to: drafts are removed, and sessions are ended.

use std::io::IsTerminal;

use anyhow::{Result, anyhow};
use futures_util::future::select_all;
use rustix::process::Signal as Kind;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Does `work`, unless a signal to stop comes first.
///
/// From here on those signals no longer end the process by themselves, so nothing may block afterwards.
pub(crate) async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let kinds =
        [Kind::INT, Kind::TERM, Kind::QUIT, Kind::USR1, Kind::USR2, Kind::ALARM, Kind::XCPU, Kind::XFSZ];
    let kinds = kinds.into_iter().chain((!ignores_hangup()).then_some(Kind::HUP));
    let mut signals: Vec<Signal> =
        kinds.map(|kind| signal(SignalKind::from_raw(kind.as_raw()))).collect::<Result<_, _>>()?;
    tokio::select! {
        biased;
        _ = select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv()))) => Err(anyhow!("interrupted")),
        result = work => result,
    }
}

/// As under `nohup`, which catching that signal would undo. Where the system does not tell, a terminal does.
fn ignores_hangup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.map_or_else(|| !std::io::stderr().is_terminal(), |mask| mask & 1 == 1)
}
