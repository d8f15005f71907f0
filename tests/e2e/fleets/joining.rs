//! Devices that were anonymous join a fleet.

use serde_json::{Value, json};

use super::authority::{CLIENT_CA, TLS, start_trusting};
use super::client::{DIALECTS, Dialect, Route, absent};
use super::{admin, closed, open, start};
use crate::gcm;
use crate::harness::{Browser, eventually_eq};

#[test]
fn a_device_that_was_shut_out_joins_and_keeps_its_id_its_urls_and_its_mail() {
    let (server, authority) = start_trusting(TLS, &open(CLIENT_CA));
    let mut devices = Vec::new();
    for dialect in DIALECTS {
        let [coded, certified] = ["code", "certificate"].map(|way| format!("{dialect:?} by {way}"));
        let certificate = authority.issue(&certified).route();
        for (name, joining, returning) in [
            (Value::Null, Route::terminals(), Route::bare()),
            (json!(coded), Route::named(&server, &coded), Route::bare()),
            (json!(certified), certificate.clone(), certificate),
        ] {
            let (credential, address) = absent(&server, dialect, &Route::bare());
            address.send(&server, "before");
            devices.push((credential.id(&server), credential, address, name, joining, returning));
        }
    }
    server.reload(&closed(CLIENT_CA));
    for (id, credential, address, name, joining, returning) in devices {
        credential.expect_refusal(&server, &Route::bare(), "anonymous");
        address.send(&server, "while shut out");
        let mut client = credential.sign_in(&server, &joining);
        assert_eq!(client.take(2), ["before", "while shut out"]);
        assert_eq!(client.subscribe(), address);
        client.leave().sign_in(&server, &returning).expect_mail(&server, &address);
        let report = credential.report(&server);
        assert_eq!(json!([report["id"], report["fleet"], report["name"]]), json!([id, "terminals", name]));
    }
    eventually_eq(|| admin::census(&server, "terminals")[0], 9);
}

#[test]
fn a_device_that_joins_with_a_code_spends_it_and_one_with_a_certificate_must_show_it_again() {
    let (server, authority) = start_trusting(TLS, &open(CLIENT_CA));
    for dialect in DIALECTS {
        let code = Route::named(&server, &format!("{dialect:?} by code"));
        let mut client = absent(&server, dialect, &Route::bare()).0.sign_in(&server, &code);
        dialect.expect_refusal(&server, &code, "code_spent");
        client.expect_nothing();

        let certificate = authority.issue(&format!("{dialect:?} by certificate")).route();
        let credential = absent(&server, dialect, &Route::bare()).0.sign_in(&server, &certificate).leave();
        credential.expect_refusal(&server, &Route::bare(), "certificate_required");
    }
}

#[test]
fn a_device_cannot_join_with_a_code_that_another_has_spent() {
    let server = start(&open(""));
    let code = Route::named(&server, "T-1");
    let mut terminal = Dialect::Channel.obtain(&server, &code).unwrap().sign_in(&server, &code);
    for dialect in DIALECTS {
        let (credential, _) = absent(&server, dialect, &Route::bare());
        credential.expect_refusal(&server, &code, "code_spent");
        assert_eq!(credential.report(&server)["fleet"], Value::Null);
    }
    terminal.expect_nothing();
}

#[test]
fn a_device_that_joins_under_a_name_in_use_replaces_its_holder() {
    let server = start(&open(""));
    let old = Dialect::Channel.enrol(&server, &Route::named(&server, "T-1"));
    let (credential, _) = absent(&server, Dialect::Channel, &Route::bare());
    let mut joined = credential.sign_in(&server, &Route::named(&server, "T-1"));
    old.expect_eviction().expect_refusal(&server, &Route::bare(), "superseded");
    gcm::post(&server, "/devices/T-1", "by name", json!({}));
    assert_eq!(joined.take(1), ["by name"]);
}

#[test]
fn the_mail_that_a_device_brings_is_charged_to_its_fleet() {
    let server = start(&open(""));
    let (credential, address) = absent(&server, Dialect::WebPush, &Route::bare());
    address.send(&server, &"x".repeat(1000));
    let stored = || admin::fleet(&server, "terminals")["stored_bytes"].as_u64().unwrap();
    assert_eq!(stored(), 0);
    let mut client = credential.sign_in(&server, &Route::terminals());
    let notification = client.device().frame();
    eventually_eq(|| stored() > 1000, true);
    let mut client = client.leave().sign_in(&server, &Route::bare());
    assert_eq!(client.take(1), [Browser::text_of(&notification)]);
    eventually_eq(stored, 0);
}
