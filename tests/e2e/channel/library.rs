//! The client library with an outside service, which the test plays.

use std::process::Stdio;
use std::time::Duration;

use rouse_client::Event;
use serde_json::json;

use super::Rig;
use crate::client::{await_event, config, is_connected, message, open, until};
use crate::harness::{Channel, Mode, rouse};

#[test]
fn a_send_is_answered_once_a_relay_has_acknowledged_it() {
    let Rig { server, mut relay, peers: _peers, router: _router } = Rig::start(Mode::ANY, "", "");
    let mut channel = Channel::new(&server);
    channel.send("OUT:CHAT:plain:x");
    channel.send("SEND:CHAT:asked:y");
    let lines = [relay.line(), relay.line()];
    channel.expect_nothing();
    relay.ack(&lines[1]);
    assert_eq!(channel.text(), "OUT:CHAT:asked:ACK");
    assert_eq!(channel.call("SEND:NOBODY:m:x"), "OUT:NOBODY:m:NACK");
}

#[test]
fn a_message_outlasts_a_killed_node_and_waits_for_the_service_to_learn_a_new_id() {
    let [old_secret, new_secret] = ["1", "2"].map(|digit| format!("'{}'", digit.repeat(64)));
    let listen = format!("listen = '127.0.0.1:{}'", crate::harness::reserve_port());
    let mut rig = Rig::start(Mode::ANY, &format!("{listen}\nsecrets = [{old_secret}]"), "");
    let mut client = open(&rig.server, config(&rig.server).service("CHAT"));
    let id = |event: Result<_, _>| if let Ok(Event::Id(id)) = event { Some(id) } else { None };
    let old = until(&mut client, id);
    await_event(&mut client, is_connected);
    let sent = client.send("CHAT", "hello").unwrap();
    assert!(client.next_event_within(Duration::from_millis(10)).unwrap().is_none());
    assert_eq!(rig.relay.line()["id"], sent);

    rig.restart(&format!("{listen}\nsecrets = [{new_secret}, {old_secret}]"), "");
    let new = until(&mut client, id);
    let change = rig.relay.line();
    assert_eq!(json!([change["type"], change["old"], change["new"]]), json!(["device_change", old, new]));
    rig.relay.ack(&change);
    rig.router.send(json!({"type": "device_changed", "service": "CHAT", "device": new}));
    rig.router.deliver(&new, "d", "from outside");
    assert_eq!(message(&mut client).text(), "from outside");
    let again = std::thread::scope(|scope| {
        scope.spawn(|| await_event(&mut client, |event| matches!(event, Event::Sent(id) if *id == sent)));
        let again =
            std::iter::repeat_with(|| rig.relay.line()).find(|line| line["type"] == "message").unwrap();
        rig.relay.ack(&again);
        again
    });
    assert_eq!(json!([again["id"], again["device"], again["body"]]), json!([sent, new, "hello"]));
}

#[test]
fn the_device_command_talks_with_the_service() {
    let mut rig = Rig::start(Mode::ANY, "", "");
    let mut command = rouse(rig.server.folder.path());
    command.args(["device", &rig.server.url(), "--service", "CHAT", "--upstream", "hello", "--count", "1"]);
    let device = command.stdout(Stdio::piped()).spawn().unwrap();
    let line = rig.relay.line();
    assert_eq!(line["body"], "hello");
    rig.relay.ack(&line);
    let id = line["device"].as_str().unwrap();
    rig.router.deliver(id, "d", "from outside");
    let printed = String::from_utf8(device.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(printed, format!("Device id: {id}\nfrom outside\n"));
}
