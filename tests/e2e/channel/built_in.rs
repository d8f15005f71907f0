//! NOTIFY and WEBPUSH inside a channel.

use serde_json::json;

use super::Rig;
use crate::harness::{Browser, Channel, Device, Mode, Sender, Server, numbered};
use crate::sleep::{self, Radio};

in_every_mode! { both_services_share_one_socket_and_each_starts_when_it_is_addressed }

#[test]
fn the_specifications_hello_is_answered_for_the_channels_device() {
    let server = Server::start(Mode::ANY, "");
    let mut channel = Channel::new(&server);
    channel.send(
        "OUT:WEBPUSH:20893117-7937-474b-909b-0c78ec03d0eb:\
         {\"messageType\": \"hello\",\"uaid\": \"fd52438f-1c49-41e0-a2e4-98e49833cc9c\",\"channelIDs\":[]}",
    );
    let reply = channel.incoming("WEBPUSH");
    assert_eq!((&reply["messageType"], &reply["status"]), (&json!("hello"), &json!(200)));
    assert_eq!(reply["uaid"], channel.id.replace('-', ""));
    assert_eq!(channel.call("OUT:WEBPUSH:2:{}"), "INC:WEBPUSH:{}");

    // The id is no secret, so it must not work as a bare connection's uaid.
    channel.subscribe();
    assert_ne!(Browser::hello(&server, json!({"uaid": reply["uaid"]})).1["uaid"], reply["uaid"]);
    channel.expect_nothing();
}

#[test]
fn a_token_in_the_body_is_ignored() {
    let server = Server::start(Mode::ANY, "");
    let (token, path) = Device::absent(&server, "someone else");
    Sender::to(&server).send(&path, "private");
    let mut channel = Channel::new(&server);
    for uatoken in [token.as_str(), "nonsense"] {
        let reply =
            channel.ask("NOTIFY", json!({"messageType": "getAllMessages", "data": {"uatoken": uatoken}}));
        assert_eq!(reply["messages"], json!([]));
    }
    assert_eq!(Device::returning(&server, &token).take(1), ["private"]);
}

fn both_services_share_one_socket_and_each_starts_when_it_is_addressed(mode: Mode) {
    let mut server = Server::start(mode, "");
    let mut channel = Channel::new(&server);
    let [notify, web_push] = channel.subscribe();
    Sender::to(&server).send(&notify, "live");
    server.http().push_all(&web_push, "", &["live"]);
    assert_eq!([channel.take("NOTIFY", 1), channel.take("WEBPUSH", 1)], [["live"], ["live"]]);
    channel.ask("NOTIFY", json!({"messageType": "getRegisteredWA"}));
    let credentials = channel.leave();

    // Several pages of each, interleaved in the one mailbox.
    for from in [0, 100, 200] {
        Sender::to(&server).send_all(&notify, &numbered(from..from + 100));
        server.http().push_all(&web_push, "", &numbered(from..from + 100));
    }
    server.restart();
    let mut channel = Channel::returning(&server, &credentials);
    channel.expect_nothing();
    channel.greet("WEBPUSH");
    let unacknowledged: Vec<_> = (0..300).map(|_| Browser::text_of(&channel.incoming("WEBPUSH"))).collect();
    assert_eq!(unacknowledged, numbered(0..300));
    Sender::to(&server).send(&notify, "300");
    channel.expect_nothing();

    // Its mail is gone back for, new mail stays behind that, and the other service's is not sent again.
    channel.greet("NOTIFY");
    Sender::to(&server).send(&notify, "301");
    assert_eq!(channel.take("NOTIFY", 302), numbered(0..302));
    server.http().push_all(&web_push, "", &["300"]);
    assert_eq!(channel.take("WEBPUSH", 1), ["300"]);

    // A greeting starts its own service again, and no other.
    Sender::to(&server).send(&notify, "unacknowledged");
    channel.incoming("NOTIFY");
    channel.greet("WEBPUSH");
    assert_eq!(channel.take("WEBPUSH", 300), numbered(0..300));
    let all = channel.ask("NOTIFY", json!({"messageType": "getAllMessages"}));
    assert_eq!(
        all["messages"].as_array().unwrap().iter().map(|mail| &mail["message"]).collect::<Vec<_>>(),
        ["unacknowledged"]
    );
}

