//! A notification's way from sender to device.

use serde_json::json;

use crate::harness::{Device, Mode, Sender, Server, eventually, numbered};

in_every_mode! {
    a_connected_device_gets_it_at_once_as_it_was_sent,
    a_backlog_comes_in_order_and_joins_the_live_stream,
    what_is_not_acknowledged_comes_again,
    a_broadcast_reaches_every_member_and_no_later_one,
    expired_mail_is_not_delivered,
    a_device_that_never_reads_delays_only_itself,
    a_bad_signature_is_refused_and_not_delivered,
    a_second_sign_in_replaces_the_first,
}

fn a_connected_device_gets_it_at_once_as_it_was_sent(mode: Mode) {
    let server = Server::start(mode, "public_url = 'https://push.example.com/'");
    let mut sender = Sender::to(&server);
    // Enough devices that some sign in on a shard other than their home.
    for number in 0..12 {
        let mut device = Device::new(&server);
        let path = device.subscribe(&format!("user {number}"));
        let text = "naïve \"quotes\" \\ \n \u{0} 🚀 </script>";
        let fields = json!({"id": "7", "timestamp": 1_355_770_000_000u64, "priority": "4", "ttl": "60"});
        assert_eq!(sender.post(&path, text, fields).json(), json!({"status": "ACCEPTED"}));
        let notification = device.frame();
        let expected = json!({
            "messageType": "notification", "id": "7", "message": text, "timestamp": 1_355_770_000_000u64,
            "priority": "4", "messageId": notification["messageId"].as_str().unwrap(),
            "url": format!("https://push.example.com{path}"),
        });
        assert_eq!(notification, expected);
    }
}

fn a_backlog_comes_in_order_and_joins_the_live_stream(mode: Mode) {
    let server = Server::start(mode, "");
    let (token, path) = Device::absent(&server, "user");
    let mut sender = Sender::to(&server);
    sender.send_all(&path, &numbered(0..600));
    std::thread::scope(|scope| {
        scope.spawn(|| sender.send_all(&path, &numbered(600..1000)));
        let mut device = Device::returning(&server, &token);
        assert_eq!(device.take(1000), numbered(0..1000));
        assert!(device.waiting().is_empty());
    });
}

fn what_is_not_acknowledged_comes_again(mode: Mode) {
    let server = Server::start(mode, "");
    let (mut device, mut other) = (Device::new(&server), Device::new(&server));
    let path = device.subscribe("user");
    other.subscribe("another user");
    Sender::to(&server).send_all(&path, &numbered(0..4));
    let sent: Vec<_> = (0..4).map(|_| device.frame()).collect();
    for acknowledged in [&sent[3], &sent[1], &sent[1], &json!({"messageId": "no such id"})] {
        device.ack(acknowledged);
    }
    other.ack(&sent[0]);
    other.leave();

    let mut device = Device::returning(&server, &device.leave());
    assert_eq!([device.frame(), device.frame()], [sent[0].clone(), sent[2].clone()]);
    assert_eq!(device.waiting(), ["0", "2"]);
}

fn a_broadcast_reaches_every_member_and_no_later_one(mode: Mode) {
    let server = Server::start(mode, "");
    let (absent, path) = Device::absent(&server, "news");
    let mut members: Vec<_> = (0..30).map(|_| Device::new(&server)).collect();
    members.iter_mut().for_each(|member| assert_eq!(member.subscribe("news"), path));
    let mut sender = Sender::to(&server);
    sender.send_all(&path, &numbered(0..5));
    let mut latecomer = Device::new(&server);
    latecomer.subscribe("news");
    sender.send(&path, "5");

    members.push(Device::returning(&server, &absent));
    members.iter_mut().for_each(|member| assert_eq!(member.take(6), numbered(0..6)));
    assert_eq!(latecomer.take(1), ["5"]);
}

