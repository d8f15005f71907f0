//! `rouse relay`, with the test as its nodes and its services.

use serde_json::{Value, json};

use crate::harness::{Link, Mode, Server, eventually};

const DEVICE: &str = "6ba7b810-9dad-11d1-80b4-00c04fd430c8";

fn start(settings: &str) -> Server {
    let mut relay = Server::prepare(Mode::ANY);
    relay.relay(settings);
    relay
}

fn node(relay: &Server, role: &str) -> Link {
    let link = Link::join(relay, json!({"node": "n", "role": role}));
    assert_eq!(link.hello, json!({"type": "hello", "version": 1}));
    link
}

fn message(service: &str, seq: u64, id: &str) -> Value {
    json!({"type": "message", "seq": seq, "device": DEVICE, "service": service, "id": id, "body": "a\nb"})
}

fn ack(seq: u64) -> Value {
    json!({"type": "ack", "service": "CHAT", "seq": seq})
}

#[test]
fn a_node_gets_its_ack_only_after_the_services() {
    let relay = start("");
    let (mut one, mut two) = (node(&relay, "inbound"), node(&relay, "inbound"));
    one.send(message("GAME", 1, "for an absent service"));
    one.send(message("CHAT", 41, "a"));
    one.expect_nothing();
    let mut service = Link::service(&relay, "CHAT");
    assert_eq!(service.line(), message("CHAT", 1, "a"));
    two.send(message("CHAT", 7, "b"));
    assert_eq!(service.line(), message("CHAT", 2, "b"));
    one.send(message("CHAT", 42, "c"));
    assert_eq!(service.line(), message("CHAT", 3, "c"));
    one.expect_nothing();

    service.send(json!({"type": "ack", "seq": 2}));
    assert_eq!([one.line(), two.line()], [ack(41), ack(7)]);
    drop(service);
    let mut service = Link::service(&relay, "CHAT");
    let again = service.line();
    assert_eq!(again["id"], "c");
    one.expect_nothing();
    service.ack(&again);
    assert_eq!(one.line(), ack(42));
}

#[test]
fn the_newest_connection_of_a_service_gets_its_lines_and_the_older_stands_by() {
    let relay = start("");
    let (mut node, mut older) = (node(&relay, "inbound"), Link::service(&relay, "CHAT"));
    let mut newer = Link::service(&relay, "CHAT");
    node.send(message("CHAT", 1, "a"));
    let line = newer.line();
    older.ack(&line);
    older.expect_nothing();
    node.expect_nothing();
    drop(newer);
    assert_eq!(older.line()["id"], "a");
}

#[test]
fn an_order_goes_to_the_node_that_heard_from_the_device_last() {
    let relay = start("");
    let (mut old, mut new) = (node(&relay, "outbound"), node(&relay, "outbound"));
    let mut service = Link::service(&relay, "CHAT");
    let say = |node: &mut Link, kind: &str| {
        node.send(json!({"type": kind, "devices": [DEVICE]}));
        node.expect_nothing();
    };
    say(&mut old, "connected");
    say(&mut new, "connected");
    service.send(json!({"type": "deliver", "device": DEVICE, "id": "d1", "body": "x"}));
    assert_eq!(
        new.line(),
        json!({"type": "deliver", "device": DEVICE, "service": "CHAT", "id": "d1", "body": "x"})
    );
    say(&mut old, "disconnected");
    service.send(json!({"type": "device_changed", "device": DEVICE, "service": "CHAT"}));
    assert_eq!(new.line(), json!({"type": "device_changed", "device": DEVICE, "service": "CHAT"}));

    drop(new);
    eventually("its devices are forgotten", || relay.metric("links{role=\"outbound\"}") == 1);
    service.deliver(DEVICE, "d2", "x");
    let report = json!({"type": "report", "seq": 1, "device": DEVICE, "service": "CHAT", "id": "d2", "status": "not_connected"});
    assert_eq!(service.line(), report);
    old.expect_nothing();
}

