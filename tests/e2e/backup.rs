//! `rouse store backup`.

mod as_root;

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::commands::failure;
use crate::harness::{Browser, Mode, Redis, Server, Traffic, numbered};

const EMBEDDED: &str = "store = 'embedded'";

/// A server that has the backup as its data directory.
#[track_caller]
fn back_up_and_restore(server: &Server) -> Server {
    let mut restored = Server::prepare(Mode::ANY);
    let output = server.store_command("backup").arg(restored.path("rouse-data")).output().unwrap();
    let [said, progress] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success() && said.starts_with("Backed up "), "{said}{progress}");
    assert!(progress.starts_with("copied "), "{progress}");
    restored.configure(EMBEDDED);
    restored.restart();
    restored
}

#[test]
fn under_load_it_holds_all_that_was_accepted_before_it_and_not_acknowledged() {
    let mut server = Server::start(Mode::ANY, EMBEDDED);
    let earlier = [(); 20].map(|()| Browser::absent(&server));
    earlier.iter().for_each(|(_, path)| server.http().push_all(path, "", &numbered(0..5)));
    // Its recovery moves those into the tables, so that the journals are not all there is.
    server.restart();
    let mut reader = Browser::new(&server);
    let path = reader.register(1, None);
    reader.expect_push(&server, &path, "acknowledged");
    reader.expect_nothing();
    let reader = reader.leave();
    // A backup takes what is synced, and an ack is not until a later message is.
    server.http().push_all(&path, "", &["kept"]);

    let absent = [(); 3].map(|()| Browser::absent(&server));
    let traffic = absent.each_ref().map(|(_, path)| Traffic::start(&server, path));
    for _ in 0..2 {
        let accepted = traffic.each_ref().map(Traffic::accepted);
        let restored = back_up_and_restore(&server);
        for ((uaid, _), count) in absent.iter().zip(accepted) {
            assert_eq!(Browser::returning(&restored, uaid).take_each(count), numbered(0..count));
        }
        for (uaid, path) in &earlier {
            let mut browser = Browser::returning(&restored, uaid);
            assert_eq!(browser.take(5), numbered(0..5));
            browser.expect_push(&restored, path, "its push URL still works");
        }
        assert_eq!(Browser::returning(&restored, &reader).take(1), ["kept"]);
    }
    let counts = traffic.map(Traffic::stop);
    assert_eq!(Browser::returning(&server, &absent[0].0).take_each(counts[0]), numbered(0..counts[0]));
}

#[test]
fn a_store_whose_server_was_killed_is_backed_up_too_and_only_its_owner_can_read_the_copy() {
    let mut server = Server::start(Mode::ANY, EMBEDDED);
    let (uaid, path) = Browser::absent(&server);
    server.http().push_all(&path, "", &["kept"]);
    server.kill();
    let restored = back_up_and_restore(&server);
    assert_eq!(Browser::returning(&restored, &uaid).take(1), ["kept"]);
    for name in ["rouse-data", "rouse-data/secret"] {
        assert_eq!(restored.path(name).metadata().unwrap().permissions().mode() & 0o077, 0, "{name}");
    }
}

#[test]
fn it_overwrites_nothing_and_says_what_it_cannot_do() {
    let server = Server::start(Mode::ANY, EMBEDDED);
    let mut browser = Browser::new(&server);
    fs::create_dir(server.path("used")).unwrap();
    fs::write(server.path("used/notes"), "mine").unwrap();
    let refusal = |to: &str| failure(server.store_command("backup").arg(to));
    for to in ["used", "rouse-data", "cert.pem", "cert.pem/below"] {
        let error = refusal(to);
        assert!(error.contains(to), "{error}");
    }
    assert_eq!(fs::read_dir(server.path("used")).unwrap().count(), 1);
    assert!(refusal("redis://127.0.0.1:1").contains("rouse store copy"));
    server.configure("store = 'embedded'\ndata_dir = 'nowhere'");
    assert!(refusal("copy").contains("holds no store"));
    server.configure(&Redis::settings_for("redis://127.0.0.1:1", ""));
    assert!(refusal("copy").contains("Redis"));
    assert!(!server.path("copy").exists());
    browser.expect_nothing();
}
