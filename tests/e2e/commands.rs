//! The commands, as a user runs them.

use std::fs::{self, File};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::harness::{Device, Mode, PATIENCE, Server, eventually, rouse};

in_every_mode! {
    device_and_send_deliver_a_notification_live_and_later,
    sigterm_closes_devices_and_exits_0,
}

/// The one line with which a command fails.
#[track_caller]
pub fn failure(command: &mut Command) -> String {
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let deadline = Instant::now() + PATIENCE;
    while child.try_wait().unwrap().is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
    // A server that should have been refused would run for ever.
    _ = child.kill();
    let output = child.wait_with_output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), error.lines().count()), (Some(1), 1), "{error}");
    error
}

/// `rouse device`, with all that it prints in a file.
struct Running<'a>(Child, &'a Server);

impl<'a> Running<'a> {
    fn device(server: &'a Server, flags: &[&str]) -> Self {
        let output = File::create(server.path("printed")).unwrap();
        let mut command = rouse(server.folder.path());
        command.args(["device", &server.url(), "--ca", "cert.pem"]).args(flags);
        Self(command.stderr(output.try_clone().unwrap()).stdout(output).spawn().unwrap(), server)
    }

    #[track_caller]
    fn line_with(&self, text: &str) -> String {
        let mut found = None;
        eventually(text, || {
            let printed = fs::read_to_string(self.1.path("printed")).unwrap();
            found = printed
                .split_inclusive('\n')
                .find(|line| line.contains(text) && line.ends_with('\n'))
                .map(String::from);
            found.is_some()
        });
        found.unwrap().trim().into()
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Runs the line that `rouse device` printed, with another message.
fn send(server: &Server, line: &str, message: &str) {
    let origin = &line[line.find("http://").unwrap()..line.find("/notify/").unwrap()];
    let line = line.replace(origin, &server.url()).replace("Hello", message);
    let output = Command::new("/bin/sh")
        .args(["-c", &line])
        .env_clear()
        .env("HOME", server.folder.path())
        .output()
        .unwrap();
    assert_eq!(output.stdout, b"ACCEPTED\n", "{output:?}");
}

fn device_and_send_deliver_a_notification_live_and_later(mode: Mode) {
    let server = Server::start(mode, "");
    let mut device = Running::device(&server, &["--count", "1"]);
    let line = device.line_with("rouse send");
    send(&server, &line, "'first \u{1b}[2J'");
    assert_eq!(device.line_with("first"), r"first \u{1b}[2J");
    assert!(device.0.wait().unwrap().success());

    send(&server, &line, "second");
    let device = Running::device(&server, &[]);
    assert_eq!(device.line_with("rouse send"), line);
    device.line_with("second");
    assert!(!fs::read_to_string(server.path("printed")).unwrap().contains("first"));
}

#[test]
fn the_device_sleeps_and_wakes() {
    let settings =
        "[wakeup]\nidle_close = '300ms'\n[[wakeup.networks]]\nnetid = 'lab'\nranges = ['127.0.0.0/8']";
    let server = Server::start(Mode::ANY, settings);
    let device = Running::device(&server, &["--wake", "127.0.0.1:0", "--netid", "lab"]);
    device.line_with("asleep");
    send(&server, &device.line_with("rouse send"), "morning");
    device.line_with("woken");
    device.line_with("morning");
}

#[test]
fn an_error_is_one_line_with_its_cause() {
    let server = Server::start(Mode::ANY, "");
    Running::device(&server, &[]).line_with("rouse send");
    let unknown = format!("{}/notify/{}", server.url(), "0".repeat(64));
    fs::write(server.path("broken.toml"), "shards = 1\ntoken_key = \"hunter2\n").unwrap();
    fs::write(server.path("pasted.toml"), "shards\u{a0}= 1\n").unwrap();
    let taken = server.address.to_string();
    for (arguments, cause) in [
        (&["send", &unknown, "hi"][..], "No valid AppToken"),
        (&["send", &unknown, "hi", "--key", "cert.pem"], "not an RSA private key"),
        (&["serve", "--config", "broken.toml"], "broken.toml: line 2"),
        (&["serve", "--config", "pasted.toml"], "no-break space"),
        (&["serve", "--config", "absent.toml"], "absent.toml"),
        (&["serve", "--set", "limits.tll=1"], "`limits.ttl`"),
        (
            &["serve", "--tls-listen", "127.0.0.1:0", "--tls-cert", "key.pem", "--tls-key", "key.pem"],
            "no certificate",
        ),
        (
            &[
                "serve",
                "--data-dir",
                "other",
                "--io",
                "epoll",
                "--admin-listen",
                "127.0.0.1:0",
                "--listen",
                &taken,
            ],
            "in use",
        ),
    ] {
        let error = failure(rouse(server.folder.path()).args(arguments));
        assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
    }
    assert_eq!(
        rouse(server.folder.path()).args(["send", "not a URL", "hi"]).output().unwrap().status.code(),
        Some(2)
    );
}

fn sigterm_closes_devices_and_exits_0(mode: Mode) {
    let mut server = Server::start(mode, "drain.spread = '500ms'");
    let devices: Vec<_> = (0..5).map(|_| Device::new(&server)).collect();
    server.signal(Signal::TERM);
    devices.into_iter().for_each(|mut device| assert_eq!(device.expect_close(), 1012));
    eventually("the server exits", || server.exit_status().is_some());
    assert!(server.exit_status().unwrap().success());
}
