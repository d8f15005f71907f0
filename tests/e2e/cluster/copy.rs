//! `rouse store copy`.

use std::fs;

use crate::commands::failure;
use crate::harness::{Device, Mode, Redis, Sender, Server, rouse};

fn copy(server: &Server, from: &str, to: &str) -> String {
    let output = rouse(server.folder.path()).args(["store", "copy", from, to]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// A stopped node with one message waiting, and its device's token and path.
fn stopped() -> (Server, String, String) {
    let mut server = Server::start(Mode::ANY, "store = 'embedded'");
    let (token, path) = Device::absent(&server, "app");
    Sender::to(&server).send(&path, "waiting");
    assert!(
        failure(rouse(server.folder.path()).args(["store", "copy", "rouse-data", "early"]))
            .contains("in use")
    );
    server.kill();
    (server, token, path)
}

#[track_caller]
fn expect_working(server: &Server, token: &str, path: &str) {
    Sender::to(server).send(path, "new");
    assert_eq!(Device::returning(server, token).take(2), ["waiting", "new"]);
}

#[test]
fn a_backup_serves_the_same_devices() {
    let (mut server, token, path) = stopped();
    assert!(copy(&server, "embedded", "backup").starts_with("Copied 1 devices, 1 subscriptions, 1 messages"));
    for (from, to, cause) in [("rouse-data", "backup", "not empty"), ("missing", "other", "holds no store")] {
        assert!(failure(rouse(server.folder.path()).args(["store", "copy", from, to])).contains(cause));
    }
    server.configure("store = 'embedded'\ndata_dir = 'backup'");
    server.restart();
    expect_working(&server, &token, &path);
}

#[test]
#[ignore = "needs redis-server, which tests/run installs"]
fn a_node_grows_into_a_cluster_and_back_with_no_device_registering_again() {
    let ((mut server, token, path), redis) = (stopped(), Redis::start(""));
    let secret = fs::read_to_string(server.path("rouse-data/secret")).unwrap();
    let printed = copy(&server, "rouse-data", &redis.url());
    assert!(printed.contains("rouse-data/secret") && !printed.contains(secret.trim()), "{printed}");
    copy(&server, &redis.url(), "back");

    for store in [format!("store = '{}'", redis.url()), "store = 'embedded'\ndata_dir = 'back'".into()] {
        server.configure(&format!("secrets = ['{}']\n{store}", secret.trim()));
        server.restart();
        expect_working(&server, &token, &path);
        let refusal = failure(rouse(server.folder.path()).args(["store", "copy", &redis.url(), "live"]));
        assert!(refusal.contains("stop every node"), "{refusal}");
    }
}
