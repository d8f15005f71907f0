//! Settings that a reload cannot change, and an upgrade can.

use std::net::TcpStream;

use crate::harness::{Browser, Http, Mode, Server, eventually, reserve_port};

#[test]
fn shards_and_the_back_end_change_under_the_devices() {
    let settings = |io, shards| format!("io = '{io}'\nshards = {shards}");
    let mut server = Server::upgradable(Mode { tls: true, ..Mode::ANY }, &settings("uring", 2));
    let mut browsers = Vec::from_iter((0..24).map(|_| Browser::new(&server)));
    let paths = Vec::from_iter(browsers.iter_mut().map(|browser| browser.register(1, None)));
    let mut sender = server.http();
    for (io, shards) in [("uring", 5), ("epoll", 1), ("uring-fd", 4), ("epoll", 3), ("uring", 1)] {
        let earlier = server.log().len();
        server.configure(&settings(io, shards));
        server.upgrade();
        let name = if io == "epoll" { "epoll" } else { "io_uring" };
        assert!(server.log()[earlier..].contains(&format!(" {shards} shards on {name}")));
        for (browser, path) in browsers.iter_mut().zip(&paths) {
            sender.push_all(path, "", &[io]);
            assert_eq!(browser.take(1), [io]);
        }
    }
}

#[test]
fn a_secret_is_rotated() {
    let [old, new] = ["11", "22"].map(|byte| format!("'{}'", byte.repeat(32)));
    let mut server = Server::upgradable(Mode::ANY, &format!("secrets = [{old}]"));
    let mut browser = Browser::new(&server);
    let old_path = browser.register(1, None);
    server.configure(&format!("secrets = [{new}, {old}]"));
    server.upgrade();
    let new_path = browser.register(2, None);
    for path in [&old_path, &new_path] {
        browser.expect_push(&server, path, "under both");
    }
    server.configure(&format!("secrets = [{new}]"));
    server.upgrade();
    assert_ne!(server.http().push(&old_path, "", "retired").status, 201);
    browser.expect_push(&server, &new_path, "under the new one");
}

#[test]
fn the_listener_moves_and_its_devices_stay() {
    let mut server = Server::upgradable(Mode::ANY, &format!("listen = '127.0.0.1:{}'", reserve_port()));
    let (mut browser, moved) = (Browser::new(&server), format!("127.0.0.1:{}", reserve_port()));
    let path = browser.register(1, None);
    server.configure(&format!("listen = '{moved}'"));
    server.upgrade();
    Http::over(Box::new(TcpStream::connect(moved).unwrap())).push_all(&path, "", &["moved"]);
    assert_eq!(browser.take(1), ["moved"]);
    eventually("the old port is shut", || TcpStream::connect(server.address).is_err());
}
