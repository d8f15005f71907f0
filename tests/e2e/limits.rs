//! Each limit holds, says so, and costs others nothing.

use serde_json::json;
use tungstenite::Message;

use crate::harness::{Device, Http, Mode, Sender, Server, eventually, numbered};
use crate::websocket::frame;

in_every_mode! {
    a_stalled_client_is_closed_at_each_stage,
    a_silent_device_is_pinged_and_closed_unless_it_answers,
    a_full_server_says_so_and_recovers,
    the_longest_holders_of_buffers_are_closed,
    a_flood_of_pings_and_acks_is_held_back,
}

fn a_stalled_client_is_closed_at_each_stage(mode: Mode) {
    let server = Server::start(mode, "[limits]\nrequest_timeout = 1\nsign_in_timeout = 1\nkeep_alive = 1");
    let mut mute = Http::over(Box::new(std::net::TcpStream::connect(server.address).unwrap()));
    let mut partial =
        ["GET /token HT", "POST /token HTTP/1.1\r\nHost: h\r\nContent-Length: 2\r\n\r\nx"].map(|start| {
            let mut http = server.http();
            http.send(start);
            http
        });
    let mut idle = server.http();
    idle.request("GET", "/token", "", "");
    let mut anonymous = Device::connect(&server, "");

    mute.expect_end();
    partial.iter_mut().for_each(|http| assert_eq!(http.response().status, 408));
    idle.expect_end();
    assert_eq!(anonymous.expect_close(), 1008);
}

fn a_silent_device_is_pinged_and_closed_unless_it_answers(mode: Mode) {
    let server = Server::start(mode, "[limits]\nsilence = '500ms'\nping_timeout = '2s'");
    let (_dead, mut alive) = (Device::new(&server), Device::new(&server));
    while server.metric("closes_total{reason=\"silent\"}") == 0 {
        assert!(matches!(alive.socket.read().unwrap(), Message::Ping(_)));
        alive.socket.flush().unwrap();
    }
    assert!(alive.waiting().is_empty());
    eventually("the dead device is gone", || server.metric("devices_connected") == 1);
}

fn a_full_server_says_so_and_recovers(mode: Mode) {
    let server = Server::start(mode, "limits.connections = 4");
    let tokens: Vec<_> = (0..4).map(|_| server.token()).collect();
    eventually("no connection is left", || server.metric("connections") == 0);
    let mut devices: Vec<_> = tokens.iter().map(|token| Device::returning(&server, token)).collect();
    let refusal = server.http().request("GET", "/", Http::UPGRADE, "");
    assert!(
        refusal.status == 503
            && refusal.header("retry-after").is_some()
            && refusal.names("limits.connections")
    );
    assert!(devices.pop().unwrap().waiting().is_empty());
    eventually("there is room again", || server.http().request("GET", "/token", "", "").status == 200);
}

fn the_longest_holders_of_buffers_are_closed(mode: Mode) {
    let server = Server::start(mode, "limits.buffer_memory = '300KiB'");
    let mut bystander = Device::new(&server);
    let path = bystander.subscribe("user");
    let mut hoarders: Vec<_> = (0..60).map(|_| Device::new(&server)).collect();
    for hoarder in &mut hoarders {
        hoarder.socket.get_mut().write_all(&frame(0x01, &[b' '; 16_000])).unwrap();
    }
    eventually("the hoard is within the limit", || {
        server.metric("closes_total{reason=\"over_budget\"}") >= 41
            && server.metric("buffered_bytes") <= 300 << 10
    });
    Sender::to(&server).send(&path, "unaffected");
    assert_eq!(bystander.take(1), ["unaffected"]);
}

/// Three devices on one shard, which has room for two of them to [`hold`] 10,000 bytes.
fn rivals() -> (Server, [Device; 3]) {
    let server = Server::with_shards(Mode::ANY, 1, "limits.buffer_memory = '24KiB'");
    let devices = [(); 3].map(|()| Device::new(&server));
    (server, devices)
}

fn ping(device: &mut Device) {
    device.socket.send(Message::Ping("are you there".into())).unwrap();
    assert!(matches!(device.socket.read().unwrap(), Message::Pong(_)));
}

/// Returns once the server has this much of a message.
fn hold(device: &mut Device, bytes: usize) {
    device.socket.get_mut().write_all(&frame(0x01, &vec![b' '; bytes])).unwrap();
    ping(device);
}

#[test]
fn pings_do_not_hide_how_long_a_fragment_has_been_held() {
    let (_server, [mut oldest, mut newer, mut newest]) = rivals();
    hold(&mut oldest, 10_000);
    hold(&mut newer, 10_000);
    ping(&mut oldest);
    hold(&mut newest, 5_000);
    assert_eq!(oldest.expect_close(), 1008);
}

#[test]
fn the_older_of_two_holders_is_closed_however_little_older_it_is() {
    let (_server, [mut newer, mut oldest, mut newest]) = rivals();
    hold(&mut oldest, 9_000);
    hold(&mut newer, 10_000);
    hold(&mut newest, 6_000);
    assert_eq!(oldest.expect_close(), 1008);
    ping(&mut newer);
}

