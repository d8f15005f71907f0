//! What each event says, and when there is one.

use serde_json::{Value, json};

use super::consumer::Consumer;
use super::{settings, start};
use crate::harness::{Browser, Channel, Device, Mode, Sender, Server};
use crate::sleep::{self, Radio};
use crate::wakeup_proxy::network;
use crate::wakeup_proxy::script::Script;

in_every_mode! { each_sign_in_of_each_dialect_is_one_event }

fn following(server: &mut Server, topics: &str) -> Consumer {
    let monitor = server.monitor(topics, "");
    Consumer::of(server, monitor)
}

impl Consumer {
    /// Checks the next event's resource, operation and state, and returns what is under its resource.
    #[track_caller]
    fn expect(&mut self, resource: &str, operation: &str, state: &str) -> Value {
        let mut event = self.event();
        let body = event[resource].take();
        assert_eq!(
            (&body["state"], &event["operation"]),
            (&json!(state), &json!(operation)),
            "{event} {body}"
        );
        assert_eq!(event["topic"], format!("1/{resource}/{}", body["devConnectwareId"].as_str().unwrap()));
        body
    }

    #[track_caller]
    fn expect_device(&mut self, state: &str) -> Value {
        let mut body =
            self.expect("DeviceCore", if state == "forgotten" { "DELETION" } else { "UPDATE" }, state);
        assert_eq!(body["dpConnectionStatus"], u8::from(state == "connected"));
        body["devConnectwareId"].take()
    }
}

fn each_sign_in_of_each_dialect_is_one_event(mode: Mode) {
    let mut server = Server::start(mode, &settings(mode, ""));
    let mut consumer = following(&mut server, "DeviceCore");

    let mut channel = Channel::new(&server);
    ["NOTIFY", "WEBPUSH"].into_iter().for_each(|service| _ = channel.greet(service));
    assert_eq!(consumer.expect_device("connected"), channel.id);
    drop(channel);
    consumer.expect_device("away");

    let browser = Browser::new(&server);
    let id = consumer.expect_device("connected");
    assert_ne!(id.as_str().unwrap().replace('-', ""), browser.leave());
    assert_eq!(consumer.expect_device("away"), id);

    let mut older = Device::new(&server);
    older.sign_in(json!({}));
    older.waiting();
    let mut newer = Device::returning(&server, &older.token);
    assert_eq!(older.expect_close(), 4409);
    drop(older);
    newer.call("unregisterUA", json!({}));
    newer.expect_close();
    let ids = ["connected", "connected", "forgotten"].map(|state| consumer.expect_device(state));
    assert!(ids.iter().all(|id| *id == ids[0]));

    let last = Channel::new(&server);
    assert_eq!(consumer.expect_device("connected"), last.id);
}

#[test]
fn a_message_is_followed_to_each_of_its_ends() {
    let mut server = start("");
    let mut consumer = following(&mut server, "Message,Subscription");
    let (mut browser, mut http) = (Browser::new(&server), server.http());
    let path = browser.register(1, None);
    let made = consumer.expect("Subscription", "INSERTION", "made");
    assert_eq!(made["service"], "WEBPUSH");
    let mut expect = |state| {
        let mut body =
            consumer.expect("Message", if state == "accepted" { "INSERTION" } else { "DELETION" }, state);
        assert!(body["subscription"] == made["subscription"] && !body.to_string().contains("private"));
        body["messageId"].take()
    };

    http.push(&path, "", "private");
    browser.take(1);
    assert_eq!(expect("accepted"), expect("acknowledged"));
    http.push(&path, "Topic: news\r\n", "private");
    let second = http.push(&path, "Topic: news\r\n", "private");
    assert_eq!(expect("accepted"), expect("replaced"));
    let location = url::Url::parse(second.header("location").unwrap()).unwrap();
    http.request("DELETE", location.path(), "", "");
    assert_eq!(expect("accepted"), expect("withdrawn"));
    http.push(&path, "TTL: 1\r\n", "private");
    assert_eq!(expect("accepted"), expect("expired"));
    http.push(&path, "", "private");
    browser.send(json!({"messageType": "unregister", "channelID": Browser::channel(1)}));
    assert_eq!(expect("accepted"), expect("discarded"));
    assert_eq!(consumer.expect("Subscription", "DELETION", "removed")["subscription"], made["subscription"]);
}

