//! Each way in which an upgrade can fail.

use std::fs;
use std::net::TcpListener;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Browser, Mode, Server, Traffic, eventually, length, numbered, rouse};

in_every_mode! { a_process_that_fails_during_the_pause_is_given_up }

const NEEDS_RESTART: i32 = 3;

/// Shell commands that say the handover's first words, each behind its length.
const PREPARED: &str = r"printf '\1\0\0\0\0\0\0\0\1' >&0";
const READY: &str = r"printf '\1\0\0\0\0\0\0\0\2' >&0";

fn hello(version: u8) -> String {
    format!(r"printf '\10\0\0\0\0\0\0\0rouse\{version}\{version}\0' >&0")
}

impl Server {
    /// The server will run `sh serve …`, and so this script.
    fn install_script(&self, script: &str) {
        fs::write(self.path("serve"), format!("PATH=/usr/bin:/bin\n{script}\n")).unwrap();
        self.install("/bin/sh");
    }

    fn install_rouse(&self) {
        self.install(rouse(self.folder.path()).get_program());
    }
}

/// Runs `failures` under pushes to a connected device. None of them may be noticed, and an upgrade must work afterwards.
fn expect_no_harm(mode: Mode, settings: &str, failures: impl FnOnce(&Server) -> u64) {
    let mut server = Server::upgradable(mode, settings);
    let mut browser = Browser::new(&server);
    let traffic = Traffic::start(&server, &browser.register(1, None));
    let count = failures(&server);
    traffic.await_more();
    assert_eq!((server.metric("upgrade_failures_total"), server.readiness().status), (count, 200));
    Browser::new(&server).leave();

    server.install_rouse();
    server.reload("upgrade = { start_timeout = '10m', pause_timeout = '10m' }");
    server.upgrade();
    let count = traffic.stop();
    assert_eq!(browser.take_each(count), numbered(0..count));
    browser.expect_nothing();
}

#[test]
fn a_binary_that_is_missing_too_old_or_not_rouse_is_named() {
    expect_no_harm(Mode::ANY, "", |server| {
        fs::remove_file(server.path("rouse")).unwrap();
        let error = server.fail_to_upgrade(1);
        assert!(error.contains(&format!("cannot start {}", server.path("rouse").display())), "{error}");
        let scripts = [
            // As a release does that does not know the flag.
            ("exit 2", NEEDS_RESTART, "too old to take over"),
            (&format!("{}; exec sleep 60", hello(0)), NEEDS_RESTART, "too old to take over"),
            (&format!("{}; exec sleep 60", hello(7)), NEEDS_RESTART, "too new to take over"),
            (r"printf '\2\0\0\0\0\0\0\0hi' >&0; exec sleep 60", 1, "does not speak the handover"),
            ("exit 0", 1, "ended before it took over"),
            ("kill -s SEGV $$", 1, "SIGSEGV"),
        ];
        for (script, status, cause) in &scripts {
            server.install_script(script);
            let error = server.fail_to_upgrade(*status);
            assert!(error.contains(cause), "{script}: {error}");
        }
        1 + scripts.len() as u64
    });
}

#[test]
fn settings_that_the_new_process_cannot_use_are_named() {
    expect_no_harm(Mode::ANY, "", |server| {
        let taken = TcpListener::bind("127.0.0.1:0").unwrap();
        let files = [
            ("tls = { cert = 'nowhere.pem', key = 'key.pem', listen = '127.0.0.1:0' }".into(), "nowhere.pem"),
            (format!("listen = '{}'", taken.local_addr().unwrap()), "in use"),
        ];
        for (file, cause) in &files {
            server.configure(file);
            let earlier = server.log().len();
            server.signal(Signal::USR2);
            eventually("it has tried", || server.log()[earlier..].contains("not upgraded"));
            assert!(server.log()[earlier..].contains(cause));
        }
        server.configure("limits.tll = '1h'");
        server.signal(Signal::USR2);
        server.await_log("tll");
        3
    });
}

#[test]
fn another_data_directory_needs_a_restart_and_is_not_made() {
    let server = Server::upgradable(Mode::ANY, "store = 'embedded'");
    let mut browser = Browser::new(&server);
    server.configure("store = 'embedded'\ndata_dir = 'elsewhere'");
    let error = server.tool(&["upgrade"]).output().unwrap();
    assert_eq!(error.status.code(), Some(NEEDS_RESTART));
    assert!(String::from_utf8(error.stderr).unwrap().contains("no server"));
    server.signal(Signal::USR2);
    server.await_log("names another store than the running server's; restart instead");
    assert!(!server.path("elsewhere").exists());
    browser.expect_nothing();
}

