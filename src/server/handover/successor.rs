//! The new process, as the old one starts it, listens to it, and gives it up.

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

use super::Failure;
use super::channel::Channel;
use super::protocol::{FromNew, FromOld, Hello, VERSION};
use crate::server::CHECK_EVERY;

/// Of `rouse serve`. With it, standard input is the old process. A release that cannot take over refuses it as wrong usage.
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
    /// Without the handover's own flags.
    arguments: Vec<OsString>,
}

impl Program {
    /// The path is as it was given to the kernel, so a link in it is followed anew.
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
    pub fn detach(&self) -> Result<(), String> {
        let started = self.command().arg(format!("--{DETACHED_FLAG}")).spawn();
        started.map(drop).map_err(|error| format!("cannot start {}: {error}", self.path.display()))
    }
}

/// A time by which the new process must have done something, and the setting that gives it.
#[derive(Clone, Copy)]
pub struct Deadline {
    pub at: Instant,
    pub setting: &'static str,
}

pub struct Successor<'a> {
    child: Child,
    path: &'a Path,
    pub channel: Arc<Channel>,
    pub process: u32,
}

impl<'a> Successor<'a> {
    pub fn spawn(program: &'a Program) -> Result<Self, Failure> {
        let path = &program.path;
        let start = || {
            let (ours, theirs) = UnixStream::pair()?;
            io::Result::Ok((program.command().stdin(OwnedFd::from(theirs)).spawn()?, ours))
        };
        let (child, socket) = start().map_err(|error| {
            Failure::Refused(format!("cannot start {}: {error}; put the new binary there", path.display()))
        })?;
        Ok(Self { process: child.id(), child, path, channel: Arc::new(Channel::new(socket)) })
    }

    /// Agrees on the version.
    pub fn greet(&mut self, deadline: Deadline, is_stopped: &dyn Fn() -> bool) -> Result<(), Failure> {
        let hello: Hello = self.receive(deadline, is_stopped)?;
        let path = self.path.display();
        if hello.program != Hello::PROGRAM {
            return Err(Failure::Refused(format!("{path} is not rouse; put the new binary there")));
        }
        if !(hello.oldest_version..=hello.newest_version).contains(&VERSION) {
            let age = if hello.newest_version < VERSION { "old" } else { "new" };
            return Err(Failure::NeedsRestart(format!(
                "{path} is too {age} to take over by version {VERSION} of the handover; restart instead"
            )));
        }
        self.process = hello.process;
        if self.process != self.child.id() {
            self.await_child();
        }
        self.channel.send(&VERSION, &[]).map_err(|error| self.explain(&error))
    }

    pub fn send(&mut self, message: &FromOld, descriptors: &[BorrowedFd]) -> Result<(), Failure> {
        self.channel.send(message, descriptors).map_err(|error| self.explain(&error))
    }

    /// Its next message, unless that declines.
    pub fn hear(&mut self, deadline: Deadline, is_stopped: &dyn Fn() -> bool) -> Result<FromNew, Failure> {
        match self.receive(deadline, is_stopped)? {
            FromNew::Declined { cause, needs_restart } => Err(declined(cause, needs_restart)),
            message => Ok(message),
        }
    }

    fn receive<T: DeserializeOwned>(
        &mut self,
        deadline: Deadline,
        is_stopped: &dyn Fn() -> bool,
    ) -> Result<T, Failure> {
        while !self.channel.is_readable(Some(CHECK_EVERY)) {
            if is_stopped() {
                return Err(Failure::Refused("the server is stopping".into()));
            }
            if Instant::now() >= deadline.at {
                return Err(Failure::Refused(format!(
                    "{} did not answer within {}; try it with `rouse config --check`, or raise that and reload",
                    self.path.display(),
                    deadline.setting
                )));
            }
        }
        self.channel.receive().map(|(message, _)| message).map_err(|error| self.explain(&error))
    }

    pub fn unexpected(&self) -> Failure {
        Failure::Refused(format!(
            "{} does not speak the handover; put the new binary there",
            self.path.display()
        ))
    }

    /// Why the channel has failed.
    pub fn explain(&mut self, error: &io::Error) -> Failure {
        let path = self.path.display();
        match error.kind() {
            ErrorKind::InvalidData => return self.unexpected(),
            ErrorKind::WouldBlock => return Failure::Refused(format!("{path} has stopped answering")),
            _ => {}
        }
        // It may have said why, just before it ended.
        if self.channel.is_readable(Some(Duration::ZERO))
            && let Ok((FromNew::Declined { cause, needs_restart }, _)) = self.channel.receive()
        {
            return declined(cause, needs_restart);
        }
        match self.await_child() {
            Some(status) if status.code() == Some(WRONG_USAGE) => Failure::NeedsRestart(format!(
                "{path} is too old to take over, or refuses this server's flags; restart instead"
            )),
            // The status of one that has detached is not its own.
            Some(status) if status.success() => {
                Failure::Refused(format!("{path} ended before it took over; see the log"))
            }
            Some(status) => {
                Failure::Refused(format!("{path} ended before it took over ({status}); see the log"))
            }
            None => Failure::Refused(format!("cannot talk to {path}: {error}")),
        }
    }

    fn await_child(&mut self) -> Option<ExitStatus> {
        let give_up_at = Instant::now() + EXIT_WITHIN;
        loop {
            match self.child.try_wait() {
                Ok(None) if Instant::now() < give_up_at => std::thread::sleep(super::LOOK_EVERY),
                status => return status.ok().flatten(),
            }
        }
    }

    /// It may be stuck in the kernel, so it is waited for on a thread of its own. Only its end frees the store's lock.
    pub fn kill(self) {
        let Self { mut child, process, channel, .. } = self;
        // The id of one that has detached is its own for as long as its end of the channel is open.
        if let Some(detached) =
            Pid::from_raw(process as i32).filter(|_| process != child.id() && channel.is_open())
        {
            _ = kill_process(detached, Signal::KILL);
        }
        _ = child.kill();
        _ = std::thread::Builder::new().name("reaper".into()).spawn(move || child.wait());
    }
}

fn declined(cause: String, needs_restart: bool) -> Failure {
    if needs_restart { Failure::NeedsRestart(cause) } else { Failure::Refused(cause) }
}
