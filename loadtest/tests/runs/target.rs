//! Runs against a server that is already there.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use tempfile::TempDir;

use crate::harness::{PROGRAM, Report, SCRATCH, command, eventually, small};

struct Server {
    process: Child,
    folder: TempDir,
}

impl Server {
    fn start() -> Self {
        let folder = TempDir::new_in(SCRATCH).unwrap();
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        fs::write(folder.path().join("cert.pem"), made.cert.pem()).unwrap();
        fs::write(folder.path().join("key.pem"), made.signing_key.serialize_pem()).unwrap();
        let words = "serve --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 --tls-listen 127.0.0.1:0 \
                     --tls-cert cert.pem --tls-key key.pem --set token_key=sesame";
        let log = File::create(folder.path().join("log")).unwrap();
        let mut server = Command::new(PROGRAM);
        server.arg0("rouse").args(words.split_whitespace()).current_dir(folder.path()).stderr(log);
        Self { process: server.spawn().unwrap(), folder }
    }

    fn url(&self, label: &str) -> String {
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

#[test]
fn two_generators_share_a_server() {
    let server = Server::start();
    let words = "push --rate 256 --duration 1s --dialect notify --token-key sesame --target";
    let mut plain =
        small(&format!("{words} {} --server-pid {}", server.url("listening on "), server.process.id()));
    let mut secure = small(&format!("{words} {} --offset 1000 --source 127.2.0.0/29", server.url("TLS on ")));
    secure.arg("--ca").arg(server.folder.path().join("cert.pem"));
    let (plain, secure) = std::thread::scope(|scope| {
        let other = scope.spawn(|| Report::of(&mut secure, 0));
        (Report::of(&mut plain, 0), other.join().unwrap())
    });
    plain.assert_delivered(256);
    secure.assert_delivered(256);
    assert!(plain.figure("resident_settled_bytes") > 0.0);
    assert!(
        secure.0["figures"].get("resident_settled_bytes").is_none(),
        "it was given no process to measure"
    );
    assert!(!plain.0.to_string().contains("sesame"));
}

#[test]
fn devices_that_cannot_sign_in_fail_the_run_with_the_reason() {
    let server = Server::start();
    let words = format!(
        "idle --devices 5 --dialect notify --timeout 2s --json --target {}",
        server.url("listening on ")
    );
    let report = Report::of(&mut command(&words), 1);
    assert!(report.count("failed_sign_ins") > 0 && report.0["notes"].to_string().contains("token_key"));
}
