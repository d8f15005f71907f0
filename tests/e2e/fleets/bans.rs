//! Bans. `durability.rs` and `cluster.rs` have more of what they outlast.

use serde_json::json;

use super::admin::{self, ban, unban};
use super::app::{App, expect_waiting};
use super::authority::{Authority, CLIENT_CA, TLS, start_trusting};
use super::client::{Address, Client, Credential, DIALECTS, Dialect, Route, absent};
use super::{closed, open, start};
use crate::gcm;
use crate::harness::{Mode, Server, eventually, eventually_eq};
use crate::secrets::secrets;
use crate::sleep::{self, Radio};

in_every_mode! { a_ban_closes_the_socket_and_lifting_it_lets_the_device_back_with_its_mail }

/// A device that was banned while it had a message to acknowledge.
pub struct Banned {
    id: String,
    credential: Credential,
    address: Address,
    /// What it first came by.
    route: Route,
    /// Whether `route` is for this device alone, as a code or a certificate is.
    is_named: bool,
}

impl Banned {
    /// One of each dialect for each way to come in. `operator` is the node that is told to ban them.
    pub fn of_every_kind(server: &Server, operator: &Server, authority: Option<&Authority>) -> Vec<Self> {
        let mut banned = Vec::new();
        for dialect in DIALECTS {
            let code = Route::named(server, &format!("{dialect:?} by code"));
            let mut routes = vec![(Route::bare(), false), (Route::terminals(), false), (code, true)];
            if let Some(authority) = authority {
                routes.push((authority.issue(&format!("{dialect:?} by certificate")).route(), true));
            }
            for (route, is_named) in routes {
                let mut client = dialect.enrol(server, &route);
                let (address, id) = (client.subscribe(), client.credential.id(server));
                address.send(server, "kept");
                client.device().message();
                ban(operator, &id);
                banned.push(Self { id, credential: client.expect_eviction(), address, route, is_named });
            }
        }
        banned
    }

    #[track_caller]
    pub fn expect_refusal(&self, server: &Server) {
        self.credential.expect_refusal(server, &self.route, "banned");
        for route in [Route::bare(), Route::kiosks()] {
            assert!(self.credential.try_sign_in(server, &route).is_none(), "{:?}", self.credential);
        }
        if self.is_named {
            assert_eq!(self.credential.dialect.obtain(server, &self.route), None);
        }
        assert_eq!(admin::get(server, &format!("/api/devices/{}", self.id))["banned"], true);
    }

    #[track_caller]
    fn readmit(&self, server: &Server) -> Client {
        unban(server, &self.id);
        self.credential.try_sign_in(server, &self.route).expect("it is still refused")
    }

    /// Lifts the ban, and expects the device to have its mail and its address still.
    #[track_caller]
    pub fn expect_return(&self, server: &Server) {
        let mut client = self.readmit(server);
        assert_eq!(client.take(1), ["kept"]);
        client.expect_mail(server, &self.address);
        client.leave();
    }
}

fn a_ban_closes_the_socket_and_lifting_it_lets_the_device_back_with_its_mail(mode: Mode) {
    let server = Server::start(mode, &closed(""));
    let mut bystander = Dialect::Channel.enrol(&server, &Route::terminals());
    for dialect in DIALECTS {
        let mut client = dialect.enrol(&server, &Route::terminals());
        let (address, id) = (client.subscribe(), client.credential.id(&server));
        ban(&server, &id);
        let credential = client.expect_eviction();
        address.send(&server, "while banned");
        credential.expect_refusal(&server, &Route::terminals(), "banned");
        unban(&server, &id);
        assert_eq!(credential.sign_in(&server, &Route::bare()).take(1), ["while banned"]);
    }
    eventually_eq(|| server.metric("closes_total{reason=\"banned\"}"), 6);
    bystander.expect_nothing();
}

