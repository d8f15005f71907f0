//! A new secret, the new id that it brings, and DEVICECHANGE.

use serde_json::json;

use super::Rig;
use crate::harness::{Browser, Channel, Device, Mode, Sender, Server};

fn secrets(digits: &[char]) -> String {
    format!("secrets = {:?}", digits.iter().map(|digit| digit.to_string().repeat(64)).collect::<Vec<_>>())
}

fn rotate(server: &mut Server, settings: &str) {
    server.configure(settings);
    server.restart();
}

fn renewed(server: &Server, old: &str) -> Channel {
    Channel::connect(server).helo(3600).renew(old)
}

fn change(service: &str, old: &str, channel: &Channel) -> String {
    format!("DEVICECHANGE:{service}:{old}:{}", channel.id)
}

#[test]
fn rotation_loses_no_subscription_no_mail_and_no_url() {
    let mut server = Server::start(Mode::ANY, &secrets(&['1']));
    let mut channel = Channel::new(&server);
    let [notify, web_push] = channel.subscribe();
    let uaid = channel.greet("WEBPUSH")["uaid"].clone();
    let old = channel.leave();
    let send = |server: &Server, text: &str| {
        Sender::to(server).send(&notify, text);
        server.http().push_all(&web_push, "", &[text]);
    };
    send(&server, "before");

    rotate(&mut server, &secrets(&['2', '1']));
    let unheard = renewed(&server, &old).leave();
    let mut channel = renewed(&server, &old);
    assert!(channel.credentials() == unheard && !old.contains(&channel.id) && !old.contains(&channel.key));
    send(&server, "between");
    // The specification prints the old key as a UUID.
    let (old_id, old_key) = old.split_once(':').unwrap();
    let dashed = format!("{old_id}:{}", uuid::Uuid::try_parse(old_key).unwrap());
    for service in ["WEBPUSH", "NOTIFY", "WEBPUSH"] {
        assert_eq!(channel.call(&change(service, &dashed, &channel)), format!("DEVICECHANGE:{service}:ACK"));
        assert_eq!(channel.text(), format!("DEVICECHANGED:{service}:{}", channel.id));
    }
    send(&server, "after");

    server.restart();
    let mut channel = Channel::returning(&server, &channel.credentials());
    assert_eq!(channel.greet("WEBPUSH")["uaid"], uaid);
    assert_eq!(channel.take("WEBPUSH", 3), ["before", "between", "after"]);
    channel.greet("NOTIFY");
    assert_eq!(channel.take("NOTIFY", 3), ["before", "between", "after"]);

    // A service that missed one change can be told of both at once.
    let second = channel.leave();
    rotate(&mut server, &secrets(&['3', '2', '1']));
    let mut channel = renewed(&server, &second);
    assert_eq!(channel.call(&change("NOTIFY", &old, &channel)), "DEVICECHANGE:NOTIFY:ACK");

    rotate(&mut server, &secrets(&['3']));
    assert_eq!(Channel::connect(&server).helo(60).call(&format!("AUTH:{old}")), "AUTH:INVALID");
    Channel::returning(&server, &channel.credentials());
}

#[test]
fn the_other_protocols_credentials_and_urls_outlast_a_rotation() {
    let mut server = Server::start(Mode::ANY, &secrets(&['1']));
    let (token, notify) = Device::absent(&server, "user");
    let mut browser = Browser::new(&server);
    let web_push = browser.register(1, None);
    let uaid = browser.leave();
    let location =
        url::Url::parse(server.http().push(&web_push, "", "withdrawn").header("location").unwrap()).unwrap();

    rotate(&mut server, &secrets(&['2', '1']));
    assert_eq!(server.http().request("DELETE", location.path(), "", "").status, 204);
    Sender::to(&server).send(&notify, "kept");
    server.http().push_all(&web_push, "", &["kept"]);
    assert_eq!(Device::returning(&server, &token).take(1), ["kept"]);
    assert_eq!(Browser::returning(&server, &uaid).take(1), ["kept"]);
}

#[test]
fn a_key_of_the_next_secret_is_not_replaced() {
    let mut server = Server::start(Mode::ANY, &secrets(&['2']));
    let credentials = Channel::new(&server).leave();
    rotate(&mut server, &format!("{}\nnext_secret = '{}'", secrets(&['1']), "2".repeat(64)));
    Channel::returning(&server, &credentials);
}

