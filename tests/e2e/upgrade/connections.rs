//! Connections in each state that a handover can find them in.

use rustix::process::Signal;
use serde_json::json;
use tungstenite::Message;

use crate::gcm;
use crate::harness::{
    Browser, Channel, Device, Http, Mode, Sender, Server, Traffic, eventually, eventually_eq, numbered,
};
use crate::sleep::{self, Radio};

in_every_mode! {
    every_dialect_stays_connected_and_no_push_is_refused_lost_or_repeated,
    input_that_is_half_read_is_finished_by_the_new_process,
    output_that_is_half_written_is_finished_by_the_new_process,
}

fn every_dialect_stays_connected_and_no_push_is_refused_lost_or_repeated(mode: Mode) {
    let mut server = Server::upgradable(mode, &gcm::settings(""));
    let (mut device, mut browser, mut channel) =
        (Device::new(&server), Browser::new(&server), Channel::new(&server));
    let (path, registration) = (device.subscribe("app"), gcm::register(&mut channel, "123", "app"));
    channel.greet("WEBPUSH");
    let [_, web_push] = channel.subscribe();
    let mut sender = Sender::to(&server);
    sender.send(&path, "unacknowledged");
    let unacknowledged = device.frame();

    let traffic = Traffic::start(&server, &browser.register(1, None));
    for _ in 0..2 {
        assert!(server.upgrade() >= 5);
        traffic.await_more();
    }
    let count = traffic.stop();
    assert_eq!(browser.take_each(count), numbered(0..count));
    browser.expect_nothing();

    device.expect_nothing();
    device.ack(&unacknowledged);
    sender.send(&path, "after");
    assert_eq!(device.take(1), ["after"]);
    assert!(device.waiting().is_empty());
    gcm::post(&server, &registration, "after", json!({}));
    assert_eq!(gcm::receive_all(&mut channel, 1), ["after"]);
    server.http().push_all(&web_push, "", &["after"]);
    assert_eq!(channel.take("WEBPUSH", 1), ["after"]);

    assert_eq!(server.metric("devices_connected"), 3);
    let token = device.leave();
    let _replacement = Browser::returning(&server, &browser.token);
    browser.expect_close();
    eventually_eq(|| server.metric("devices_connected"), 2);
    Device::returning(&server, &token).expect_nothing();
}

/// A client's frame, with a mask that changes each byte.
fn frame(first_byte: u8, payload: &str) -> Vec<u8> {
    let mask = [1, 2, 3, 4];
    let masked = payload.bytes().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ mask);
    [first_byte, 0x80 | payload.len() as u8].into_iter().chain(mask).chain(masked).collect()
}

fn write(device: &mut Device, bytes: &[u8]) {
    let stream = device.socket.get_mut();
    stream.write_all(bytes).and_then(|()| stream.flush()).unwrap();
}

fn input_that_is_half_read_is_finished_by_the_new_process(mode: Mode) {
    let mut server = Server::upgradable(mode, "limits = { request_timeout = '1h', sign_in_timeout = '1h' }");
    let text = r#"{"messageType":"getAllMessages","data":{"é":1}}"#;
    let whole = frame(0x81, text);
    let fragments = [frame(0x01, &text[..20]), frame(0x00, &text[20..30]), frame(0x80, &text[30..])].concat();
    let within_a_character = 6 + text.find('é').unwrap() + 1;
    let cuts = [(&whole, 1), (&whole, 4), (&whole, within_a_character), (&fragments, 26), (&fragments, 35)];
    let mut devices = cuts.map(|(bytes, cut)| {
        let mut device = Device::new(&server);
        write(&mut device, &bytes[..cut]);
        (device, &bytes[cut..])
    });

    let mut browser = Browser::new(&server);
    let path = browser.register(1, None);
    let head = format!("POST {path} HTTP/1.1\r\nHost: h\r\nTTL: 60\r\nContent-Encoding: aes128gcm\r\n");
    let sized = format!("{head}Content-Length: 10\r\n\r\n0123456789");
    let chunked = format!("{head}Transfer-Encoding: chunked\r\n\r\n4\r\n0123\r\n6\r\n456789\r\n0\r\n\r\n");
    let cuts = [(&sized, 40), (&sized, 3), (&chunked, 19), (&chunked, 17), (&chunked, 9), (&chunked, 1)];
    let mut senders = cuts.map(|(request, left)| {
        let ((start, rest), mut sender) = (request.split_at(request.len() - left), server.http());
        sender.send(start);
        (sender, rest)
    });
    let (mut silent, mut greeted) =
        (Device::connect(&server, &server.token()), Channel::connect(&server).helo(60));

    server.upgrade();
    server.upgrade();
    for (device, rest) in &mut devices {
        write(device, rest);
        assert_eq!(device.frame()["messages"], json!([]));
    }
    for (sender, rest) in &mut senders {
        assert_eq!(sender.send(rest).response().status, 201);
        assert_eq!(browser.take(1), ["0123456789"]);
    }
    assert_eq!(silent.sign_in(json!({}))["status"], "REGISTERED");
    assert!(greeted.call("AUTH:").starts_with("AUTH:NEW:"));
}

