//! The server under measurement, seen through `/proc`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use tempfile::TempDir;

use crate::Options;

pub struct Server {
    process: Child,
    folder: TempDir,
    pub address: SocketAddr,
}

impl Server {
    pub fn start(options: &Options) -> Self {
        let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let certified = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
        fs::write(folder.path().join("cert.pem"), certified.cert.pem()).unwrap();
        fs::write(folder.path().join("key.pem"), certified.signing_key.serialize_pem()).unwrap();
        let (process, address) = launch(&folder, options);
        Self { process, folder, address }
    }

    pub fn restart(&mut self, options: &Options) {
        self.kill();
        (self.process, self.address) = launch(&self.folder, options);
    }

    fn kill(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }

    pub fn certificate(&self) -> PathBuf {
        self.folder.path().join("cert.pem")
    }

    /// All of it: the heap, stacks, rings, and the pages of code that have run.
    pub fn resident_bytes(&self) -> u64 {
        kibibytes(&format!("/proc/{}/smaps_rollup", self.process.id()), "Rss:") << 10
    }

    /// Time on a core, in user space and the kernel, of all its living threads.
    pub fn cpu(&self) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.process.id())).unwrap().flatten();
        let statistics =
            threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
        Duration::from_nanos(statistics.filter_map(|line| line.split(' ').next()?.parse::<u64>().ok()).sum())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

fn launch(folder: &TempDir, options: &Options) -> (Child, SocketAddr) {
    let mut process = Command::new(env!("CARGO_BIN_EXE_rouse"))
        .args(["serve", "--shards", &options.shards.to_string(), "--io", &options.io])
        .args(["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0", "--tls-listen", "127.0.0.1:0"])
        .args(["--tls-cert", "cert.pem", "--tls-key", "key.pem", "--set", "limits.silence=1h"])
        .current_dir(folder.path())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut log = BufReader::new(process.stderr.take().unwrap()).lines().map_while(Result::ok);
    let start: Vec<_> = log.by_ref().take_while(|line| !line.contains("set public_url")).collect();
    let listeners =
        [start.join("\n"), log.next().unwrap_or_else(|| panic!("the server did not start: {start:?}"))];
    let address = listeners[usize::from(!options.tls)].rsplit("://").next().unwrap().parse().unwrap();
    (process, address)
}

/// The figure after `label` in a file of `/proc`.
pub fn kibibytes(file: &str, label: &str) -> u64 {
    let text = fs::read_to_string(file).unwrap();
    text.lines().find_map(|line| line.strip_prefix(label)?.trim().strip_suffix(" kB")?.parse().ok()).unwrap()
}