/// A node after a rotation, a device under its new id, and its old credentials.
fn rotated(after: &str) -> (Rig, Channel, String) {
    let mut rig = Rig::start(Mode::ANY, &secrets(&['1']), "");
    let old = Channel::new(&rig.server).leave();
    rig.restart(&secrets(&['2', '1']), after);
    let channel = renewed(&rig.server, &old);
    (rig, channel, old)
}

#[test]
fn an_outside_service_is_told_and_must_confirm() {
    let (Rig { server, mut relay, mut router, peers: _peers }, mut channel, old) = rotated("");
    let (old_id, new_id) = (&old[..36], channel.id.clone());
    let confirmation = json!({"type": "device_changed", "device": new_id, "service": "CHAT"});
    assert_eq!(router.line(), json!({"type": "connected", "devices": [new_id]}));

    channel.send(&change("CHAT", &old, &channel));
    let line = relay.line();
    assert_eq!(
        line,
        json!({"type": "device_change", "seq": 1, "service": "CHAT", "old": old_id, "new": new_id})
    );
    assert_eq!(channel.call("OUT:CHAT:m1:too soon"), "OUT:CHAT:m1:NACK");
    relay.ack(&line);
    assert_eq!(channel.text(), "DEVICECHANGE:CHAT:ACK");
    assert_eq!(channel.call("OUT:CHAT:m2:still too soon"), "OUT:CHAT:m2:NACK");
    channel.send("OUT:GAME:m3:another service");
    assert_eq!(relay.line()["id"], "m3");
    router.send(confirmation.clone());
    assert_eq!(channel.text(), format!("DEVICECHANGED:CHAT:{new_id}"));
    channel.send("OUT:CHAT:m4:now");
    assert_eq!(relay.line()["device"], new_id);
    router.deliver(old_id, "d1", "to the old id");
    assert_eq!(relay.line()["status"], "not_connected");

    // Again on a later connection, with the confirmation overtaking the ack.
    let mut channel = Channel::returning(&server, &channel.leave());
    channel.send(&change("CHAT", &old, &channel));
    let line = relay.line();
    router.send(confirmation);
    router.deliver(&new_id, "d2", "behind the confirmation");
    assert_eq!(channel.text(), "INC:CHAT:behind the confirmation");
    relay.ack(&line);
    assert_eq!(
        [channel.text(), channel.text()],
        ["DEVICECHANGE:CHAT:ACK", &format!("DEVICECHANGED:CHAT:{new_id}")]
    );
}

#[test]
fn a_change_that_cannot_be_proved_reaches_no_service() {
    let (mut rig, mut channel, old) = rotated("");
    let wrong_key = format!("{}:{}", &old[..36], "0".repeat(32));
    for service in ["CHAT", "WEBPUSH"] {
        assert_eq!(
            channel.call(&change(service, &wrong_key, &channel)),
            format!("DEVICECHANGE:{service}:INVALID")
        );
    }
    let mut other = Channel::new(&rig.server);
    for dropped in [
        change("CHAT", &old, &other),
        change("CHAT", &other.credentials(), &other),
        change("CHAT", &old, &channel),
    ] {
        other.send(&dropped);
    }
    other.expect_nothing();
    channel.send(&change("CHAT", &other.credentials(), &channel));
    channel.send("OUT:CHAT:m1:not held up");
    channel.expect_nothing();
    assert_eq!(rig.relay.line()["id"], "m1");
}

#[test]
fn a_change_that_cannot_be_relayed_gets_a_nack() {
    let (mut rig, mut channel, old) = rotated("spool = 1");
    assert_eq!(channel.call(&change("NOBODY", &old, &channel)), "DEVICECHANGE:NOBODY:NACK");
    channel.send("OUT:GAME:m1:fills the spool");
    assert_eq!(channel.call(&change("GAME", &old, &channel)), "DEVICECHANGE:GAME:NACK");

    rig.lose_relay();
    assert_eq!(channel.call(&change("CHAT", &old, &channel)), "DEVICECHANGE:CHAT:NACK");
    assert_eq!(channel.call("OUT:CHAT:m2:it must try again first"), "OUT:CHAT:m2:NACK");
    rig.regain_relay();
    assert_eq!(rig.relay.line()["id"], "m1");
    channel.send(&change("CHAT", &old, &channel));
    assert_eq!(rig.relay.line()["type"], "device_change");
}
