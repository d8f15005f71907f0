//! The old process's handle on the new one: starts it, exchanges messages with it, and kills it if the upgrade
//! fails.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde::de::DeserializeOwned;

use super::channel::Channel;
use super::error::UpgradeError;
use super::protocol::{FromNew, FromOld, Hello, VERSION};
use crate::server::CHECK_EVERY;
use crate::server::error::TakeOverError;

/// A flag of `rouse serve`, which says that standard input is the old process. A release that cannot take over
/// refuses it as wrong usage.
pub const TAKE_OVER_FLAG: &str = "take-over";
/// Added by [`Program::detach`].
pub const DETACHED_FLAG: &str = "detached";
const WRONG_USAGE: i32 = 2;

/// How long a child has to exit, once it has detached or closed its end.
const EXIT_WITHIN: Duration = Duration::from_secs(1);

/// How this process was started.
pub struct Program {
    path: PathBuf,
    name: OsString,
    /// The arguments, without the handover's own flags.
    arguments: Vec<OsString>,
}

impl Program {
    /// Returns this process's program. The path is as it was given to the kernel, so a symbolic link in it is
    /// resolved again.
    pub fn own() -> Self {
        let path = Path::new(".").join(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()));
        let left_out = [TAKE_OVER_FLAG, DETACHED_FLAG, ""].map(|flag| OsString::from(format!("--{flag}")));
        let mut words = std::env::args_os();
        let name = words.next().unwrap_or_default();
        let arguments = words.filter(|word| !left_out.contains(word)).collect();
        Self { path: path.components().collect(), name, arguments }
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        command.arg0(&self.name).args(&self.arguments).arg(format!("--{TAKE_OVER_FLAG}"));
        command
    }

    /// Has a child take over in place of this process, which must exit. The service manager then inherits that child.
    ///
    /// systemd waits only for a main process that was its own child when it was named. Any other gets SIGKILL right
    /// after SIGTERM, and so could not drain.
    pub fn detach(&self) -> Result<(), TakeOverError> {
        let started = self.command().arg(format!("--{DETACHED_FLAG}")).spawn();
        started
            .map(drop)
            .map_err(|error| TakeOverError::Detach { path: self.path.display().to_string(), error })
    }
}

/// A time by which the new process must have done something, and the setting that gives it.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub at: Instant,
    pub setting: &'static str,
}

pub struct Successor {
    child: Child,
    /// The new binary's path, for errors.
    path: String,
    pub channel: Arc<Channel>,
    pub process: u32,
}

impl Successor {
    pub fn spawn(program: &Program) -> Result<Self, UpgradeError> {
        let path = program.path.display().to_string();
        let start = || {
            let (ours, theirs) = UnixStream::pair()?;
            io::Result::Ok((program.command().stdin(OwnedFd::from(theirs)).spawn()?, ours))
        };
        let (child, socket) = start().map_err(|error| UpgradeError::Spawn { path: path.clone(), error })?;
        Ok(Self { process: child.id(), child, path, channel: Arc::new(Channel::new(socket)) })
    }

    /// Receives the new process's hello, and answers with the version of the handover to use.
    pub fn agree_on_version(
        &mut self,
        deadline: Deadline,
        is_stopped: &dyn Fn() -> bool,
    ) -> Result<(), UpgradeError> {
        let hello: Hello = self.receive(deadline, is_stopped)?;
        let path = self.path.clone();
        if hello.program != Hello::PROGRAM {
            return Err(UpgradeError::NotRouse { path });
        }
        if !(hello.oldest_version..=hello.newest_version).contains(&VERSION) {
            return Err(UpgradeError::Version { path, is_older: hello.newest_version < VERSION });
        }
        self.process = hello.process;
        if self.process != self.child.id() {
            self.await_child();
        }
        self.channel.send(&VERSION, &[]).map_err(|error| self.diagnose(error))
    }

    pub fn send(&mut self, message: &FromOld, descriptors: &[BorrowedFd]) -> Result<(), UpgradeError> {
        self.channel.send(message, descriptors).map_err(|error| self.diagnose(error))
    }

    /// Receives the new process's next message. [`FromNew::Declined`] becomes an error.
    pub fn next_message(
        &mut self,
        deadline: Deadline,
        is_stopped: &dyn Fn() -> bool,
    ) -> Result<FromNew, UpgradeError> {
        match self.receive(deadline, is_stopped)? {
            FromNew::Declined { cause, needs_restart } => {
                Err(UpgradeError::Declined { cause, needs_restart })
            }
            message => Ok(message),
        }
    }

    fn receive<T: DeserializeOwned>(
        &mut self,
        deadline: Deadline,
        is_stopped: &dyn Fn() -> bool,
    ) -> Result<T, UpgradeError> {
        while !self.channel.is_readable(Some(CHECK_EVERY)) {
            if is_stopped() {
                return Err(UpgradeError::Stopping);
            }
            if Instant::now() >= deadline.at {
                return Err(UpgradeError::TimedOut { path: self.path.clone(), setting: deadline.setting });
            }
        }
        self.channel.receive().map(|(message, _)| message).map_err(|error| self.diagnose(error))
    }

    pub fn unexpected(&self) -> UpgradeError {
        UpgradeError::UnexpectedMessage { path: self.path.clone() }
    }

    /// Works out what has happened to the new process, given an error on the channel.
    pub fn diagnose(&mut self, error: io::Error) -> UpgradeError {
        let path = self.path.clone();
        match error.kind() {
            ErrorKind::InvalidData => return self.unexpected(),
            ErrorKind::WouldBlock => return UpgradeError::Stalled { path },
            _ => {}
        }
        // The new process may have sent its cause just before it exited.
        if self.channel.is_readable(Some(Duration::ZERO))
            && let Ok((FromNew::Declined { cause, needs_restart }, _)) = self.channel.receive()
        {
            return UpgradeError::Declined { cause, needs_restart };
        }
        match self.await_child() {
            Some(status) if status.code() == Some(WRONG_USAGE) => UpgradeError::FlagsRefused { path },
            // A child that has detached exits with success, whatever becomes of the process that it started.
            Some(status) if status.success() => UpgradeError::Ended { path },
            Some(status) => UpgradeError::Crashed { path, status },
            None => UpgradeError::Channel { path, error },
        }
    }

    fn await_child(&mut self) -> Option<ExitStatus> {
        let give_up_at = Instant::now() + EXIT_WITHIN;
        loop {
            match self.child.try_wait() {
                Ok(None) if Instant::now() < give_up_at => std::thread::sleep(super::POLL_INTERVAL),
                status => return status.ok().flatten(),
            }
        }
    }

    /// Kills the new process. Only its exit frees the store's lock. It may be stuck in the kernel, so another
    /// thread waits for it.
    pub fn kill(self) {
        let Self { mut child, process, channel, .. } = self;
        // A detached process's id cannot have been reused while its end of the channel is open.
        if process != child.id()
            && channel.is_open()
            && let Some(detached) = Pid::from_raw(process as i32)
        {
            _ = kill_process(detached, Signal::KILL);
        }
        _ = child.kill();
        _ = std::thread::Builder::new().name("reaper".into()).spawn(move || child.wait());
    }
}
