//! Handovers to a new process. Channels and fleets have theirs beside their own tests.

mod cluster;
mod connections;
mod failures;
mod links;
mod settings;
mod tls;

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use rustix::process::{Pid, getpid, set_child_subreaper};

use crate::harness::{Mode, Server};

/// For a busy machine. A test of a time limit sets its own.
const TIME_LIMITS: [&str; 2] = ["start_timeout", "pause_timeout"];

impl Server {
    /// Started by a link in its folder, at which a test can put another program.
    pub fn upgradable(mode: Mode, settings: &str) -> Self {
        let mut server = Self::prepare(mode);
        server.configure(settings);
        server.launch(server.upgradable_command());
        server
    }

    /// `io` and `shards` are left to the settings if they have them, since flags and variables outlast an upgrade.
    pub fn upgradable_command(&self) -> Command {
        // The new process is orphaned once it has taken over.
        set_child_subreaper(Some(getpid())).unwrap();
        let (usual, settings) = (self.command(), fs::read_to_string(self.path("rouse.toml")).unwrap());
        self.install(usual.get_program());
        let mut arguments = Vec::from_iter(usual.get_args());
        if settings.contains("\nio = ") {
            let flag = arguments.iter().position(|argument| *argument == "--io").unwrap();
            arguments.drain(flag..flag + 2);
        }
        let mut command = Command::new(self.path("rouse"));
        command.args(arguments).current_dir(&self.folder).env_clear();
        command.envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?))));
        if settings.contains("\nshards = ") {
            command.env_remove("ROUSE_SHARDS");
        }
        for limit in TIME_LIMITS.iter().filter(|limit| !settings.contains(*limit)) {
            command.env(format!("ROUSE_UPGRADE__{}", limit.to_uppercase()), "10m");
        }
        command
    }

    fn install(&self, program: impl AsRef<std::path::Path>) {
        _ = fs::remove_file(self.path("rouse"));
        symlink(program, self.path("rouse")).unwrap();
    }

    /// Runs `rouse upgrade`, which must move every connection. Returns how many there were.
    #[track_caller]
    pub fn upgrade(&mut self) -> usize {
        let mut command = self.tool(&["upgrade"]);
        if self.mode.tls {
            // The settings file may depend on what the server has from its flags.
            command.args(["--set", "tls.listen=127.0.0.1:0", "--set", "tls.cert=cert.pem"]);
            command.args(["--set", "tls.key=key.pem"]);
        }
        let output = command.output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let said = String::from_utf8(output.stdout).unwrap();
        self.follow_successor(&said);
        assert!(!said.contains("cut off"), "{said}");
        number_after(&said, "taken over ")
    }

    /// `said` names the new process. The old one must end well.
    #[track_caller]
    pub fn follow_successor(&mut self, said: &str) {
        self.await_success();
        self.follow(Pid::from_raw(number_after(said, "process ") as i32).unwrap());
    }

    /// Runs `rouse upgrade`, which must fail with this `status`. Returns the cause, which the log must have too.
    #[track_caller]
    pub fn fail_to_upgrade(&self, status: i32) -> String {
        let output = self.tool(&["upgrade"]).output().unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), error.lines().count()), (Some(status), 1), "{error}");
        self.await_log(error.strip_prefix("rouse: ").unwrap());
        error
    }
}

#[track_caller]
fn number_after(text: &str, words: &str) -> usize {
    let number = text.split_once(words).and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
    number.unwrap_or_else(|| panic!("no number after {words:?} in {text:?}"))
}