#[test]
fn a_bad_hello_or_line_closes_its_link_and_the_log_names_the_cause() {
    let relay = start(
        "channel.token = 'hunter2'\nlimits = { link_line = 2000, sign_in_timeout = '2s' }\nrelay.backlog = 1000",
    );
    let hello =
        |fields: &str| format!("{{\"type\":\"hello\",\"version\":1,\"token\":\"hunter2\",{fields}}}\n");
    let (service, inbound) =
        (hello(r#""role":"service","service":"CHAT""#), hello(r#""role":"inbound","node":"a\nb""#));
    let deliver = |rest: &str| {
        format!("{service}{{\"type\":\"deliver\",\"device\":\"{DEVICE}\",\"id\":\"d\",{rest}}}\n")
    };
    let mut bystander = Link::join(&relay, json!({"role": "service", "service": "GAME", "token": "hunter2"}));
    for (text, cause) in [
        (service.replace("hunter2", "hunter3"), "a wrong token"),
        (service.replace(":1,", ":2,"), "version must be 1"),
        (hello(r#""role":"boss""#), "role must be"),
        (service.replace("CHAT", "NOTIFY"), "built-in"),
        ("{\"type\":\"ping\"}\n".into(), "must be a hello"),
        ("GET / HTTP/1.1\r\n\r\n".into(), "not one JSON object"),
        (String::new(), "limits.sign_in_timeout"),
        (deliver(r#""service":"GAME","body":"""#), "other than the one in its hello"),
        (format!("{service}{}\n", ack(1)), "seq has not been sent"),
        // It fits as it is, and not with the service's name added.
        (deliver(&format!("\"body\":\"{}\"", "x".repeat(1910))), "limits.link_line"),
        (inbound + &format!("{}\n", message("CHAT", 1, &"x".repeat(1000))), "relay.backlog"),
    ] {
        let mut link = Link::to(&relay);
        link.send_text(&text);
        link.expect_end();
        relay.await_log(cause);
    }
    bystander.expect_nothing();
    relay.await_log(r#""a\nb""#);
    assert!(!relay.log().contains("hunter"));
}

#[test]
fn a_socket_left_behind_on_another_node_does_not_outrank_the_live_one() {
    let relay = start("");
    let (mut live, mut stale) = (node(&relay, "outbound"), node(&relay, "outbound"));
    for (node, idle) in [(&mut live, 5), (&mut stale, 500)] {
        node.send(json!({"type": "connected", "devices": [DEVICE], "idle": [idle]}));
        node.expect_nothing();
    }
    let mut service = Link::service(&relay, "CHAT");
    service.deliver(DEVICE, "d1", "x");
    assert_eq!(live.line()["id"], "d1");
}

#[test]
fn a_node_that_stops_reading_holds_up_only_the_service_that_floods_it() {
    let relay = start("channel.link_timeout = '1h'");
    let other_device = DEVICE.replace('6', "7");
    let mut nodes = [DEVICE, &other_device].map(|device| {
        let mut node = node(&relay, "outbound");
        node.send(json!({"type": "connected", "devices": [device]}));
        node.expect_nothing();
        node
    });
    let mut flooder = Link::service(&relay, "CHAT");
    // It sends until the relay has stopped reading it.
    flooder.stream.get_ref().tcp().set_write_timeout(Some(std::time::Duration::from_secs(1))).unwrap();
    let line =
        format!("{}\n", json!({"type": "deliver", "device": DEVICE, "id": "d", "body": "x".repeat(100_000)}));
    assert!((0..2000).any(|_| flooder.stream.get_mut().write_all(line.as_bytes()).is_err()));

    let mut service = Link::service(&relay, "GAME");
    for _ in 0..2 {
        service.send(json!({"type": "deliver", "device": other_device, "id": "g", "body": "x"}));
        assert_eq!(nodes[1].line()["id"], "g");
    }
}

#[test]
fn a_service_that_hangs_is_logged() {
    let relay = start("channel.link_timeout = '1s'");
    let (mut node, _service) = (node(&relay, "inbound"), Link::service(&relay, "CHAT"));
    node.send(message("CHAT", 1, "a"));
    relay.await_log("CHAT has acknowledged nothing");
}

#[test]
fn silent_sockets_make_way_for_a_node() {
    let relay = start("limits.sign_in_timeout = '10m'");
    let mut silent: Vec<_> = (0..300).map(|_| relay.http()).collect();
    node(&relay, "inbound");
    silent[..40].iter_mut().for_each(|socket| socket.expect_end());
}
