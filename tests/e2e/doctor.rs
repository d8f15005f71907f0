//! `rouse doctor`, held against what `rouse serve` does under the same limits.

use std::process::Command;

use crate::harness::{Mode, Server, rouse};

const OPEN_FILES: usize = 700;

/// `command`, under a lower limit on open files. The soft limit is lower still, for rouse to raise.
fn limited(server: &Server, command: &Command) -> Command {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", &format!("ulimit -Sn 100 && ulimit -Hn {OPEN_FILES} && exec \"$@\""), "sh"]);
    shell.arg(command.get_program()).args(command.get_args()).current_dir(server.folder.path()).env_clear();
    shell.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    shell
}

/// The exit status, and all that was printed.
fn doctor(server: &Server, connections: &str) -> (i32, String) {
    let mut command = rouse(server.folder.path());
    command.args(["doctor", "--config", "rouse.toml", "--connections", connections]);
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
