//! Child processes that end with the run, however the run ends.
//!
//! A child has to ask for the parent-death signal itself, and doing that between `fork` and `exec` needs
//! `unsafe`. So this program is started first, asks for the signal, and then becomes the child.

use std::ffi::OsStr;
use std::io;
use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};

/// The name under which this program is a tether.
pub const NAME: &str = "rouse-loadtest-tether";

/// This program, even if its file has been rebuilt since it started.
pub const OWN_PROGRAM: &str = "/proc/self/exe";

pub struct Tethered {
    child: Child,
    signal: Signal,
}

impl Tethered {
    /// Runs `program` under `name`, once `prepare` has given it arguments and streams. `signal` ends it.
    pub fn spawn(
        program: impl AsRef<OsStr>,
        name: &str,
        signal: Signal,
        prepare: impl FnOnce(&mut Command) -> &mut Command,
    ) -> io::Result<Self> {
        let mut command = Command::new(OWN_PROGRAM);
        command.arg0(NAME).arg(std::process::id().to_string()).arg(signal.as_raw().to_string());
        // In a group of its own it misses the terminal's Ctrl-C, so the run can still report.
        command.arg(program).arg(name).process_group(0);
        Ok(Self { child: prepare(&mut command).spawn()?, signal })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().ok().flatten()
    }

    /// Tells it to end, without waiting.
    pub fn cut(&mut self) {
        if self.exit_status().is_none() {
            _ = kill_process(Pid::from_child(&self.child), self.signal);
        }
    }

    pub fn end(&mut self) {
        self.cut();
        _ = self.child.wait();
    }
}

impl Drop for Tethered {
    fn drop(&mut self) {
        self.end();
    }
}

/// Returns only if it cannot become the child, with the reason.
pub fn main() -> String {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [parent, signal, program, name, rest @ ..] = arguments.as_slice() else {
        return format!("{NAME} is for the load tester's own use");
    };
    let signal = signal.to_str().and_then(|number| Signal::from_named_raw(number.parse().ok()?));
    if let Err(error) = set_parent_process_death_signal(signal) {
        return format!("cannot tie a process to the run: {error}");
    }
    // A parent that was already gone will send no signal.
    if *parent != *parent_id().to_string() {
        return "the run has ended".into();
    }
    let error = Command::new(program).arg0(name).args(rest).exec();
    format!("cannot run {}: {error}", program.display())
}
