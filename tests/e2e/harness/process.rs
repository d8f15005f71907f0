use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

/// A child of the tests: one that they started, or one that they have inherited from an upgraded server.
pub struct Process {
    pub pid: Pid,
    /// Once it has been waited for, after which its id may be another's.
    status: Option<ExitStatus>,
}

impl Process {
    pub fn new(pid: Pid) -> Self {
        Self { pid, status: None }
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.wait(WaitOptions::NOHANG)
    }

    fn wait(&mut self, options: WaitOptions) -> Option<ExitStatus> {
        if self.status.is_none() {
            let ended = rustix::io::retry_on_intr(|| waitpid(Some(self.pid), options)).unwrap();
            self.status = ended.map(|(_, status)| ExitStatus::from_raw(status.as_raw()));
        }
        self.status
    }

    pub fn kill(mut self) {
        if self.exit_status().is_none() {
            _ = kill_process(self.pid, Signal::KILL);
            self.wait(WaitOptions::empty());
        }
    }
}
