//! Child processes that end with the run, however the run ends.
//!
//! A child has to ask for the parent-death signal itself, and doing that between `fork` and `exec` needs
//! `unsafe`. So this program is started first, asks for the signal, and then becomes the child.

use std::ffi::OsStr;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt, parent_id};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::anyhow;
use rustix::process::{
    Pid, Signal, WaitOptions, getpid, kill_process, set_child_subreaper, set_parent_process_death_signal,
    waitpid,
};

/// The name under which this program is the launcher that then becomes the child.
pub const NAME: &str = "rouse-loadtest-tether";

/// This program, even if its file has been rebuilt since it started.
pub const OWN_PROGRAM: &str = "/proc/self/exe";

pub struct ChildProcess {
    process: Pid,
    /// Set once the process has been waited for, after which its id may belong to another.
    status: Option<ExitStatus>,
    signal: Signal,
    guard: Option<Child>,
}

impl ChildProcess {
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
        let process = Pid::from_child(&prepare(&mut command).spawn()?);
        Ok(Self { process, status: None, signal, guard: None })
    }

    pub fn id(&self) -> u32 {
        self.process.as_raw_pid() as u32
    }

    /// Prepares for a process that starts another to take its place, as in an upgrade. The successor gets no
    /// parent-death signal. So a shell joins their process group, and kills it when its pipe from this process closes.
    pub fn expect_successors(&mut self) -> io::Result<()> {
        if self.guard.is_none() {
            set_child_subreaper(Some(getpid()))?;
            let mut shell = Command::new("/bin/sh");
            shell.args(["-c", "read _; kill -s KILL 0"]).process_group(self.process.as_raw_pid());
            self.guard =
                Some(shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?);
        }
        Ok(())
    }

    /// Tracks the successor in place of the process that has ended.
    pub fn follow(&mut self, successor: Pid) {
        (self.process, self.status) = (successor, None);
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.wait(WaitOptions::NOHANG)
    }

    fn wait(&mut self, options: WaitOptions) -> Option<ExitStatus> {
        if self.status.is_none() {
            let ended = rustix::io::retry_on_intr(|| waitpid(Some(self.process), options));
            self.status = ended.ok().flatten().map(|(_, status)| ExitStatus::from_raw(status.as_raw()));
        }
        self.status
    }

    /// Sends the signal that ends the process, without waiting.
    pub fn begin_stop(&mut self) {
        if self.exit_status().is_none() {
            _ = kill_process(self.process, self.signal);
        }
    }

    pub fn stop(&mut self) {
        self.begin_stop();
        self.wait(WaitOptions::empty());
        if let Some(mut guard) = self.guard.take() {
            // `wait` first closes the shell's input, on which it kills the group.
            _ = guard.wait();
        }
    }
}

impl Drop for ChildProcess {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The launcher. It returns only if it cannot become the child.
pub fn main() -> anyhow::Error {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [parent, signal, program, name, rest @ ..] = arguments.as_slice() else {
        return anyhow!("{NAME} is for the load tester's own use");
    };
    let signal = signal.to_str().and_then(|number| Signal::from_named_raw(number.parse().ok()?));
    if let Err(error) = set_parent_process_death_signal(signal) {
        return anyhow!("cannot tie a process to the run: {error}");
    }
    // A parent that was already gone will send no signal.
    if *parent != *parent_id().to_string() {
        return anyhow!("the run has ended");
    }
    let error = Command::new(program).arg0(name).args(rest).exec();
    anyhow!("cannot run {}: {error}", program.display())
}
