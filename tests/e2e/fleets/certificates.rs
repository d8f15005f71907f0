//! Enrolment by client certificate.

use rcgen::{DnType, ExtendedKeyUsagePurpose, KeyPair, date_time_ymd};
use rustls::version::{TLS12, TLS13};
use serde_json::json;

use super::authority::{Authority, CLIENT_CA, TLS, start_trusting};
use super::client::{DIALECTS, Dialect, Route, absent};
use super::{AWKWARD_NAME, admin, closed, open};
use crate::harness::{Http, Mode, Server, rouse};

#[test]
fn a_certificate_enrols_a_device_under_its_common_name() {
    for (io, version) in [("uring", &TLS13), ("uring-fd", &TLS12), ("epoll", &TLS13)] {
        let (server, authority) = start_trusting(Mode { io, tls: true }, &closed(CLIENT_CA));
        for dialect in DIALECTS {
            let name = format!("{dialect:?} {AWKWARD_NAME}");
            let route = Route::bare().with_tls(authority.issue(&name).client(&[version]));
            let (credential, address) = absent(&server, dialect, &route);
            credential.sign_in(&server, &route).expect_mail(&server, &address);
            let report = credential.report(&server);
            assert_eq!([&report["fleet"], &report["name"]], ["terminals", &name]);
        }
    }
}

#[test]
fn the_client_library_enrols_by_certificate() {
    use crate::client::{await_event, config, is_connected, open};
    let (server, authority) = start_trusting(TLS, &closed(CLIENT_CA));
    authority.intermediate().issue("T-1").save(&server);
    let config = config(&server).certificate_files(server.path("device.pem"), server.path("device.key"));
    await_event(&mut open(&server, config.gcm("123", "app")), is_connected);
    assert_eq!(admin::listed(&server, "", "name"), ["T-1"]);
}

#[test]
fn the_device_command_enrols_by_certificate_with_a_token_and_as_a_channel() {
    let (server, authority) = start_trusting(TLS, &closed(CLIENT_CA));
    for (name, flags) in [("T-1", &[][..]), ("T-2", &["--sender", "123"])] {
        authority.intermediate().issue(name).save(&server);
        let mut command = rouse(server.folder.path());
        command.args(["device", &server.url(), "--ca", "cert.pem", "--state", name, "--count", "0"]);
        let output = command.args(["--cert", "device.pem", "--cert-key", "device.key"]).args(flags).output();
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
        assert!(admin::listed(&server, "", "name").iter().any(|listed| listed == name));
    }
}

#[test]
fn a_resumed_session_keeps_its_certificate_through_a_restart_and_is_made_compact() {
    for version in [&TLS13, &TLS12] {
        let (mut server, authority) = start_trusting(TLS, &closed(CLIENT_CA));
        let route = Route::bare().with_tls(authority.issue("till").client(&[version]));
        let id = Dialect::WebPush.enrol(&server, &route).leave().id(&server);
        server.restart();
        let client = Dialect::WebPush.enrol(&server, &route);
        let counts = ["tls_handshakes_total{kind=\"resumed\"}", "tls_compactions_total"];
        assert_eq!(counts.map(|name| server.metric(name)), [1, 1]);
        assert_eq!(client.credential.id(&server), id);
    }
}

#[test]
fn a_device_that_lost_its_credential_or_renewed_its_certificate_is_the_same_device() {
    let (server, authority) = start_trusting(TLS, &closed(CLIENT_CA));
    for dialect in DIALECTS {
        let name = format!("{dialect:?}");
        let (credential, address) = absent(&server, dialect, &authority.issue(&name).route());
        let renewed = authority.intermediate().issue(&name).route();
        let id = credential.sign_in(&server, &renewed).leave().id(&server);
        address.send(&server, "kept");

        let mut client = dialect.enrol(&server, &renewed);
        assert_eq!((client.credential.id(&server), client.take(1)), (id, vec!["kept".into()]));
    }
    assert_eq!(admin::listed(&server, "", "id").len(), 3);
}

