//! A server that a test starts as an operator would, for the load tester to target.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use tempfile::TempDir;

use crate::harness::{PROGRAM, SCRATCH, eventually};

pub struct Server {
    pub process: Child,
    pub folder: TempDir,
}

impl Server {
    /// Starts it with plain, TLS and admin ports on loopback, and with `settings` as its TOML file.
    pub fn start(settings: &str) -> Self {
        let folder = TempDir::new_in(SCRATCH).unwrap();
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        fs::write(folder.path().join("cert.pem"), made.cert.pem()).unwrap();
        fs::write(folder.path().join("key.pem"), made.signing_key.serialize_pem()).unwrap();
        fs::write(folder.path().join("rouse.toml"), settings).unwrap();
        let words = "serve --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 --tls-listen 127.0.0.1:0 \
                     --tls-cert cert.pem --tls-key key.pem --config rouse.toml";
        let log = File::create(folder.path().join("log")).unwrap();
        let mut server = Command::new(PROGRAM);
        server.arg0("rouse").args(words.split_whitespace()).current_dir(folder.path()).stderr(log);
        Self { process: server.spawn().unwrap(), folder }
    }

    /// The URL that follows `label` in its log.
    pub fn url(&self, label: &str) -> String {
        eventually(|| {
            let log = fs::read_to_string(self.folder.path().join("log")).unwrap();
            log.contains("listening on").then_some(())?;
            Some(log.split_once(label)?.1.split_once('\n')?.0.to_owned())
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
