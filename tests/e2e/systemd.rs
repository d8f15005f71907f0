//! What each long-running command tells systemd.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Stdio;

use rustix::process::Signal;

use crate::commands::failure;
use crate::harness::{Mode, PATIENCE, Server, eventually, rouse};

fn hear(socket: &UnixDatagram) -> String {
    let mut buffer = [0; 1024];
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let length = socket.recv(&mut buffer).unwrap();
    String::from_utf8(buffer[..length].into()).unwrap()
}

#[test]
fn each_command_says_that_it_is_ready_and_how_long_it_needs_to_stop() {
    for (command, seconds) in [("serve", 5 + 3600 + 10 + 15 + 30), ("relay", 30), ("wakeup-proxy", 30)] {
        let mut server = Server::prepare(Mode::ANY);
        server.configure("drain.spread = '1h'\nwakeup_proxy.ranges = ['127.0.0.0/8']");
        let socket = UnixDatagram::bind(server.path("notify")).unwrap();
        let mut rouse = rouse(server.folder.path());
        rouse.args([command, "-c", "rouse.toml", "--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]);
        rouse.env("NOTIFY_SOCKET", server.path("notify"));
        server.spawn(rouse);
        assert_eq!(hear(&socket), "STATUS=starting\n");
        assert!(hear(&socket).starts_with("READY=1\nSTATUS="));
        assert_eq!(server.admin().request("GET", "/readyz", "", "").status, 200);
        server.signal(Signal::TERM);
        assert!(
            hear(&socket).starts_with(&format!("STOPPING=1\nEXTEND_TIMEOUT_USEC={seconds}000000\nSTATUS="))
        );
        // This one ends the wait for a load balancer.
        if command == "serve" {
            server.signal(Signal::TERM);
        }
        eventually("it exits", || server.exit_status().is_some());
        assert!(server.exit_status().unwrap().success());
    }
}

#[test]
fn a_start_that_fails_gives_its_cause_and_is_never_ready() {
    let server = Server::prepare(Mode { io: "epoll", tls: false });
    server.configure("store = 'embedded'\ndata_dir = 'cert.pem'");
    let name = server.folder.path().to_str().unwrap();
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap();
    let error = failure(server.command().env("NOTIFY_SOCKET", format!("@{name}")));
    assert_eq!(
        [hear(&socket), hear(&socket)],
        ["STATUS=starting\n".into(), error.replace("rouse: ", "STATUS=")]
    );
}

#[test]
fn the_old_process_names_the_new_one_and_one_that_fails_says_nothing() {
    let mut server = Server::prepare(Mode::ANY);
    server.configure("drain.spread = 0");
    let (socket, mut command) =
        (UnixDatagram::bind(server.path("notify")).unwrap(), server.upgradable_command());
    command.env("NOTIFY_SOCKET", server.path("notify"));
    server.launch(command);
    while !hear(&socket).starts_with("READY=1") {}

    server.configure("limits.tll = 1");
    server.signal(Signal::USR2);
    server.await_log("not upgraded");
    server.configure("drain.spread = 0");
    for _ in 0..2 {
        let mut upgrade = server.tool(&["upgrade"]).stdout(Stdio::null()).spawn().unwrap();
        let said = hear(&socket);
        let main = said.strip_prefix("MAINPID=").and_then(|rest| rest.lines().next()).expect(&said);
        // systemd lets only its own child drain, and here the test stands for it.
        let status = std::fs::read_to_string(format!("/proc/{main}/status")).unwrap();
        assert!(status.contains(&format!("PPid:\t{}\n", std::process::id())), "{status}");
        let arguments = std::fs::read_to_string(format!("/proc/{main}/cmdline")).unwrap();
        assert_eq!(arguments.matches("--detached").count(), 1);
        assert!(upgrade.wait().unwrap().success());
        server.follow_successor(&format!("process {main}"));
    }
    server.signal(Signal::TERM);
    assert!(hear(&socket).starts_with("STOPPING=1"));
    server.await_success();
}