#[test]
fn a_process_that_hangs_at_its_start_is_killed() {
    expect_no_harm(Mode::ANY, "upgrade = { start_timeout = '1s', pause_timeout = '10m' }", |server| {
        server.install_script("echo $$ >pid; exec sleep 600");
        assert!(server.fail_to_upgrade(1).contains("did not answer within upgrade.start_timeout"));
        let process = format!("/proc/{}", await_pid(server));
        eventually("it has gone", || !fs::exists(&process).unwrap());
        1
    });
}

fn a_process_that_fails_during_the_pause_is_given_up(mode: Mode) {
    expect_no_harm(mode, "upgrade.pause_timeout = '1s'", |server| {
        server.install_script(&format!("{}; {PREPARED}; exec sleep 600", hello(1)));
        assert!(server.fail_to_upgrade(1).contains("upgrade.pause_timeout"));
        server.reload("upgrade.pause_timeout = '10m'");
        server.install_script(&format!("{}; {PREPARED}; sleep 0.3; kill -s KILL $$", hello(1)));
        assert!(server.fail_to_upgrade(1).contains("SIGKILL"));
        2
    });
}

#[test]
fn a_process_that_dies_once_it_has_the_keys_ends_the_server_and_loses_nothing() {
    let mut server = Server::upgradable(Mode::ANY, "");
    let (uaid, path) = Browser::absent(&server);
    let traffic = Traffic::start(&server, &path);
    // The script learns of the commit from the record of a connection that has sent these words.
    let mut marked = server.http();
    marked.send("GET /the-marker HTTP/1.1\r\n");
    server.install_script(&format!("{}; {PREPARED}; {READY}; grep -qa the-marker", hello(1)));
    let output = server.tool(&["upgrade"]).output().unwrap();
    assert_eq!(output.status.code(), Some(NEEDS_RESTART));
    eventually("it exits", || server.exit_status().is_some());
    assert!(!server.exit_status().unwrap().success() && server.log().contains("failed as it took over"));

    let (accepted, _) = traffic.try_stop();
    server.restart();
    assert_eq!(Browser::returning(&server, &uaid).take_each(accepted), numbered(0..accepted));
}

#[test]
fn a_stop_ends_an_upgrade_that_is_waiting() {
    let mut server = Server::upgradable(Mode::ANY, "drain.spread = 0");
    server.install_script("echo $$ >pid; exec sleep 600");
    server.signal(Signal::USR2);
    await_pid(&server);
    server.signal(Signal::TERM);
    server.await_success();
}

/// Of a script that has written it down.
fn await_pid(server: &Server) -> Pid {
    let (read, give_up_at) =
        (|| fs::read_to_string(server.path("pid")), Instant::now() + crate::harness::PATIENCE);
    loop {
        if let Some(pid) = read().ok().and_then(|text| text.strip_suffix('\n')?.parse().ok()) {
            return Pid::from_raw(pid).unwrap();
        }
        assert!(Instant::now() < give_up_at, "the new process did not start");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn no_accepted_message_is_lost_whenever_either_process_is_killed() {
    let mut server = Server::upgradable(Mode::ANY, "");
    let began = Instant::now();
    server.upgrade();
    let (whole, rounds) = (began.elapsed(), length(12, 400));
    for round in 0..rounds {
        let (uaid, path) = Browser::absent(&server);
        let (_connected, traffic) = (Browser::new(&server), Traffic::start(&server, &path));
        _ = fs::remove_file(server.path("pid"));
        let program = rouse(server.folder.path()).get_program().display().to_string();
        server.install_script(&format!("echo $$ >pid; exec '{program}' serve \"$@\""));
        server.signal(Signal::USR2);
        let successor = await_pid(&server);
        std::thread::sleep(whole.mul_f64((round as f64 + fastrand::f64()) / rounds as f64));
        kill_process(if round % 2 == 0 { server.pid() } else { successor }, Signal::KILL).unwrap();

        // One of them may go on serving. Whatever that accepts must last too.
        eventually("the old process has ended or gone on", || {
            server.exit_status().is_some() || server.log().contains("not upgraded")
        });
        traffic.await_more();
        let was_given_up = server.log().contains("not upgraded") || round % 2 == 1;
        server.kill();
        if !was_given_up {
            server.follow(successor);
            server.kill();
        }
        let (accepted, _) = traffic.try_stop();
        server.launch(server.upgradable_command());
        assert_eq!(
            Browser::returning(&server, &uaid).take_each(accepted),
            numbered(0..accepted),
            "round {round}"
        );
    }
}
