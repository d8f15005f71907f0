//! `[access]` and `[[fleets]]`: mistakes, warnings and reloads.

use serde_json::json;

use super::client::{DIALECTS, Dialect, Route, answer};
use super::{KIOSKS_KEY, TERMINALS_KEY, admin, closed, open, start, tables};
use crate::commands::failure;
use crate::gcm;
use crate::harness::{Mode, Server, eventually_eq, rouse};

fn warnings(log: &str) -> Vec<&str> {
    log.lines().filter(|line| line.contains("WARN")).collect()
}

#[test]
fn a_mistake_is_named_and_no_key_is_shown() {
    let server = Server::prepare(Mode::ANY);
    let with_tls = |terminals| open(terminals).replace("[tls]\n", "[tls]\nlisten = '127.0.0.1:0'\n");
    let too_many = String::from_iter((0..199).map(|number| format!("[[fleets]]\nname = 'f{number}'\n")));
    for (settings, cause) in [
        (open("[[fleets]]\nkeys = []"), "name"),
        (open("[[fleets]]\nname = ''"), "name"),
        (open("[[fleets]]\nname = 'a/b'"), "name"),
        (open(&format!("[[fleets]]\nname = '{}'", "x".repeat(65))), "name"),
        (open("[[fleets]]\nname = 'kiosks'"), "fleets[2].name"),
        (open(&too_many), "200"),
        (open("").replace(KIOSKS_KEY, TERMINALS_KEY), "key"),
        (open("").replace(KIOSKS_KEY, ""), "key"),
        (open("").replace(KIOSKS_KEY, &format!("{KIOSKS_KEY}/")), "key"),
        (open("services = ['CHAT']"), "fleets[1].services"),
        (tables("services = ['WEBPSH']", ""), "access.services"),
        (tables("anonymus = false", ""), "access.anonymous"),
        (open("senders = ['999']"), "fleets[1].senders"),
        (open("max_device = 1"), "max_devices"),
        (open("max_devices = -1"), "max_devices"),
        (open("max_stored = 'plenty'"), "max_stored"),
        (open("code_ttl = 'soon'"), "code_ttl"),
        (open("client_ca = 'cert.pem'"), "tls.listen"),
        (with_tls("client_ca = 'absent.pem'"), "absent.pem"),
        (with_tls("client_ca = 'key.pem'"), "key.pem"),
    ] {
        server.configure(&settings);
        let error = failure(rouse(server.folder.path()).args(["config", "--check", "rouse.toml"]));
        assert!(error.contains(cause) && !error.contains("0123456789"), "{cause}: {error}");
        assert_eq!(failure(&mut server.command()), error);
    }
}

#[test]
fn a_short_key_works_and_brings_a_warning() {
    let server = start(&closed("").replace(TERMINALS_KEY, "hunter2"));
    let log = server.log();
    assert!(warnings(&log).iter().any(|line| line.contains("fleets[1].keys")), "{log}");
    assert!(!log.contains("hunter2") && !warnings(&log).concat().contains("fleets[0]"), "{log}");
    Dialect::Channel.enrol(&server, &Route::with("hunter2"));
}

#[test]
fn taking_anonymous_devices_beyond_loopback_brings_a_warning() {
    // Nothing connects to these servers, and each is killed as soon as it has started.
    let warns = |address: &str, settings: &str| {
        let server = start(&format!("listen = '{address}:0'\npublic_url = 'https://localhost'\n{settings}"));
        warnings(&server.log()).iter().any(|line| line.contains("access.anonymous"))
    };
    assert!(warns("0.0.0.0", "") && warns("0.0.0.0", &open("")));
    assert!(!warns("0.0.0.0", &closed("")) && !warns("127.0.0.1", ""));
}

#[test]
fn a_reload_makes_the_first_fleet_and_closes_the_server_and_another_opens_it() {
    let server = start(&gcm::settings(""));
    let mut anonymous = DIALECTS.map(|dialect| dialect.enrol(&server, &Route::bare()));
    let addresses = anonymous.each_mut().map(|client| client.subscribe());

    server.reload(&open(""));
    let mut enrolled = DIALECTS.map(|dialect| dialect.enrol(&server, &Route::terminals()));
    anonymous.iter_mut().for_each(|client| client.expect_nothing());

    server.reload(&closed(""));
    let credentials = anonymous.map(|client| client.expect_eviction());
    eventually_eq(|| server.metric("closes_total{reason=\"anonymous\"}"), 3);
    enrolled.iter_mut().for_each(|client| client.expect_nothing());
    assert_eq!(admin::get(&server, "/api/fleets")["anonymous"], false);

    server.reload(&open(""));
    for (credential, address) in credentials.iter().zip(&addresses) {
        credential.sign_in(&server, &Route::bare()).expect_mail(&server, address);
    }
}

#[test]
fn a_socket_that_was_open_before_a_reload_is_judged_by_the_new_settings() {
    let server = start(&open(""));
    let sockets = [Route::bare(), Route::terminals()].map(|route| route.socket(&server));
    server.reload(&closed("").replace(TERMINALS_KEY, "a-newer-key-0123456789"));
    for mut device in sockets {
        device.send(json!({"messageType": "hello", "use_webpush": true}));
        assert_eq!(answer(&mut device), None);
    }
}

#[test]
fn fleets_may_change_places_in_the_file() {
    let fleet = |name: &str, more: &str| {
        format!("[[fleets]]\nname = '{name}'\nkeys = ['{name}-0123456789abcdef']\n{more}\n")
    };
    let (first, second) =
        (fleet("first", "services = ['WEBPUSH']"), fleet("second", "services = ['NOTIFY']"));
    let mut server = start(&format!("access.anonymous = false\n{first}{second}"));
    let mut client = Dialect::WebPush.enrol(&server, &Route::with("first-0123456789abcdef"));
    let address = client.subscribe();
    let counts = |server: &Server| ["first", "second"].map(|fleet| admin::census(server, fleet));

    server.reload(&format!("access.anonymous = false\n{second}{first}"));
    client.expect_mail(&server, &address);
    eventually_eq(|| counts(&server), [[1, 1, 0, 0, 0], [0; 5]]);
    let credential = client.leave();
    eventually_eq(|| counts(&server), [[1, 0, 0, 1, 0], [0; 5]]);
    server.restart();
    assert_eq!(credential.sign_in(&server, &Route::bare()).credential.report(&server)["fleet"], "first");
}

#[test]
fn a_reload_with_a_mistake_changes_nothing() {
    let server = start(&open(""));
    let mut anonymous = Dialect::Channel.enrol(&server, &Route::bare());
    server.configure(&closed("services = ['UNKNOWN']").replace(TERMINALS_KEY, "a-newer-key-0123456789"));
    let said = server.hang_up();
    assert!(
        said.contains("not reloaded") && said.contains("fleets[1].services") && !said.contains("0123456789"),
        "{said}"
    );
    anonymous.expect_nothing();
    Dialect::Channel.enrol(&server, &Route::terminals());
}
