//! The log: its formats, a storm, and a reader that has stopped.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Device, Link, Mode, Server, eventually, reserve_port};

/// Each makes the relay log that it is linked, and that the link has ended.
fn come_and_go(relay: &Server, times: usize) {
    (0..times).for_each(|_| drop(Link::service(relay, "CHAT")));
}

#[test]
fn a_storm_is_held_back_and_counted_even_after_it_ends() {
    let mut relay = Server::prepare(Mode::ANY);
    relay.relay("");
    come_and_go(&relay, 200);
    let accounted = || {
        let log = relay.log();
        let lines = log.lines().filter(|line| line.contains(" INFO "));
        let held = lines.filter_map(|line| line.split_once(" held=")?.1.parse::<usize>().ok());
        (log.matches("linked to").count(), held.sum::<usize>())
    };
    eventually(
        "every line is logged or counted",
        || matches!(accounted(), (logged, held) if logged + held == 200),
    );
    assert!(accounted().1 > 0);
}

#[test]
fn json_is_an_object_a_line_at_the_level_asked_for() {
    for (level, levels) in [("info", json!(["info", "warn"])), ("warn", json!(["warn"]))] {
        let mut server = Server::prepare(Mode { io: "epoll", tls: true });
        server.configure(&format!("log = {{ format = 'json', level = '{level}' }}"));
        server.adopt(server.command().stderr(File::create(server.path("log")).unwrap()).spawn().unwrap());
        server.await_log("set public_url");
        server.signal(Signal::TERM);
        eventually("the server exits", || server.exit_status().is_some());
        let lines: Vec<Value> =
            server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert!(lines.iter().all(|line| humantime::parse_rfc3339(line["time"].as_str().unwrap()).is_ok()));
        let seen: BTreeSet<_> = lines.iter().map(|line| line["level"].as_str()).collect();
        assert_eq!(json!(seen), levels);
        assert_eq!(lines.last().unwrap()["message"] == "stopped", level == "info");
    }
}

#[test]
fn a_standard_error_that_is_never_read_stops_neither_service_nor_exit() {
    let (mut full, _unread) = UnixStream::pair().unwrap();
    full.set_nonblocking(true).unwrap();
    while full.write(&[0; 64]).map_err(|error| error.kind()) != Err(ErrorKind::WouldBlock) {}
    full.set_nonblocking(false).unwrap();

    // The log cannot say which port was picked, so the server is given one.
    let address = SocketAddr::from(([127, 0, 0, 1], reserve_port()));
    let mut server = Server::prepare(Mode::ANY);
    server.configure(&format!("listen = '{address}'"));
    server.adopt(server.command().stderr(OwnedFd::from(full)).spawn().unwrap());
    eventually("the server listens", || TcpStream::connect(address).is_ok());
    server.address = address;
    let mut device = Device::new(&server);
    assert!(!device.subscribe("app").is_empty());
    drop(device);
    server.signal(Signal::INT);
    eventually("the server exits", || server.exit_status().is_some());
    assert!(server.exit_status().unwrap().success());
}
