//! The old process's dealings with the new one.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{self, Child, Command, ExitStatus};
use std::time::Duration;
use std::{env, fmt, io};

use tokio::time::{sleep, timeout};

use super::message::{Hello, PROTOCOL, Step, VARIABLE};
use super::{descriptors, supervisor};
use crate::control::membership::FormerPool;
use crate::json_lines::{self, Reader, Writer};
use crate::server::Socket;
use crate::sessions::{self, Sessions};

/// How long the new process has to start and take over.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// How long one that has failed may take to say so in the log and exit.
const EXIT_WAIT: Duration = Duration::from_secs(5);
const EXIT_POLL: Duration = Duration::from_millis(10);
const LAST_COPY: Duration = Duration::from_secs(5);

/// The process that serves in this one's place.
pub struct Successor {
    pub upgraded: Upgraded,
    reader: Reader,
    /// Its end tells the new process that this one has gone.
    _writer: Writer,
    sessions: sessions::Sender,
}

#[derive(Clone, Debug)]
pub struct Upgraded {
    pub pid: u32,
    pub version: String,
    pub old_pid: u32,
}

/// Why the old process still serves, in a line or several.
#[derive(Clone, Debug)]
pub struct UpgradeError(pub Vec<String>);

/// A new process that is killed on drop, unless it has taken over.
struct Candidate(Option<Child>);

impl Successor {
    /// If it fails or is dropped, the new process is ended and this one has lost nothing.
    pub async fn start(
        sockets: Vec<Socket>,
        pools: Vec<FormerPool>,
        sessions: &Sessions,
        limit: Duration,
    ) -> Result<Self, UpgradeError> {
        if let Some(objection) = supervisor::objection() {
            return Err(UpgradeError::new(objection));
        }
        let file = sessions.pause_file().await;
        let (mut candidate, socket) = Candidate::spawn()?;
        let Ok(outcome) = timeout(limit, Self::hand_over(socket, sockets, pools, sessions)).await
        else {
            return Err(UpgradeError::new(format_args!(
                "the new process did not take over within {}",
                humantime::format_duration(limit)
            )));
        };
        match outcome {
            Ok(Ok(successor)) => {
                // It is never reaped here, so that whoever adopts it learns how it ended.
                candidate.0 = None;
                file.give_up();
                Ok(successor)
            }
            Ok(Err(reported)) => {
                candidate.exited().await;
                Err(reported)
            }
            Err(error) => Err(UpgradeError::new(match candidate.exited().await {
                Some(status) => format!("the new process ended ({status}); the log may say why"),
                None => format!("cannot hand over to the new process: {error}"),
            })),
        }
    }

    /// Keeps its sessions up to date until it stops. Returns whether it was told to.
    pub async fn stopped(&mut self) -> bool {
        tokio::select! {
            step = self.reader.read() => matches!(step, Ok(Step::Stopping)),
            never = self.sessions.keep_copying() => match never {},
        }
    }

    /// Passes on the last use of each session.
    pub async fn finish(mut self) {
        let _ = timeout(LAST_COPY, self.sessions.copy()).await;
    }

    /// The inner error is the new process's own account.
    async fn hand_over(
        socket: UnixStream,
        sockets: Vec<Socket>,
        pools: Vec<FormerPool>,
        sessions: &Sessions,
    ) -> io::Result<Result<Self, UpgradeError>> {
        let (session_link, far_end) = UnixStream::pair()?;
        let hello = Hello {
            sockets: (sockets.iter().map(|each| (each.role, each.configured))).collect(),
            pools,
        };
        let mut passed = vec![OwnedFd::from(far_end)];
        passed.extend(sockets.into_iter().map(|each| each.fd));
        let send = move || descriptors::send(&socket, &passed).map(|()| socket);
        let (mut reader, mut writer) = json_lines::open(tokio::task::spawn_blocking(send).await??)?;
        writer.write(&hello).await?;
        let upgraded = match reader.read().await? {
            Step::Ready { pid, version } => Upgraded {
                pid,
                version,
                old_pid: process::id(),
            },
            Step::Failed { errors } => return Ok(Err(UpgradeError(errors))),
            _ => return Err(io::ErrorKind::InvalidData.into()),
        };
        let mut sessions = sessions.hand_over(session_link)?;
        sessions.copy().await?;
        writer.write(&Step::Go).await?;
        let Step::Serving = reader.read().await? else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        Ok(Ok(Self {
            upgraded,
            reader,
            _writer: writer,
            sessions,
        }))
    }
}

impl UpgradeError {
    pub fn new(reason: impl fmt::Display) -> Self {
        Self(vec![reason.to_string()])
    }
}

impl Candidate {
    /// Runs this process's own command line. The program is looked up afresh, so that a symbolic
    /// link which now points at another release is followed.
    fn spawn() -> Result<(Self, UnixStream), UpgradeError> {
        let mut words = env::args_os();
        let program = words.next().unwrap_or_default();
        let spawn = || {
            let (ours, theirs) = UnixStream::pair()?;
            let mut command = Command::new(&program);
            command.args(words).env(VARIABLE, PROTOCOL);
            let child = command.stdin(OwnedFd::from(theirs)).spawn()?;
            io::Result::Ok((Self(Some(child)), ours))
        };
        spawn().map_err(|error| {
            UpgradeError::new(format_args!("cannot run {}: {error}", program.display()))
        })
    }

    async fn exited(&mut self) -> Option<ExitStatus> {
        let child = self.0.as_mut()?;
        let exit = async {
            loop {
                match child.try_wait() {
                    Ok(None) => sleep(EXIT_POLL).await,
                    status => return status.ok().flatten(),
                }
            }
        };
        timeout(EXIT_WAIT, exit).await.ok()?
    }
}

impl Drop for Candidate {
    fn drop(&mut self) {
        if let Some(mut child) = self.0.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
