//! The new process, as the old one starts it, listens to it, and gives it up.

use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use super::Failure;
use super::channel::Channel;
use super::protocol::{FromNew, FromOld, Hello, VERSION};
use crate::server::CHECK_EVERY;

/// Of `rouse serve`. With it, standard input is the old process. A release that cannot take over refuses it as wrong usage.
pub const TAKE_OVER_FLAG: &str = "take-over";
const WRONG_USAGE: i32 = 2;

/// How long a process that has closed its end has to exit, so that its status can be given.
const EXIT_WITHIN: Duration = Duration::from_secs(1);

/// How this process was started.
pub struct Program {
    path: PathBuf,
    /// With its name first.
    arguments: Vec<OsString>,
}

impl Program {
    /// The path is as it was given to the kernel, so a link in it is followed anew.
    pub fn own() -> Self {
        let path = Path::new(".").join(OsStr::from_bytes(rustix::param::linux_execfn().to_bytes()));
        let flag = OsString::from(format!("--{TAKE_OVER_FLAG}"));
        let arguments = std::env::args_os().filter(|argument| *argument != flag && argument != "--");
        Self { path: path.components().collect(), arguments: Vec::from_iter(arguments.chain([flag.clone()])) }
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
    pub fn spawn(Program { path, arguments }: &'a Program) -> Result<Self, Failure> {
        let start = || {
            let (ours, theirs) = UnixStream::pair()?;
            let mut command = Command::new(path);
            command.arg0(&arguments[0]).args(&arguments[1..]).stdin(OwnedFd::from(theirs));
            io::Result::Ok((command.spawn()?, ours))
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
        let give_up_at = Instant::now() + EXIT_WITHIN;
        loop {
            return match self.child.try_wait() {
                Ok(Some(status)) if status.code() == Some(WRONG_USAGE) => Failure::NeedsRestart(format!(
                    "{path} is too old to take over, or refuses this server's flags; restart instead"
                )),
                Ok(Some(status)) => {
                    Failure::Refused(format!("{path} ended before it took over ({status}); see the log"))
                }
                Ok(None) if Instant::now() < give_up_at => {
                    std::thread::sleep(super::LOOK_EVERY);
                    continue;
                }
                _ => Failure::Refused(format!("cannot talk to {path}: {error}")),
            };
        }
    }

    /// It may be stuck in the kernel, so it is waited for on a thread of its own. Only its end frees the store's lock.
    pub fn kill(self) {
        let Self { mut child, .. } = self;
        _ = child.kill();
        _ = std::thread::Builder::new().name("reaper".into()).spawn(move || child.wait());
    }
}

fn declined(cause: String, needs_restart: bool) -> Failure {
    if needs_restart { Failure::NeedsRestart(cause) } else { Failure::Refused(cause) }
}