#[test]
fn any_frame_starts_its_services_mail() {
    let server = Server::start(Mode::ANY, "");
    let mut channel = Channel::new(&server);
    let [notify, _] = channel.subscribe();
    let credentials = channel.leave();
    Sender::to(&server).send(&notify, "waiting");
    let mut channel = Channel::returning(&server, &credentials);
    assert_eq!(channel.call("OUT:NOTIFY:1:PING"), "INC:NOTIFY:PONG");
    assert_eq!(channel.take("NOTIFY", 1), ["waiting"]);
}

#[test]
fn unregistering_from_notify_leaves_web_push_alone() {
    let server = Server::start(Mode::ANY, "");
    let mut channel = Channel::new(&server);
    let [notify, web_push] = channel.subscribe();
    Sender::to(&server).send(&notify, "dropped");
    server.http().push_all(&web_push, "", &["kept"]);
    let _unacknowledged = [channel.text(), channel.text()];
    assert_eq!(channel.ask("NOTIFY", json!({"messageType": "unregisterUA"}))["status"], "UNREGISTERED");
    assert_eq!(Sender::to(&server).post(&notify, "refused", json!({})).status, 404);
    assert_eq!(channel.ask("NOTIFY", json!({"messageType": "getAllMessages"}))["messages"], json!([]));
    channel.greet("WEBPUSH");
    assert_eq!(channel.take("WEBPUSH", 1), ["kept"]);
}

#[test]
fn a_web_push_broadcast_comes_framed() {
    let server = Server::start(Mode::ANY, "");
    let set =
        |version| assert_eq!(server.admin().request("PUT", "/api/broadcasts/news", "", version).status, 204);
    set("v1");
    let mut channel = Channel::new(&server);
    channel.ask("WEBPUSH", json!({"messageType": "hello", "broadcasts": {"news": "v1"}}));
    set("v2");
    assert_eq!(channel.incoming("WEBPUSH")["broadcasts"], json!({"news": "v2"}));
}

#[test]
fn any_service_wakes_a_device_that_gave_its_address_to_notify() {
    let Rig { server, mut router, mut relay, peers: _peers } =
        Rig::start(Mode::ANY, &sleep::settings("'1m'"), "");
    let radio = Radio::on("127.0.0.1");
    let mut fall_asleep = |mut channel: Channel| {
        let reply = channel.ask("NOTIFY", json!({"messageType": "registerUA", "data": radio.offer("7")}));
        assert_eq!(reply["pushMode"], "udp");
        channel.greet("WEBPUSH");
        assert_eq!(channel.expect_close().0, 4774);
        assert_eq!(router.line(), json!({"type": "connected", "devices": [channel.id]}));
        assert_eq!(router.line(), json!({"type": "disconnected", "devices": [channel.id]}));
        channel
    };
    let mut channel = Channel::new(&server);
    let [_, web_push] = channel.subscribe();
    let credentials = fall_asleep(channel).credentials();

    server.http().push_all(&web_push, "", &["wake up"]);
    radio.expect_datagram();
    let mut channel = Channel::returning(&server, &credentials);
    channel.greet("WEBPUSH");
    assert_eq!(channel.take("WEBPUSH", 1), ["wake up"]);
    let channel = fall_asleep(channel);

    for id in ["d1", "d2"] {
        router.deliver(&channel.id, id, "anyone there?");
        assert_eq!(relay.line()["status"], "not_connected");
    }
    radio.expect_datagram();
    Channel::returning(&server, &credentials).greet("NOTIFY");
    radio.expect_no_datagram();
}
