//! Members of fleets, through a handover.

use super::authority::{Authority, CLIENT_CA, TLS};
use super::client::{DIALECTS, Dialect, Route};
use super::{admin, closed};
use crate::harness::{Browser, Mode, Server};

#[test]
fn members_stay_and_those_of_a_fleet_that_is_no_longer_listed_are_closed() {
    let mut server = Server::upgradable(Mode::ANY, &closed(""));
    let mut terminals = DIALECTS.map(|dialect| dialect.enrol(&server, &Route::terminals()));
    let mut kiosks = DIALECTS.map(|dialect| dialect.enrol(&server, &Route::kiosks()));
    let mut newcomer = Browser::over(Route::named(&server, "till").socket(&server));

    server.configure(&closed("").replace("name = 'kiosks'", "name = 'others'"));
    server.upgrade();
    for kiosk in &mut kiosks {
        assert_eq!(kiosk.device().expect_close(), 1012);
        assert!(kiosk.credential.try_sign_in(&server, &Route::bare()).is_none());
    }
    for terminal in &mut terminals {
        let address = terminal.subscribe();
        terminal.expect_mail(&server, &address);
    }
    let hello = newcomer.call("hello", serde_json::json!({"use_webpush": true}));
    assert_eq!(admin::look_up(&server, hello["uaid"].as_str().unwrap())["name"], "till");
}

#[test]
fn a_certificate_holds_until_its_authority_is_replaced() {
    let (mut server, authority) = (Server::prepare(TLS), Authority::new());
    authority.install(&server, "terminals");
    server.configure(&closed(CLIENT_CA));
    server.launch(server.upgradable_command());
    let mut member = Dialect::WebPush.enrol(&server, &authority.issue("first").route());
    let mut newcomer = Browser::over(authority.issue("second").route().socket(&server));

    server.upgrade();
    member.expect_nothing();
    let hello = newcomer.call("hello", serde_json::json!({"use_webpush": true}));
    assert_eq!(admin::look_up(&server, hello["uaid"].as_str().unwrap())["name"], "second");

    Authority::new().install(&server, "terminals");
    server.upgrade();
    assert_eq!(member.device().expect_close(), 1012);
}
