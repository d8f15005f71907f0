//! Shared enrolment keys.

use serde_json::{Value, json};

use super::client::{DIALECTS, Dialect, Route, absent};
use super::{TERMINALS_KEY, admin, closed, open, start};
use crate::harness::{Device, Mode, Server, eventually_eq};

in_every_mode! { a_key_enrols_any_number_of_devices_which_then_return_on_any_path }

fn a_key_enrols_any_number_of_devices_which_then_return_on_any_path(mode: Mode) {
    let server = Server::start(mode, &closed(""));
    for dialect in [DIALECTS; 2].concat() {
        let mut client = dialect.enrol(&server, &Route::terminals());
        let address = client.subscribe();
        client.expect_mail(&server, &address);
        for route in [Route::bare(), Route::with("wrong"), Route::terminals(), Route::kiosks()] {
            client = client.leave().sign_in(&server, &route);
        }
        client.expect_mail(&server, &address);
        let report = client.credential.report(&server);
        let expected = [&json!("terminals"), &Value::Null, &json!(false)];
        assert_eq!([&report["fleet"], &report["name"], &report["banned"]], expected);
    }
    eventually_eq(|| ["terminals", "kiosks"].map(|fleet| admin::census(&server, fleet)[0]), [6, 0]);
}

#[test]
fn a_device_that_has_not_subscribed_is_enrolled_all_the_same() {
    let mut server = start(&closed(""));
    let credentials = DIALECTS.map(|dialect| dialect.enrol(&server, &Route::terminals()).leave());
    server.restart();
    for credential in credentials {
        credential.sign_in(&server, &Route::bare());
    }
}

#[test]
fn a_token_from_a_key_s_path_signs_in_on_any_path() {
    let server = start(&closed(""));
    let credential = Dialect::Notify.obtain(&server, &Route::terminals()).unwrap();
    let _client = credential.sign_in(&server, &Route::bare());
    assert_eq!(credential.report(&server)["fleet"], "terminals");
}

#[test]
fn a_key_is_rotated_with_no_device_noticing() {
    let server = start(&closed(""));
    let new_key = "a-newer-key-0123456789";
    let mut clients = DIALECTS.map(|dialect| dialect.enrol(&server, &Route::terminals()));
    let addresses = clients.each_mut().map(|client| client.subscribe());
    Dialect::WebPush.expect_refusal(&server, &Route::with(new_key), "wrong_key");

    server.reload(&closed("").replace(TERMINALS_KEY, &format!("{new_key}', '{TERMINALS_KEY}")));
    for route in [Route::with(new_key), Route::terminals()] {
        assert_eq!(Dialect::WebPush.enrol(&server, &route).credential.report(&server)["fleet"], "terminals");
    }

    server.reload(&closed("").replace(TERMINALS_KEY, new_key));
    for (mut client, address) in clients.into_iter().zip(addresses) {
        client.credential.dialect.expect_refusal(&server, &Route::terminals(), "wrong_key");
        client.expect_mail(&server, &address);
        // A browser goes on using the URL that it was given.
        client.leave().sign_in(&server, &Route::terminals()).expect_mail(&server, &address);
    }
}

#[test]
fn a_fleet_may_have_no_key() {
    let server = start(&closed("").replace(&format!("'{TERMINALS_KEY}'"), ""));
    Dialect::Channel.expect_refusal(&server, &Route::terminals(), "wrong_key");
    Dialect::Channel.enrol(&server, &Route::named(&server, "T-1"));
}

#[test]
fn a_device_that_was_deleted_needs_a_key_again() {
    let server = start(&closed(""));
    for dialect in DIALECTS {
        let (credential, address) = absent(&server, dialect, &Route::terminals());
        let path = format!("/api/devices/{}", credential.id(&server));
        assert_eq!(admin::call(&server, "DELETE", &path).status, 204);
        address.expect_gone(&server);
        credential.expect_refusal(&server, &Route::bare(), "anonymous");
    }
    eventually_eq(|| admin::census(&server, "terminals"), [0; 5]);
}

#[test]
fn a_page_gets_its_script_and_its_token_under_the_key_s_path() {
    let server = start(&closed(""));
    let [plain, keyed] =
        [Route::bare(), Route::terminals()].map(|route| route.request(&server, "GET", "/push.js", ""));
    assert_eq!((keyed.status, keyed.text()), (200, plain.text()));
    assert_eq!(Route::terminals().request(&server, "OPTIONS", "/token", "").status, 204);
    for (route, status) in [(Route::terminals(), 200), (Route::with("wrong"), 403)] {
        let response = route.request(&server, "POST", "/token", "");
        assert_eq!((response.status, response.header("access-control-allow-origin")), (status, Some("*")));
    }
}

#[test]
fn a_key_may_be_followed_by_a_slash_or_a_query() {
    let server = start(&closed(""));
    for ending in ["/", "?v=1"] {
        Dialect::WebPush.enrol(&server, &Route::with(&format!("{TERMINALS_KEY}{ending}")));
    }
}

#[test]
fn with_no_fleet_any_path_is_as_good_as_another() {
    let server = start("");
    for dialect in [Dialect::WebPush, Dialect::Channel] {
        dialect.enrol(&server, &Route::with("anything"));
    }
    let mut device = Device::at("/e/anything", server.connect(), &server.token());
    assert_eq!(device.sign_in(json!({}))["status"], "REGISTERED");
    assert_eq!(admin::get(&server, "/api/fleets"), json!({"anonymous": true, "fleets": []}));
}

#[test]
fn an_open_server_takes_anonymous_devices_beside_its_fleets() {
    let server = start(&open(""));
    for dialect in DIALECTS {
        for (route, fleet) in [(Route::bare(), Value::Null), (Route::kiosks(), "kiosks".into())] {
            let (credential, address) = absent(&server, dialect, &route);
            credential.sign_in(&server, &Route::bare()).expect_mail(&server, &address);
            assert_eq!(credential.report(&server)["fleet"], fleet);
        }
    }
}
