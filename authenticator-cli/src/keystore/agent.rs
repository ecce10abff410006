//! The process that `keystead unlock` leaves behind, which signs with one key until its time is up.
//!
//! It speaks the two requests of `ssh-agent`'s protocol that list and sign, so the key never leaves it. Its
//! socket is in a fresh folder that only this user can enter, and it answers no other user's process.
//! `NAME.agent` in the key store is a symbolic link to that socket. The agent ends once it is not.

use std::{
    fs::{self, Permissions},
    io::{self, Read, Write},
    os::unix::fs::{MetadataExt, PermissionsExt, symlink},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context as _, Result, ensure};
use keystead_sdk::{
    protocol::{Secret, SecretKey},
    signer::{SshAgentKey, answer_as_ssh_agent},
};
use rustix::process::{self, Resource, Rlimit};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UnixListener, UnixStream},
    time::timeout,
};
use zeroize::Zeroizing;

use crate::signals::interruptible;

/// Far more than any message that an authenticator signs.
const MAX_REQUEST_BYTES: u32 = 256 * 1024;

/// How long one caller may take, and how often the agent looks whether it is still wanted.
const TICK: Duration = Duration::from_secs(1);

const READY: &[u8] = b"ready\n";

/// What the agent's process is told in its arguments. The key comes on standard input.
#[derive(clap::Args)]
pub(crate) struct Agent {
    pub(super) link: PathBuf,
    /// Names the key file that was opened, so that an altered one does not pass for it.
    pub(super) label: String,
    pub(super) seconds: u64,
}

/// The key in the agent behind `link`, if that is still there and has `label`.
pub(super) fn find(link: &Path, label: &str) -> Option<SshAgentKey> {
    SshAgentKey::list(socket(link)?).ok()?.into_iter().find(|key| key.comment() == label)
}

/// Ends the agent behind `link`, and tells whether there was one.
pub(super) fn stop(link: &Path) -> Result<bool> {
    let socket = socket(link).filter(|socket| SshAgentKey::list(socket).is_ok());
    match fs::remove_file(link) {
        Err(fault) if fault.kind() == io::ErrorKind::NotFound => {}
        removed => removed.with_context(|| format!("could not remove {}", link.display()))?,
    }
    // Woken by this, it finds its link gone.
    Ok(socket.map(SshAgentKey::list).is_some())
}

/// After a reboot, another user could have made a folder of the same name.
fn socket(link: &Path) -> Option<PathBuf> {
    let socket = fs::read_link(link).ok()?;
    let folder = socket.parent()?.symlink_metadata().ok()?;
    (folder.is_dir() && folder.uid() == process::geteuid().as_raw()).then_some(socket)
}

impl Agent {
    /// Starts the agent's process, and returns once it answers.
    pub(super) fn start(&self, key: &SecretKey) -> Result<()> {
        stop(&self.link)?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["agent", "--"]).arg(std::path::absolute(&self.link)?);
        command.args([&self.label, &self.seconds.to_string()]).current_dir("/");
        // It must hold neither a passphrase from the environment nor a pipe that a script waits on.
        command.env_clear().env("TMPDIR", std::path::absolute(socket_folder())?);
        let mut agent =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        let (Some(mut input), Some(output)) = (agent.stdin.take(), agent.stdout.take()) else {
            unreachable!()
        };
        input.write_all(key.seed().expose())?;
        let mut said = Vec::new();
        output.take(READY.len() as u64).read_to_end(&mut said)?;
        ensure!(said == READY, "{}", String::from_utf8_lossy(&agent.wait_with_output()?.stderr).trim());
        Ok(())
    }

    /// The agent's own life.
    pub(crate) async fn run(self) -> Result<()> {
        // Out of the terminal's reach, and out of that of core dumps and debuggers.
        let _ = process::setsid();
        process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
        #[cfg(target_os = "linux")]
        process::set_dumpable_behavior(process::DumpableBehavior::NotDumpable)?;
        let mut seed = Zeroizing::new([0; 32]);
        ensure!(rustix::io::read(io::stdin(), &mut *seed)? == seed.len(), "only `keystead unlock` runs this");
        let key = SecretKey::from_seed(&Secret::from_bytes(*seed));

        let folder = tempfile::Builder::new()
            .prefix("keystead-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir()?;
        let socket = folder.path().join("agent");
        let listener =
            UnixListener::bind(&socket).with_context(|| format!("cannot listen at {}", socket.display()))?;
        fs::set_permissions(&socket, Permissions::from_mode(0o600))?;
        symlink(&socket, &self.link)?;
        let term =
            Term { length: Duration::from_secs(self.seconds), began: (Instant::now(), SystemTime::now()) };
        let is_linked = || fs::read_link(&self.link).is_ok_and(|target| target == socket);
        let is_wanted = || is_linked() && !term.is_over(Instant::now(), SystemTime::now());
        let served = interruptible(async {
            io::stdout().write_all(READY)?;
            while is_wanted() {
                if let Ok(Ok((caller, _))) = timeout(TICK, listener.accept()).await {
                    let _ = timeout(TICK, self.answer(caller, &key, is_wanted)).await;
                }
            }
            Ok(())
        });
        let served = served.await;
        if is_linked() {
            fs::remove_file(&self.link)?;
        }
        served
    }

    async fn answer(
        &self,
        mut caller: UnixStream,
        key: &SecretKey,
        is_wanted: impl Fn() -> bool,
    ) -> Result<()> {
        ensure!(caller.peer_cred()?.uid() == process::geteuid().as_raw());
        let length = caller.read_u32().await?;
        ensure!(length <= MAX_REQUEST_BYTES);
        let mut request = vec![0; length as usize];
        caller.read_exact(&mut request).await?;
        ensure!(is_wanted());
        Ok(caller.write_all(&answer_as_ssh_agent(key, &self.label, &request)).await?)
    }
}

/// The user's own folder for sockets, which is emptied at logout, or else the one for temporary files.
fn socket_folder() -> PathBuf {
    let own = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    let is_ours =
        |folder: &PathBuf| folder.metadata().is_ok_and(|it| it.uid() == process::geteuid().as_raw());
    own.filter(is_ours).unwrap_or_else(std::env::temp_dir)
}

struct Term {
    length: Duration,
    began: (Instant, SystemTime),
}

impl Term {
    /// Either clock ends it: the one stands still while the machine sleeps, and the other can be set back.
    fn is_over(&self, steady: Instant, wall: SystemTime) -> bool {
        let by_wall = wall.duration_since(self.began.1).unwrap_or_default();
        steady.duration_since(self.began.0).max(by_wall) >= self.length
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_sleep_nor_a_clock_set_back_lengthens_the_term() {
        let (steady, wall, hour) = (Instant::now(), SystemTime::now(), Duration::from_secs(3600));
        let term = Term { length: hour, began: (steady, wall) };
        assert!(!term.is_over(steady + hour / 2, wall + hour / 2));
        assert!(term.is_over(steady, wall + hour) && term.is_over(steady + hour, wall - hour));
    }
}
