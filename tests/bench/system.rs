//! What the operating system knows of the machine and of a server.

use std::{env, fs, net::TcpListener, path::Path, process::Command, thread, time::Duration};

use anyhow::{Context, Result, ensure};

pub(crate) const MIB: f64 = 1024.0 * 1024.0;

/// The unit of the times in `/proc`.
const TICKS_PER_SECOND: f64 = 100.0;

/// Checks that figures from this machine would mean something, and describes it.
pub(crate) fn prepare() -> Result<String> {
    ensure!(!cfg!(debug_assertions), "run it with --release");
    for tool in ["wrk", "curl"] {
        Command::new(tool).arg("--version").output().with_context(|| format!("install {tool}"))?;
    }
    ensure!(rlimit::increase_nofile_limit(u64::MAX)? >= 12_000, "raise `ulimit -n` to 12000");
    let file_system = output(Command::new("findmnt").args(["-fno", "FSTYPE", "-T"]).arg(env::temp_dir()))?;
    ensure!(file_system != "tmpfs", "syncs cost nothing on tmpfs: set TMPDIR to a folder on a disk");
    Ok(format!(
        "{} cores ({}), {:.0} GiB, {file_system}, Linux {}",
        thread::available_parallelism()?,
        field("/proc/cpuinfo", "model name").unwrap_or_else(|_| env::consts::ARCH.to_owned()),
        bytes("/proc/meminfo", "MemTotal")? / MIB / 1024.0,
        fs::read_to_string("/proc/sys/kernel/osrelease")?.split(['-', '\n']).next().unwrap_or_default(),
    ))
}

/// Runs `command` to its successful end, and gives what it printed.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let name = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {name}"))?;
    ensure!(output.status.success(), "{name} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

/// For programs that cannot choose a port and say which.
pub(crate) fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// The bytes that a folder takes on disk.
pub(crate) fn disk_use(folder: &Path) -> Result<f64> {
    let line = output(Command::new("du").args(["-s", "-B1"]).arg(folder))?;
    Ok(line.split('\t').next().unwrap_or_default().parse()?)
}

/// A running process.
#[derive(Clone, Copy)]
pub(crate) struct Pid(pub(crate) u32);

impl Pid {
    /// Resident bytes.
    pub(crate) fn memory(self) -> Result<f64> {
        bytes(&format!("/proc/{}/status", self.0), "VmRSS")
    }

    /// The most resident bytes since [`Self::reset_peak`].
    pub(crate) fn peak_memory(self) -> Result<f64> {
        bytes(&format!("/proc/{}/status", self.0), "VmHWM")
    }

    pub(crate) fn reset_peak(self) -> Result<()> {
        Ok(fs::write(format!("/proc/{}/clear_refs", self.0), "5")?)
    }

    /// Seconds of user and system time, of all its threads and of the children that it has waited for.
    pub(crate) fn cpu_time(self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0))?;
        let after_name = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        Ok(after_name.skip(11).take(4).map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
    }

    /// The same, with its running children.
    pub(crate) fn family_cpu_time(self) -> Result<f64> {
        let children = output(Command::new("pgrep").args(["-P", &self.0.to_string()]))?;
        let running: f64 = children.lines().filter_map(|id| Self(id.parse().ok()?).cpu_time().ok()).sum();
        Ok(running + self.cpu_time()?)
    }

    /// Waits, for five seconds at most, until it has finished what an earlier run left behind.
    pub(crate) async fn until_idle(self) -> Result<()> {
        for _ in 0..50 {
            let before = self.cpu_time()?;
            tokio::time::sleep(Duration::from_millis(100)).await;
            if self.cpu_time()? == before {
                break;
            }
        }
        Ok(())
    }
}

fn field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(file)?;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.trim_start().strip_prefix(':'));
    Ok(value.with_context(|| format!("{file} has no {name}"))?.trim().to_owned())
}

fn bytes(file: &str, name: &str) -> Result<f64> {
    Ok(field(file, name)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}
