//! Stopping in good order when told to: drafts are removed, and sessions are ended.

use std::io::IsTerminal;

use anyhow::{Result, anyhow};
use futures_util::future::select_all;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Does `work`, unless a signal to stop comes first.
///
/// From here on those signals no longer end the process by themselves, so nothing may block afterwards.
pub(crate) async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let hangup = (!ignores_hangup()).then(SignalKind::hangup);
    let kinds =
        [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::quit()].into_iter().chain(hangup);
    let mut signals: Vec<Signal> = kinds.map(signal).collect::<Result<_, _>>()?;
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
