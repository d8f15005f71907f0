//! Starts a server's process in a temporary folder, and reads its log.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Result, anyhow};
use rustix::process::Signal;
use tempfile::TempDir;

use super::{CERTIFICATE, KEY, NAME, START_TIMEOUT, TLS_NAME, write_error};
use crate::child::{ChildProcess, OWN_PROGRAM};
use crate::control::TlsTrust;
use crate::options::Setup;
use crate::{clock, host};

const START_CHECK_EVERY: Duration = Duration::from_millis(10);
const LOG: &str = "log";

/// A process that the run has started. `process` is declared first, so that it has ended before its folder is removed.
pub struct OwnProcess {
    pub process: ChildProcess,
    pub launch: Launch,
}

/// All that it takes to start a server again, and the temporary folder that holds its files.
pub struct Launch {
    program: PathBuf,
    signal: Signal,
    arguments: Vec<OsString>,
    pub environment: Vec<(&'static str, OsString)>,
    pub folder: TempDir,
}

impl Launch {
    pub fn prepare(setup: &Setup, signal: Signal) -> Result<Self> {
        let folder = TempDir::with_prefix_in("rouse-loadtest-", &setup.data_dir).map_err(write_error)?;
        let program = setup.server.clone().unwrap_or_else(|| OWN_PROGRAM.into());
        let launch =
            Self { program, signal, arguments: Vec::new(), environment: setup.environment.clone(), folder };
        let made = rcgen::generate_simple_self_signed([TLS_NAME.into()])
            .map_err(|error| anyhow!("cannot make a certificate: {error}"))?;
        fs::write(launch.file(CERTIFICATE), made.cert.pem()).map_err(write_error)?;
        fs::write(launch.file(KEY), made.signing_key.serialize_pem()).map_err(write_error)?;
        Ok(launch)
    }

    pub fn add(&mut self, arguments: impl IntoIterator<Item: Into<OsString>>) {
        self.arguments.extend(arguments.into_iter().map(Into::into));
    }

    pub fn add_settings<'a>(&mut self, settings: impl IntoIterator<Item = &'a String>) {
        for setting in settings {
            self.add(["--set", setting]);
        }
    }

    pub fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn trust(&self) -> TlsTrust {
        TlsTrust { name: TLS_NAME.into(), roots: Some(self.file(CERTIFICATE)) }
    }

    pub fn log(&self) -> String {
        host::read(self.file(LOG))
    }

    pub fn log_once_listening(&self) -> Option<String> {
        Some(self.log()).filter(|log| log.contains("listening on ") && log.ends_with('\n'))
    }

    /// Starts the process, and waits until `ready` returns a value.
    pub fn start<T>(&self, ready: impl Fn(&Self) -> Option<T>) -> Result<(ChildProcess, T)> {
        let log = File::create(self.file(LOG)).map_err(write_error)?;
        let spawned = ChildProcess::spawn(&self.program, NAME, self.signal, |command| {
            // Settings meant for a real server must not steer this one to that one's store.
            for (name, _) in
                std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ROUSE_"))
            {
                command.env_remove(name);
            }
            command.envs(self.environment.iter().cloned());
            command.args(&self.arguments).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log)
        });
        let mut process = spawned
            .map_err(|error| anyhow!("cannot start the server: {error}; raise the limit on processes"))?;
        let deadline = clock::now() + START_TIMEOUT;
        while clock::now() < deadline {
            self.check(&mut process)?;
            if let Some(proof) = ready(self) {
                return Ok((process, proof));
            }
            std::thread::sleep(START_CHECK_EVERY);
        }
        Err(anyhow!("{} did not start listening; try it by hand", self.program.display()))
    }

    pub fn check(&self, process: &mut ChildProcess) -> Result<()> {
        let Some(status) = process.exit_status() else { return Ok(()) };
        let log = self.log();
        let error_line = log.lines().find(|line| line.starts_with("error:") || line.contains("panicked"));
        let words = error_line.or(log.lines().last()).unwrap_or("it logged nothing");
        Err(anyhow!("the server ended ({status}): {words}"))
    }
}
