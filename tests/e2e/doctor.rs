//! `rouse doctor`, held against what `rouse serve` does under the same limits.

use std::process::Command;

use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};

use crate::harness::{Device, Mode, Server, rouse};

const OPEN_FILES: usize = 700;

/// `command`, under a lower limit on open files. The soft limit is lower still, for rouse to raise.
fn limited(server: &Server, command: &Command) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", &format!("ulimit -Sn 100 && ulimit -Hn {OPEN_FILES} && exec \"$@\""), "sh"]);
    shell.arg(command.get_program()).args(command.get_args()).current_dir(server.folder.path()).env_clear();
    shell.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    shell
}

fn doctor(server: &Server, connections: &str) -> (i32, String) {
    doctor_with(server, &["--connections", connections])
}

/// The exit status, and all that was printed.
fn doctor_with(server: &Server, flags: &[&str]) -> (i32, String) {
    let mut command = rouse(server.folder.path());
    command.args(["doctor", "--config", "rouse.toml"]).args(flags);
    command.env("ROUSE_SHARDS", "3").env("ROUSE_IO", server.mode.io);
    let output = limited(server, &command).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

/// Checks that the doctor passes exactly the room that the server logs, and returns that and the log.
fn agreed_room(io: &'static str, settings: &str, obstacle: &str) -> (usize, String) {
    let mut server = Server::prepare(Mode { io, tls: false });
    server.configure(settings);
    server.launch(limited(&server, &server.command()));
    let log = server.log();
    let room: usize = log.split_once("room for ").unwrap().1.split_once(' ').unwrap().0.parse().unwrap();

    let (status, report) = doctor(&server, &room.to_string());
    assert_eq!(status, 0, "{report}");
    assert!(report.replace(',', "").contains(&format!("room for {room} connections")), "{report}");

    let (status, report) = doctor(&server, &(room + 1).to_string());
    assert_eq!(status, 1, "{report}");
    assert!(report.contains(&format!("for want of {obstacle};")), "{report}");
    let backend = log.split_once(" shards on ").unwrap().1.split_once(',').unwrap().0;
    assert!(report.contains(&format!(" shards on {backend}:")), "{report}");
    (room, log)
}

#[test]
fn it_agrees_with_the_server_on_io_uring() {
    let (room, log) = agreed_room("uring", "", "open files");
    // Which it is depends on the kernel.
    assert!(if log.contains("ordinary descriptors") { room < OPEN_FILES } else { room > 2 * OPEN_FILES });
}

#[test]
fn it_agrees_with_the_server_on_ordinary_descriptors() {
    assert!(agreed_room("uring-fd", "", "open files").0 < OPEN_FILES);
}

#[test]
fn it_agrees_with_the_server_on_epoll() {
    assert!(agreed_room("epoll", "", "open files").0 < OPEN_FILES);
}

#[test]
fn it_agrees_with_the_server_at_the_configured_limit() {
    assert_eq!(agreed_room("auto", "limits.connections = 50", "limits.connections").0, 50);
}

#[test]
fn it_reads_a_count_and_leaves_no_file_behind() {
    let server = Server::prepare(Mode::ANY);
    server.configure("");
    let files = || server.folder.path().read_dir().unwrap().count();
    let before = files();
    let (status, report) = doctor(&server, "1_000_000");
    assert!(status == 1 && report.starts_with("For 1,000,000 plain connections"), "{report}");
    assert_eq!(files(), before);
    for wrong in ["0", "many"] {
        assert_eq!(doctor(&server, wrong).0, 2);
    }
}

/// The report's line for a finding and the advice under it, with single spaces.
#[track_caller]
fn finding(report: &str, name: &str) -> String {
    let mut lines =
        report.lines().skip_while(|line| !line.get(7..).is_some_and(|rest| rest.starts_with(name)));
    let first = lines.next().unwrap_or_else(|| panic!("{report}"));
    let advice = lines.next().filter(|line| line.starts_with(' ')).unwrap_or_default();
    Vec::from_iter(first.split_whitespace().chain(advice.split_whitespace())).join(" ")
}

#[test]
fn it_judges_a_rate_by_the_cores_that_it_may_run_on() {
    let server = Server::prepare(Mode::ANY);
    server.configure("");
    // A child inherits the affinity of the thread that starts it, and this thread ends with the test.
    let mut one_core = CpuSet::new();
    one_core.set(sched_getcpu());
    sched_setaffinity(None, &one_core).unwrap();

    let (status, report) = doctor_with(&server, &["--connections", "10", "--rate", "100"]);
    assert_eq!(status, 0, "{report}");
    assert!(report.contains("Nothing stands in the way of 10."), "{report}");
    assert!(report.contains("The cores are an estimate"), "{report}");

    let (status, report) = doctor_with(&server, &["--connections", "10", "--rate", "20k"]);
    assert_eq!(status, 1, "{report}");
    let cores = finding(&report, "cores");
    assert!(cores.starts_with("SHORT") && cores.contains(" 1.21 fix: "), "{report}");
    assert!(report.contains("10 connections and 20,000 pushes a second do not fit, for want of cores;"));
    assert_eq!(doctor_with(&server, &["--rate", "fast"]).0, 2);
}

#[test]
fn it_times_the_disk_beside_a_running_server_and_leaves_its_directory_alone() {
    // The usual temporary folder may be in RAM.
    let data_dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let settings = format!("store = 'embedded'\ndata_dir = '{}'", data_dir.path().display());
    let server = Server::start(Mode::ANY, &settings);
    let token = Device::absent(&server, "app").0;
    let files =
        || Vec::from_iter(data_dir.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name()));
    let before = files();
    let (status, report) = doctor(&server, "10");
    let sync_time = finding(&report, "disk sync time");
    let is_timed = [" ms under 10 ms", "timed out"].iter().any(|text| sync_time.contains(text));
    assert!(status == 0 && is_timed, "{report}");
    assert_eq!(files(), before);
    Device::returning(&server, &token);
}

#[test]
fn a_disk_that_it_cannot_time_is_only_a_note() {
    let server = Server::prepare(Mode::ANY);
    for (settings, expected) in [
        ("data_dir = '/dev/shm/not/made/yet'", "a reboot loses all mail"),
        ("data_dir = 'cert.pem/data'", "cannot write in cert.pem/data: Not a directory"),
        // Not even root can make a file there.
        ("data_dir = '/proc/rouse-data'", "cannot write in /proc: "),
        (&format!("store = 'redis://127.0.0.1:1'\n{}", crate::secrets::secrets("1")), "Redis syncs the mail"),
    ] {
        server.configure(settings);
        let (status, report) = doctor(&server, "10");
        let sync_time = finding(&report, "disk sync time");
        assert!(status == 0 && sync_time.starts_with("note") && sync_time.contains(expected), "{report}");
    }
}