fn output_that_is_half_written_is_finished_by_the_new_process(mode: Mode) {
    let mut server = Server::upgradable(mode, "");
    let connect = || server.connect_with(Some(2048), rustls::DEFAULT_VERSIONS);
    let mut browser = Browser::over(Device::over(connect(), ""));
    browser.call("hello", json!({"use_webpush": true}));
    let path = browser.register(1, None);
    let texts = Vec::from_iter((0..60).map(|number| format!("{number:04}").repeat(1000)));
    server.http().push_all(&path, "", &texts);

    // A client that asks for more than the kernel's buffers hold, and reads none of it yet.
    let script = server.http().request("GET", "/push.js", "", "").text();
    let (mut reader, times) = (Http::over(connect()), (6 << 20) / script.len());
    reader.send(Http::encode("GET", "/push.js", "", "").repeat(times));
    let answered = || server.metric("http_responses_total{status=\"200\"}") as usize;
    eventually("it can send no more", || {
        let before = answered();
        std::thread::sleep(std::time::Duration::from_millis(100));
        answered() == before && server.metric("buffered_bytes") > 0
    });
    assert!((2..times).contains(&answered()));

    server.upgrade();
    server.upgrade();
    socket2::SockRef::from(reader.0.get_ref().tcp()).set_recv_buffer_size(1 << 20).unwrap();
    (0..times).for_each(|_| assert!(reader.response().text() == script));
    assert_eq!(browser.take_each(texts.len()), texts);
    browser.expect_nothing();
}

#[test]
fn a_sleeping_device_is_woken_and_one_that_may_sleep_is_sent_to() {
    let mut server = Server::upgradable(Mode::ANY, &sleep::settings("'10m'"));
    let (radio, other_radio) = (Radio::on("127.0.0.1"), Radio::on("127.0.0.1"));
    let (token, path) = radio.sleeper(&server);
    let mut busy = Device::new(&server);
    let busy_path = busy.subscribe("busy");
    Sender::to(&server).send(&busy_path, "keeps it awake");
    busy.frame();
    busy.sign_in(other_radio.offer("07"));
    let notification = busy.frame();

    server.upgrade();
    Sender::to(&server).send(&path, "wake up");
    radio.expect_datagram();
    assert_eq!(Device::returning(&server, &token).take(1), ["wake up"]);
    busy.ack(&notification);
    assert_eq!(busy.expect_close(), 4774);
    Sender::to(&server).send(&busy_path, "wake up");
    other_radio.expect_datagram();
}

#[test]
fn wake_ups_that_are_unanswered_go_on() {
    let mut server = Server::upgradable(Mode::ANY, &sleep::settings(&"'1s',".repeat(8)));
    let radio = Radio::on("127.0.0.1");
    Sender::to(&server).send(&radio.sleeper(&server).1, "wake up");
    radio.expect_datagram();
    server.upgrade();
    eventually("the new process has tried", || server.metric("wakeups_total") > 0);
    radio.expect_datagram();
}

#[test]
fn a_browser_goes_on_following_its_broadcasts() {
    let mut server = Server::upgradable(Mode::ANY, "");
    let set = |server: &Server, name: &str, version: &str| {
        assert_eq!(
            server.admin().request("PUT", &format!("/api/broadcasts/{name}"), "", version).status,
            204
        );
    };
    ["z", "y", "x"].iter().for_each(|name| set(&server, name, "v1"));
    let (mut browser, _) = Browser::hello(&server, json!({"broadcasts": {"z": "v1"}}));
    server.upgrade();
    ["x", "y", "z"].iter().for_each(|name| set(&server, name, "v2"));
    assert_eq!(browser.frame()["broadcasts"], json!({"z": "v2"}));
    browser.expect_nothing();
}

#[test]
fn a_silent_device_is_still_timed_out() {
    let mut server = Server::upgradable(Mode::ANY, "");
    let mut channel = Channel::connect(&server).helo(3).renew("");
    server.upgrade();
    assert!(matches!(channel.device.message(), Message::Close(_)));
}

#[test]
fn sigusr2_upgrades_and_the_new_process_heeds_signals() {
    let mut server = Server::upgradable(Mode::ANY, "drain.spread = 0");
    let mut device = Device::new(&server);
    server.signal(Signal::USR2);
    server.await_log("upgraded: ");
    server.follow_successor(&server.log());
    server.reload("drain.spread = 0\nupgrade.start_timeout = '1h'");
    device.expect_nothing();
    server.signal(Signal::TERM);
    assert_eq!(device.expect_close(), 1012);
    drop(device);
    server.await_success();
}