#[test]
fn a_certificate_that_is_not_good_for_a_fleet_is_refused_even_on_an_open_server() {
    let (server, authority) = start_trusting(TLS, &open(CLIENT_CA));
    let certificates = [
        Authority::new().issue("T-1"),
        Authority::new().intermediate().issue("T-1"),
        authority.issue_expired("T-1"),
        authority.issue_with("T-1", |params| params.not_before = date_time_ymd(2090, 1, 1)),
        authority.issue_with("T-1", |params| {
            params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        }),
        authority.issue_with("T-1", |params| _ = params.distinguished_name.remove(DnType::CommonName)),
        authority.issue("two\nlines"),
        authority.issue(&"x".repeat(256)),
    ];
    for certificate in certificates {
        let route = certificate.route();
        for dialect in DIALECTS {
            dialect.expect_refusal(&server, &route, "wrong_certificate");
        }
    }
    assert_eq!(admin::listed(&server, "", "id"), [""; 0]);
}

#[test]
fn a_certificate_is_no_use_without_its_key() {
    let (server, authority) = start_trusting(TLS, &closed(CLIENT_CA));
    let mut copied = authority.issue("T-1");
    copied.key = KeyPair::generate().unwrap();
    for version in [&TLS12, &TLS13] {
        let mut http = Http::over(server.connect_as(copied.client(&[version])));
        let outcome = http.try_send(Http::encode("GET", "/token", "", "")).and_then(|()| http.try_response());
        assert!(outcome.is_err(), "{outcome:?}");
    }
    assert_eq!(admin::listed(&server, "", "id"), [""; 0]);
}

#[test]
fn a_stolen_credential_neither_signs_in_nor_pushes_the_device_off_its_socket() {
    let (mut server, terminals, kiosks) = (Server::prepare(TLS), Authority::new(), Authority::new());
    terminals.install(&server, "terminals");
    kiosks.install(&server, "kiosks");
    server.configure(&open(CLIENT_CA).replace("'kiosks'\n", "'kiosks'\nclient_ca = 'kiosks-ca.pem'\n"));
    server.restart();
    for dialect in DIALECTS {
        let name = format!("{dialect:?}");
        let mut client = dialect.enrol(&server, &terminals.issue(&name).route());
        let address = client.subscribe();
        for (route, reason) in [
            (Route::bare(), "certificate_required"),
            (Route::terminals(), "certificate_required"),
            (Route::named(&server, "a name of the thief's"), "certificate_required"),
            (Authority::new().issue(&name).route(), "wrong_certificate"),
            (terminals.issue_expired(&name).route(), "wrong_certificate"),
            (terminals.issue("another").route(), "wrong_certificate"),
            (kiosks.issue(&name).route(), "wrong_certificate"),
        ] {
            client.credential.expect_refusal(&server, &route, reason);
        }
        let report = client.credential.report(&server);
        assert_eq!(
            [&report["presence"], &report["fleet"], &report["name"]],
            ["connected", "terminals", &name]
        );
        client.expect_mail(&server, &address);

        let namesake = dialect.enrol(&server, &kiosks.issue(&name).route()).credential.report(&server);
        assert!(namesake["fleet"] == "kiosks" && namesake["id"] != report["id"], "{namesake}");
        client.expect_mail(&server, &address);
    }
}

#[test]
fn the_plain_listener_does_not_take_a_credential_that_needs_a_certificate() {
    let (mut server, authority) = start_trusting(TLS, &open(CLIENT_CA));
    let credentials =
        DIALECTS.map(|dialect| absent(&server, dialect, &authority.issue(&format!("{dialect:?}")).route()).0);
    (server.address, server.mode) = (server.logged_address("listening on http://").unwrap(), Mode::ANY);
    for credential in credentials {
        credential.expect_refusal(&server, &Route::bare(), "certificate_required");
    }
}

#[test]
fn other_devices_and_senders_need_no_certificate() {
    let (server, _) = start_trusting(TLS, &closed(CLIENT_CA));
    let unrelated = Authority::new().issue("a personal certificate").route();
    for dialect in DIALECTS {
        dialect.expect_refusal(&server, &Route::bare(), "anonymous");
        let (credential, address) = absent(&server, dialect, &Route::terminals());
        credential.sign_in(&server, &unrelated).expect_mail(&server, &address);
    }
}