#[test]
fn every_kind_of_device_stays_out_through_a_restart_and_a_change_of_secret() {
    let (mut server, authority) = start_trusting(TLS, &(secrets("1") + &open(CLIENT_CA)));
    let banned = Banned::of_every_kind(&server, &server, Some(&authority));
    banned.iter().for_each(|device| device.expect_refusal(&server));
    for digits in ["1", "21"] {
        server.configure(&(secrets(digits) + &open(CLIENT_CA)));
        server.restart();
        banned.iter().for_each(|device| device.expect_refusal(&server));
    }
    assert_eq!(
        admin::listed(&server, "presence=banned", "id"),
        admin::sorted(banned.iter().map(|device| &*device.id))
    );
    eventually_eq(|| ["terminals", "kiosks"].map(|fleet| admin::census(&server, fleet)[4]), [9, 0]);
    banned.iter().for_each(|device| device.expect_return(&server));
    eventually_eq(|| admin::census(&server, "terminals")[4], 0);
}

#[test]
fn a_channel_s_ban_covers_its_ids_from_before_and_after_a_change_of_secret() {
    let mut server = start(&(secrets("1") + &closed("")));
    let (old, _) = absent(&server, Dialect::Channel, &Route::terminals());
    server.configure(&(secrets("21") + &closed("")));
    server.restart();
    let client = old.try_sign_in(&server, &Route::bare()).unwrap();
    ban(&server, &old.id(&server));
    let new = client.expect_eviction();
    assert_ne!(new, old);
    old.expect_refusal(&server, &Route::bare(), "banned");
    server.configure(&(secrets("2") + &closed("")));
    server.restart();
    new.expect_refusal(&server, &Route::terminals(), "banned");
}

#[test]
fn a_banned_certificate_stays_out_once_the_secret_that_it_enrolled_under_has_gone() {
    let (mut server, authority) = start_trusting(TLS, &(secrets("1") + &closed(CLIENT_CA)));
    let (credential, _) = absent(&server, Dialect::Channel, &authority.issue("T-1").route());
    ban(&server, &credential.id(&server));
    for digits in ["21", "2"] {
        server.configure(&(secrets(digits) + &closed(CLIENT_CA)));
        server.restart();
    }
    for dialect in DIALECTS {
        dialect.expect_refusal(&server, &authority.issue("T-1").route(), "banned");
    }
}

#[test]
fn deleting_a_device_drops_its_mail_and_keeps_its_ban() {
    let (mut server, authority) = start_trusting(TLS, &open(CLIENT_CA));
    let banned = Banned::of_every_kind(&server, &server, Some(&authority));
    for device in &banned {
        assert_eq!(admin::call(&server, "DELETE", &format!("/api/devices/{}", device.id)).status, 204);
        device.expect_refusal(&server);
    }
    server.restart();
    for device in &banned {
        device.expect_refusal(&server);
        device.address.expect_gone(&server);
        device.readmit(&server).expect_nothing();
    }
}

#[test]
fn a_connected_device_that_has_stored_nothing_can_be_banned() {
    let server = start(&open(""));
    for dialect in DIALECTS {
        let client = dialect.enrol(&server, &Route::bare());
        ban(&server, &client.credential.id(&server));
        client.expect_eviction().expect_refusal(&server, &Route::bare(), "banned");
    }
}

#[test]
fn a_ban_needs_no_fleet() {
    let server = start(&gcm::settings(""));
    for dialect in DIALECTS {
        let (credential, address) = absent(&server, dialect, &Route::bare());
        let id = credential.id(&server);
        ban(&server, &id);
        credential.expect_refusal(&server, &Route::bare(), "banned");
        unban(&server, &id);
        credential.sign_in(&server, &Route::bare()).expect_mail(&server, &address);
    }
}

#[test]
fn a_banned_device_s_name_can_be_given_to_another() {
    let server = start(&closed(""));
    let (stolen, _) = absent(&server, Dialect::Channel, &Route::named(&server, "T-1"));
    ban(&server, &stolen.id(&server));
    let mut replacement = App::named(&server, "T-1");
    assert!(stolen.try_sign_in(&server, &Route::terminals()).is_none());
    gcm::post(&server, "/devices/T-1", "by name", json!({}));
    replacement.expect(&["by name"]);
    assert_eq!(admin::look_up(&server, "T-1")["banned"], false);
}

