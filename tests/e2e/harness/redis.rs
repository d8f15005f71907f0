use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

use super::{Mode, Server, eventually, reserve_port};

/// A Redis of one test's own, which syncs each write. It is killed when dropped.
pub struct Redis {
    pub port: u16,
    folder: TempDir,
    flags: Vec<String>,
    variables: Vec<(&'static str, PathBuf)>,
    process: Option<Child>,
}

impl Redis {
    pub fn start(flags: &str) -> Self {
        Self::with_variables(flags, Vec::new())
    }

    pub fn with_variables(flags: &str, variables: Vec<(&'static str, PathBuf)>) -> Self {
        let flags = flags.split_whitespace().map(String::from).collect();
        let mut redis =
            Self { port: reserve_port(), folder: TempDir::new().unwrap(), flags, variables, process: None };
        redis.restart();
        redis
    }

    pub fn restart(&mut self) {
        self.kill();
        let mut command = Command::new("redis-server");
        command.current_dir(self.folder.path()).args([
            "--bind",
            "127.0.0.1",
            "--port",
            &self.port.to_string(),
        ]);
        command.args(["--save", "", "--appendonly", "yes", "--appendfsync", "always"]).args(&self.flags);
        command.envs(self.variables.iter().cloned());
        self.process = Some(command.stdout(Stdio::null()).spawn().expect("redis-server is not installed"));
        eventually("Redis answers", || {
            ["PONG", "NOAUTH"].iter().any(|word| self.ask("PING").starts_with(word))
        });
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            _ = process.kill();
            process.wait().unwrap();
        }
    }

    pub fn ask(&self, words: &str) -> String {
        self.call(words.split(' '))
    }

    pub fn eval(&self, script: &str) {
        assert_eq!(self.call(["EVAL", script, "0"]), "");
    }

    fn call<'a>(&self, words: impl IntoIterator<Item = &'a str>) -> String {
        let output = Command::new("redis-cli").args(["-p", &self.port.to_string()]).args(words).output();
        String::from_utf8_lossy(&output.unwrap().stdout).trim().into()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// What a node needs, followed by `more`.
    pub fn settings(&self, more: &str) -> String {
        format!("store = '{}'\nsecrets = ['{}']\nredis.lease = '2s'\n{more}", self.url(), "5e".repeat(32))
    }

    pub fn nodes<const N: usize>(&self, more: &str) -> [Server; N] {
        [(); N].map(|()| Server::start(Mode::ANY, &self.settings(more)))
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}