#[test]
fn a_broadcast_is_an_event_for_each_member_and_none_gives_a_secret_away() {
    let mut server = start("");
    let mut consumer = following(&mut server, "DeviceCore,Subscription,Message");
    let [(token, path), (other, _)] = [(); 2].map(|()| Device::absent(&server, "shared-watoken"));
    Sender::to(&server).send(&path, "private");
    let all: String = (0..8).map(|_| consumer.event().to_string()).collect();
    assert_eq!(all.matches("\"accepted\"").count(), 2);
    for secret in [&token, &other, "shared-watoken", "private", &path["/notify/".len()..][..12]] {
        assert!(!all.contains(secret), "{secret} is in {all}");
    }
}

#[test]
fn a_sleeper_is_never_away_and_its_wake_ups_are_answered_or_given_up() {
    let mut server = start(&sleep::settings("'2s'"));
    let mut consumer = following(&mut server, "DeviceCore,WakeUp");
    let (radio, mut device) = (Radio::on("127.0.0.1"), Device::new(&server));
    let path = device.subscribe("sleeper");
    device.sign_in(radio.offer("7"));
    assert_eq!(device.expect_close(), 4774);
    Sender::to(&server).send(&path, "answered");
    radio.expect_datagram();
    let mut device = Device::connect(&server, &device.token);
    device.sign_in(radio.offer("7"));
    device.take(1);
    assert_eq!(device.expect_close(), 4774);
    Sender::to(&server).send(&path, "unanswered");

    let id = consumer.expect_device("connected");
    consumer.expect_device("asleep");
    assert_eq!(consumer.expect("WakeUp", "INSERTION", "sent")["devConnectwareId"], id);
    consumer.expect_device("connected");
    consumer.expect("WakeUp", "UPDATE", "answered");
    consumer.expect_device("asleep");
    for (operation, state, attempts) in
        [("INSERTION", "sent", 1), ("INSERTION", "sent", 2), ("UPDATE", "given up", 2)]
    {
        assert_eq!(consumer.expect("WakeUp", operation, state)["attempts"], attempts);
    }
}

#[test]
fn a_wake_up_is_told_of_though_the_device_is_back_before_the_proxy_replies() {
    let proxy = Script::listen();
    let mut server = start(&format!("[wakeup]\nidle_close = '300ms'\n{}", network(7, &proxy.url, "")));
    let mut consumer = following(&mut server, "WakeUp");
    let (token, path) = Radio::on("127.0.0.1").sleeper(&server);
    Sender::to(&server).send(&path, "hi");
    let call = proxy.call();
    assert_eq!(Device::returning(&server, &token).take(1), ["hi"]);
    call.answer("200 OK");
    consumer.expect("WakeUp", "INSERTION", "sent");
    consumer.expect("WakeUp", "UPDATE", "answered");
}

#[test]
fn a_devices_text_is_escaped_and_a_filter_keeps_other_devices_out() {
    let mut server = start("");
    let [mut device, mut other] = [(); 2].map(|()| Channel::new(&server));
    let stream = format!("{}/CHAT", device.id);
    let mut in_json = following(&mut server, &format!("DataPoint/{stream},[operation=D]DeviceCore"));
    let monitor = server.monitor(&format!("DataPoint/{}", &device.id[..13]), "monFormatType=xml");
    let mut in_xml = Consumer::of(&mut server, monitor);
    other.count(0..3);
    other.leave();
    let text = "</data>]]>&\"\\é\r\n\0\u{1b}\u{ffff}😀";
    device.send(&format!("OUT:CHAT:1:{text}"));

    let event = in_json.event();
    let (date, milliseconds) =
        (event["timestamp"].as_str().unwrap(), event["DataPoint"]["timestamp"].as_u64().unwrap());
    let time = humantime::parse_rfc3339(date).unwrap().duration_since(std::time::UNIX_EPOCH).unwrap();
    assert_eq!(time.as_millis(), milliseconds.into());
    let (topic, id) = (format!("1/DataPoint/{stream}"), &device.id);
    let point = json!({"devConnectwareId": id, "streamId": stream, "data": text, "timestamp": milliseconds});
    assert_eq!(
        event,
        json!({"timestamp": date, "topic": topic, "operation": "INSERTION", "group": "*", "DataPoint": point})
    );

    let block = in_xml.block();
    let expected = format!(
        "<Document><Msg topic=\"{topic}\" operation=\"create\" timestamp=\"{date}\"><DataPoint>\
         <devConnectwareId>{id}</devConnectwareId><streamId>{stream}</streamId>\
         <data>&lt;/data&gt;]]&gt;&amp;&quot;\\é&#13;\n\u{fffd}\u{fffd}\u{fffd}😀</data>\
         <timestamp>{milliseconds}</timestamp></DataPoint></Msg></Document>"
    );
    assert_eq!((block.encoding, String::from_utf8(block.document).unwrap()), ([0, 0], expected));
    assert_eq!(server.monitor_events("recorded"), 2);
}