fn expired_mail_is_not_delivered(mode: Mode) {
    let server = Server::start(mode, "");
    let (token, path) = Device::absent(&server, "user");
    let mut sender = Sender::to(&server);
    for (message, ttl) in [
        ("brief", json!(1)),
        ("0 is the longest", json!(0)),
        ("brief too", json!("1")),
        ("kept", json!(1e18)),
    ] {
        assert_eq!(sender.post(&path, message, json!({"ttl": ttl})).status, 200);
    }
    eventually("two messages expire", || server.messages("expired") == 2);
    let mut device = Device::returning(&server, &token);
    assert_eq!(device.take(2), ["0 is the longest", "kept"]);
    assert!(device.waiting().is_empty());
}

fn a_device_that_never_reads_delays_only_itself(mode: Mode) {
    let server = Server::start(mode, "");
    let mut stalled =
        Device::over(server.connect_with(Some(4096), rustls::DEFAULT_VERSIONS), &server.token());
    stalled.sign_in(json!({}));
    let path = stalled.subscribe("stalled");
    let mut sender = Sender::to(&server);
    let messages: Vec<_> = (0..1000).map(|number| format!("{number:4000}")).collect();
    sender.send_all(&path, &messages);

    assert!(server.messages("delivered") < 100, "the backlog belongs in the store");
    assert!(server.metric("buffered_bytes") < 128 << 10);
    let refusal = sender.post(&path, "one too many", json!({}));
    assert_eq!(
        (refusal.status, refusal.json()),
        (429, json!({"status": "ERROR", "reason": "Try again later"}))
    );
    assert!(refusal.header("retry-after").is_some() && refusal.names("limits.subscription_messages"));
    for _ in 0..6 {
        let mut healthy = Device::new(&server);
        sender.send(&healthy.subscribe(&healthy.token.clone()), "unaffected");
        assert_eq!(healthy.take(1), ["unaffected"]);
    }

    socket2::SockRef::from(stalled.socket.get_ref().tcp()).set_recv_buffer_size(1 << 20).unwrap();
    assert!(stalled.take(1000) == messages);
}

fn a_bad_signature_is_refused_and_not_delivered(mode: Mode) {
    let server = Server::start(mode, "");
    let mut device = Device::new(&server);
    let path = device.subscribe("user");
    let mut sender = Sender::to(&server);
    for signature in
        [json!(hex::encode(Sender::signature("another text"))), json!("00"), json!("*"), json!(7)]
    {
        let response = sender.post(&path, "forged", json!({"signature": signature}));
        let expected = json!({"status": "ERROR", "reason": "Bad signature, dropping notification"});
        assert_eq!((response.status, response.json()), (403, expected));
    }
    sender.send(&path, "genuine");
    assert_eq!(device.take(1), ["genuine"]);
}

fn a_second_sign_in_replaces_the_first(mode: Mode) {
    let server = Server::start(mode, "");
    let mut device = Device::new(&server);
    let path = device.subscribe("user");
    for message in numbered(0..8) {
        let newer = Device::returning(&server, &device.token);
        assert_eq!(std::mem::replace(&mut device, newer).expect_close(), 4409);
        Sender::to(&server).send(&path, &message);
        assert_eq!(device.take(1), [message]);
        assert!(device.waiting().is_empty());
    }
    eventually("one connection is left", || {
        server.metric("connections") == 1 && server.metric("devices_connected") == 1
    });
}

#[test]
fn shards_beyond_the_cores_share_threads() {
    let cores = std::thread::available_parallelism().unwrap().get();
    for io in ["uring", "uring-fd", "epoll"] {
        let server = Server::with_shards(Mode { io, tls: false }, 3 * cores + 1, "");
        let mut devices: Vec<_> = (0..40).map(|_| Device::new(&server)).collect();
        let paths: Vec<_> = devices.iter_mut().map(|device| device.subscribe("everyone")).collect();
        Sender::to(&server).send_all(&paths[0], &numbered(0..20));
        devices.iter_mut().for_each(|device| assert_eq!(device.take(20), numbered(0..20)));

        let threads = std::fs::read_dir(format!("/proc/{}/task", server.pid().as_raw_nonzero())).unwrap();
        let names = threads.flatten().filter_map(|thread| std::fs::read(thread.path().join("comm")).ok());
        let distinct: std::collections::HashSet<_> =
            names.filter(|name| name.starts_with(b"shards-")).collect();
        assert_eq!(distinct.len(), cores);
    }
}
