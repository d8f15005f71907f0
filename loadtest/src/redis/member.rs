//! One `redis-server` on loopback, which is spoken to through `redis-cli`.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use rustix::process::Signal;

use crate::child::ChildProcess;
use crate::server::write_error;
use crate::{clock, host, port};

const PROGRAM: &str = "redis-server";
const LOG: &str = "log";

/// Long enough for Redis to read a large append-only file.
const TIMEOUT: Duration = Duration::from_secs(120);
const CHECK_EVERY: Duration = Duration::from_millis(50);

/// A function that sleeps. Once a run has begun it is `Run::hold`, which also keeps the timeline.
pub type Sleep<'a> = &'a mut dyn FnMut(Duration) -> Result<()>;

pub struct Member {
    pub port: u16,
    process: ChildProcess,
    folder: PathBuf,
    flags: &'static [&'static str],
}

impl Member {
    /// Does not wait for it to listen.
    pub fn start(folder: PathBuf, port: u16, settings: &str) -> Result<Self> {
        Self::launch(folder, port, &format!("save ''\nappendonly yes\nappendfsync always\n{settings}"), &[])
    }

    pub fn start_sentinel(folder: PathBuf, settings: &str) -> Result<Self> {
        Self::launch(folder, port::reserve()?.port(), settings, &["--sentinel"])
    }

    fn launch(folder: PathBuf, port: u16, settings: &str, flags: &'static [&str]) -> Result<Self> {
        let own = format!("bind 127.0.0.1\nport {port}\n");
        fs::create_dir(&folder).map_err(write_error)?;
        fs::write(folder.join("redis.conf"), own + settings).map_err(write_error)?;
        Ok(Self { port, process: spawn(&folder, flags)?, folder, flags })
    }

    pub fn kill(&mut self) {
        self.process.stop();
    }

    pub fn is_dead(&mut self) -> bool {
        self.process.exit_status().is_some()
    }

    /// Starts it again, on the same port and files.
    pub fn restart(&mut self, sleep: Sleep) -> Result<()> {
        self.process = spawn(&self.folder, self.flags)?;
        self.until("ping", "PONG", sleep)
    }

    /// Runs a command. A word may be a quoted string with escapes, which is how `--no-raw` prints a binary key.
    pub fn query_words<'a>(&self, words: impl IntoIterator<Item = &'a str>) -> Result<String> {
        let mut command = Command::new("redis-cli");
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "-e", "--quoted-input"]).args(words);
        // In the run's group, a Ctrl-C would end it in the middle of a step.
        let output = command
            .process_group(0)
            .env_remove("REDISCLI_AUTH")
            .output()
            .map_err(|error| anyhow!("cannot run redis-cli: {error}; install Redis 7.0 or later"))?;
        let [answer, error_text] =
            [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).trim().to_owned());
        if output.status.success() {
            return Ok(answer);
        }
        Err(anyhow!("Redis on port {} failed: {error_text}{answer}; try a lighter load", self.port))
    }

    pub fn query(&self, command: &str) -> Result<String> {
        self.query_words(command.split(' '))
    }

    /// Cuts a replica off by giving it a wrong password. After SIGSTOP it would still find the writes in its socket.
    pub fn stop_replicating(&self) -> Result<()> {
        self.query("config set masteruser nobody masterauth wrong")?;
        self.query("client kill type master").map(drop)
    }

    pub fn resume_replicating(&self) -> Result<()> {
        self.query("config set masteruser \"\" masterauth \"\"").map(drop)
    }

    /// Adds up fields of an answer like that of `INFO`.
    pub fn sum(&self, command: &str, names: &[&str]) -> Result<f64> {
        let answer = self.query(command)?;
        let fields = answer.lines().filter_map(|line| line.split_once(':'));
        let wanted = fields.filter(|(name, _)| names.contains(name));
        Ok(wanted.filter_map(|(_, value)| value.parse::<f64>().ok()).sum())
    }

    /// Repeats a command until the answer has `expected` in it.
    pub fn until(&mut self, command: &str, expected: &str, sleep: Sleep) -> Result<()> {
        let deadline = clock::now() + TIMEOUT;
        while !self.query(command).is_ok_and(|answer| answer.contains(expected)) {
            let log = host::read(self.folder.join(LOG));
            let words = log.lines().last().unwrap_or("it logged nothing");
            if let Some(status) = self.process.exit_status() {
                bail!("Redis ended ({status}): {words}; put Redis 7.0 or later on PATH");
            } else if clock::now() > deadline {
                bail!("Redis never said {expected:?} to {command}: {words}; try a lighter load");
            }
            sleep(CHECK_EVERY)?;
        }
        Ok(())
    }
}

fn spawn(folder: &Path, flags: &[&str]) -> Result<ChildProcess> {
    let log = File::create(folder.join(LOG)).map_err(write_error)?;
    let errors = log.try_clone().map_err(write_error)?;
    let spawned = ChildProcess::spawn(PROGRAM, PROGRAM, Signal::KILL, |command| {
        command.arg("./redis.conf").args(flags);
        command.current_dir(folder).stdin(Stdio::null()).stdout(log).stderr(errors)
    });
    spawned.map_err(|error| anyhow!("cannot start Redis: {error}; raise the limit on processes"))
}