#[test]
fn an_authority_is_added_and_replaced_by_a_reload() {
    let (server, old) = start_trusting(TLS, &closed(""));
    server.reload(&closed(CLIENT_CA));
    let (new, old_route) = (Authority::new(), old.issue("T-1").route());
    let (credential, address) = absent(&server, Dialect::Channel, &old_route);
    let new_route = new.issue("T-1").route();
    credential.expect_refusal(&server, &new_route, "wrong_certificate");

    std::fs::write(server.path("terminals-ca.pem"), old.pem() + &new.pem()).unwrap();
    server.reload(&closed(CLIENT_CA));
    for route in [&new_route, &old_route] {
        credential.sign_in(&server, route).leave();
    }

    new.install(&server, "terminals");
    server.reload(&closed(CLIENT_CA));
    // This route has a TLS session to resume from when its certificate was good.
    credential.expect_refusal(&server, &old_route, "wrong_certificate");
    Dialect::Notify.expect_refusal(&server, &old_route, "wrong_certificate");
    credential.sign_in(&server, &new_route).expect_mail(&server, &address);
}

#[test]
fn removing_an_authority_closes_its_devices_and_adding_one_does_not() {
    let ((server, old), new) = (start_trusting(TLS, &closed(CLIENT_CA)), Authority::new());
    let route = old.issue("T-1").route();
    let (mut client, mut kiosk) =
        (Dialect::Channel.enrol(&server, &route), Dialect::Channel.enrol(&server, &Route::kiosks()));
    std::fs::write(server.path("terminals-ca.pem"), old.pem() + &new.pem()).unwrap();
    server.reload(&closed(CLIENT_CA));
    client.expect_nothing();

    let mut upgraded = route.socket(&server);
    new.install(&server, "terminals");
    server.reload(&closed(CLIENT_CA));
    assert_eq!([client.device().expect_close(), upgraded.expect_close()], [1012; 2]);
    client.credential.expect_refusal(&server, &route, "wrong_certificate");
    kiosk.expect_nothing();
}

#[test]
fn a_chain_of_more_than_three_intermediates_is_not_searched() {
    let (server, root) = start_trusting(TLS, &closed(CLIENT_CA));
    let third = root.intermediate().intermediate().intermediate();
    Dialect::Notify.enrol(&server, &third.issue("T-1").route());
    Dialect::Notify.expect_refusal(&server, &third.intermediate().issue("T-2").route(), "wrong_certificate");
}

#[test]
fn a_certificate_does_not_take_its_name_back_from_a_device_that_has_it_by_a_code() {
    let (server, authority) = start_trusting(TLS, &closed(CLIENT_CA));
    let route = authority.issue("T-1").route();
    let old = Dialect::Channel.enrol(&server, &route);
    let mut new = Dialect::Channel.enrol(&server, &Route::named(&server, "T-1"));
    old.expect_eviction();
    for dialect in DIALECTS {
        dialect.expect_refusal(&server, &route, "superseded");
    }
    new.expect_nothing();
}

#[test]
fn a_ban_follows_a_certificate_that_has_just_moved_to_another_id() {
    let (server, authority) = start_trusting(TLS, &open(CLIENT_CA));
    let route = authority.issue("T-1").route();
    let seen = Dialect::Channel.enrol(&server, &route).leave().id(&server);
    let moved = Dialect::Channel.enrol(&server, &Route::bare()).leave().sign_in(&server, &route);
    admin::ban(&server, &seen);
    let moved = moved.expect_eviction();
    moved.expect_refusal(&server, &route, "banned");

    admin::unban(&server, &moved.id(&server));
    moved.sign_in(&server, &route).leave();
    Dialect::Channel.enrol(&server, &route);
}

#[test]
fn a_device_that_unregisters_is_emptied_and_stays_in_its_fleet() {
    let (server, authority) = start_trusting(TLS, &closed(CLIENT_CA));
    for route in [authority.issue("T-1").route(), Route::named(&server, "T-2"), Route::terminals()] {
        let mut client = Dialect::Notify.enrol(&server, &route);
        let (address, before) = (client.subscribe(), client.credential.report(&server));
        client.device().send(json!({"messageType": "unregisterUA"}));
        while client.device().socket.read().is_ok() {}
        address.expect_gone(&server);
        let after = client.credential.report(&server);
        assert_eq!([&after["fleet"], &after["name"]], [&before["fleet"], &before["name"]]);
        client.credential.sign_in(&server, &route).expect_nothing();
    }
}