#[test]
fn a_banned_device_cannot_come_back_as_itself_with_a_code() {
    let server = start(&open(""));
    for dialect in DIALECTS {
        let (credential, _) = absent(&server, dialect, &Route::bare());
        ban(&server, &credential.id(&server));
        let code = Route::named(&server, &format!("{dialect:?}"));
        credential.expect_refusal(&server, &code, "banned");
        assert_ne!(dialect.enrol(&server, &code).credential, credential);
    }
}

#[test]
fn a_banned_sleeper_is_not_woken() {
    let (server, radios) =
        (start(&closed(&sleep::settings("'10m'"))), [(); 2].map(|()| Radio::on("127.0.0.1")));
    let mut apps = ["banned", "other"].map(|name| App::named(&server, name));
    apps.iter_mut().zip(&radios).for_each(|(app, radio)| app.offer_to_sleep(radio));
    let [banned, _] = apps.map(App::fall_asleep);
    let id = banned.split_once(':').unwrap().0;
    ban(&server, id);
    gcm::post(&server, "/devices/banned", "direct", json!({}));
    gcm::post(&server, "/devices/other", "direct", json!({}));
    radios[1].expect_datagram();
    radios[0].expect_no_datagram();
    unban(&server, id);
    expect_waiting(&server, &banned, &["direct"]);
}

#[test]
fn absence_forgets_neither_a_name_nor_a_ban() {
    let server = start(&open("[limits]\nabsence = '1s'"));
    let (named, address) = absent(&server, Dialect::WebPush, &Route::named(&server, "T-1"));
    let banned = Dialect::Channel.enrol(&server, &Route::bare());
    ban(&server, &banned.credential.id(&server));
    let banned = banned.expect_eviction();
    let _ = absent(&server, Dialect::WebPush, &Route::terminals());
    eventually("the device with no name is forgotten", || admin::listed(&server, "", "id").len() == 2);
    eventually_eq(|| admin::census(&server, "terminals")[0], 1);
    named.sign_in(&server, &Route::bare()).expect_mail(&server, &address);
    banned.expect_refusal(&server, &Route::bare(), "banned");
}

#[test]
fn a_ban_can_be_repeated_and_needs_a_device() {
    let server = start(&closed(""));
    let id = absent(&server, Dialect::Channel, &Route::terminals()).0.id(&server);
    for (method, banned) in [("DELETE", 0), ("POST", 1), ("POST", 1), ("DELETE", 0), ("DELETE", 0)] {
        let status = |id: &str| admin::call(&server, method, &format!("/api/devices/{id}/ban")).status;
        assert_eq!([&id, "3f2c9a1e-7b44-4c0d-9e58-1d6a0b7c4f00", "junk"].map(status), [204, 404, 400]);
        eventually_eq(|| server.metric("fleet_banned_devices{fleet=\"terminals\"}"), banned);
    }
    assert_eq!(admin::listed(&server, "", "id"), [id]);
}

#[test]
fn a_ban_holds_before_the_sign_in_once_its_fleet_has_gone() {
    let mut server = start(&open(""));
    let credentials = DIALECTS.map(|dialect| absent(&server, dialect, &Route::terminals()).0);
    credentials.iter().for_each(|credential| ban(&server, &credential.id(&server)));
    server.configure("gcm.senders = [{ id = '123', api_key = 'key' }]");
    server.restart();
    // In a cluster the counts come a moment after the start.
    eventually("each is refused before it has signed in", || {
        let sign_ins = || {
            ["notify", "webpush", "channel"]
                .map(|dialect| server.metric(&format!("sign_ins_total{{dialect=\"{dialect}\"}}")))
        };
        let before = sign_ins();
        credentials.iter().for_each(|credential| _ = credential.try_sign_in(&server, &Route::bare()));
        sign_ins() == before
    });
    credentials.iter().for_each(|credential| credential.expect_refusal(&server, &Route::bare(), "banned"));
}