fn a_flood_of_pings_and_acks_is_held_back(mode: Mode) {
    let server = Server::start(mode, "");
    let mut flooder = Device::new(&server);
    let acks = frame(0x81, br#"{"messageType":"ack","messageId":"0000000000000001"}"#).repeat(20_000);
    flooder.socket.get_mut().write_all(&acks).unwrap();
    assert!(flooder.waiting().is_empty());

    let stream = flooder.socket.get_mut();
    stream.tcp().set_write_timeout(Some(std::time::Duration::from_millis(500))).unwrap();
    let pings = frame(0x89, &[0; 125]).repeat(100);
    assert!((0..20_000).any(|_| stream.write_all(&pings).is_err()), "the server never stopped reading");
    assert!(server.metric("buffered_bytes") < 1 << 20);
    assert!(Device::new(&server).waiting().is_empty());
}

#[test]
fn a_full_mailbox_refuses_its_sender_and_a_broadcast_skips_it() {
    let limits = "[limits]\nsubscription_messages = 3\ndevice_messages = 4\ndevice_subscriptions = 3";
    let server = Server::start(Mode::ANY, limits);
    let (mut device, mut partner) = (Device::new(&server), Device::new(&server));
    let [first, second, shared] = ["first", "second", "shared"].map(|watoken| device.subscribe(watoken));
    partner.subscribe("shared");
    let refusal = device.call("registerWA", Device::application("fourth"));
    assert!(
        refusal["statusCode"] == 429 && refusal["reason"].to_string().contains("limits.device_subscriptions")
    );

    let mut sender = Sender::to(&server);
    sender.send_all(&first, &numbered(0..3));
    assert!(sender.post(&first, "refused", json!({})).names("limits.subscription_messages"));
    sender.send(&second, "3");
    assert!(sender.post(&second, "refused", json!({})).names("limits.device_messages"));
    sender.send(&shared, "skips one");
    assert_eq!(partner.take(1), ["skips one"]);
    eventually("the miss is counted", || server.messages("skipped") == 1);

    assert_eq!(device.take(4), numbered(0..4));
    assert!(device.waiting().is_empty());
    sender.send(&first, "room again");
}

#[test]
fn a_ttl_is_lowered_to_the_limit() {
    let server = Server::start(Mode::ANY, "limits.ttl = '500ms'");
    let (_, path) = Device::absent(&server, "user");
    assert_eq!(Sender::to(&server).post(&path, "hi", json!({"ttl": 86_400})).status, 200);
    eventually("it expires", || server.messages("expired") == 1);
}

#[test]
fn an_absent_device_is_forgotten_and_a_connected_one_is_not() {
    // So short a silence that each of the device's timers is also the time to ping it.
    let server = Server::start(Mode::ANY, "[limits]\nabsence = '2s'\nsilence = '50ms'");
    let mut present = Device::new(&server);
    let kept = present.subscribe("present");
    let mut sender = Sender::to(&server);
    for round in 0..2 {
        let (_, lost) = Device::absent(&server, &format!("absent {round}"));
        while sender.post(&lost, "hi", json!({})).status != 404 {
            assert!(matches!(present.socket.read().unwrap(), Message::Ping(_)));
            present.socket.flush().unwrap();
        }
    }
    sender.send(&kept, "still here");
    assert_eq!(present.take(1), ["still here"]);
}

#[test]
fn a_full_store_refuses_senders_until_devices_drain_it() {
    let server = Server::start(Mode::ANY, "store = 'embedded'\nlimits.store_size = '1MiB'");
    let (token, path) = Device::absent(&server, "user");
    let (mut sender, text) = (Sender::to(&server), "x".repeat(4000));
    let accepted = (0..1000).take_while(|_| sender.post(&path, &text, json!({})).status == 200).count();
    assert!((50..500).contains(&accepted), "{accepted}");

    assert_eq!(Device::returning(&server, &token).take(accepted).len(), accepted);
    eventually("there is room again", || {
        let response = sender.post(&path, "hi", json!({}));
        assert!(response.status == 200 || (response.status == 503 && response.names("limits.store_size")));
        response.status == 200
    });
}

#[test]
fn a_low_disk_refuses_what_is_new_and_delivers_what_waits() {
    let mut server = Server::start(Mode::ANY, "store = 'embedded'");
    let (token, path) = Device::absent(&server, "user");
    Sender::to(&server).send(&path, "waiting");
    server.configure("store = 'embedded'\nlimits.disk_reserve = '1000TiB'");
    server.restart();
    let refusal = Sender::to(&server).post(&path, "new", json!({}));
    assert!(
        refusal.status == 503
            && refusal.header("retry-after").is_some()
            && refusal.names("limits.disk_reserve")
    );
    let mut device = Device::returning(&server, &token);
    assert_eq!(device.take(1), ["waiting"]);
    assert_eq!(device.call("registerWA", Device::application("new"))["statusCode"], 503);
    assert_eq!(device.subscribe("user"), path);
}
