//! HELO, AUTH and PING, and frames that break the rules.

use std::io::Write;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::json;

use super::Rig;
use crate::harness::{Channel, Device, Mode, Server, eventually};
use crate::websocket::frame;

in_every_mode! {
    a_new_device_gets_credentials_that_outlast_the_server,
    frames_sent_behind_auth_are_served,
    a_full_node_says_retry,
    a_silent_client_is_closed_after_its_own_interval,
}

/// The example of the specification, which is no key of this server's.
const STRANGER: &str = "6ba7b810-9dad-11d1-80b4-00c04fd430c8:90761ab1794e4d68b83743c68c85acc8";

fn a_new_device_gets_credentials_that_outlast_the_server(mode: Mode) {
    let mut server = Server::start(mode, "");
    let mut channel = Channel::new(&server);
    let id = uuid::Uuid::try_parse(&channel.id).unwrap();
    assert_eq!((id.to_string(), id.get_version_num()), (channel.id.clone(), 4));
    assert_eq!(hex::encode(<[u8; 16] as hex::FromHex>::from_hex(&channel.key).unwrap()), channel.key);
    assert_eq!(channel.call("PING"), "PONG");
    assert_eq!(server.metric("devices_connected"), 1);

    let dashed_key = uuid::Uuid::try_parse(&channel.key).unwrap();
    let respelled = format!("{}:{dashed_key}", id.simple()).to_uppercase();
    let mut second = Channel::returning(&server, &respelled);
    assert_eq!(channel.expect_close().0, 4409);
    second.expect_nothing();
    server.restart();
    Channel::returning(&server, &channel.credentials());
    assert!(!server.log().contains(&channel.key));
}

#[test]
fn a_wrong_key_can_be_followed_by_a_fresh_start_but_not_for_ever() {
    let server = Server::start(Mode::ANY, "");
    let victim = Channel::new(&server);
    let mut channel = Channel::connect(&server).helo(60);
    assert_eq!(channel.call(&format!("AUTH:{STRANGER}")), "AUTH:INVALID");
    assert_eq!(channel.call("AUTH:not an id:not a key"), "AUTH:INVALID");
    let own = channel.renew("");

    let mut channel = Channel::connect(&server).helo(60);
    for _ in 0..3 {
        assert_eq!(channel.call(&format!("AUTH:{}:{}", victim.id, own.key)), "AUTH:INVALID");
    }
    assert_eq!(channel.expect_close().0, 1008);
}

fn frames_sent_behind_auth_are_served(mode: Mode) {
    let server = Server::start(mode, "");
    // Enough that some must move to another shard, and some not.
    for credentials in (0..12).map(|_| Channel::new(&server).leave()) {
        let mut channel = Channel::connect(&server);
        let texts = ["HELO:v1:60", &format!("AUTH:{credentials}"), "OUT:NOBODY:m1:", "PING"];
        let stream = channel.device.socket.get_mut();
        stream.write_all(&texts.map(|text| frame(0x81, text.as_bytes())).concat()).unwrap();
        assert_eq!(texts.map(|_| channel.text()), ["HELO:v1", "AUTH:SUCCESS", "OUT:NOBODY:m1:NACK", "PONG"]);
    }
}

#[test]
fn a_redirect_comes_whatever_the_credentials() {
    let server = Server::start(Mode::ANY, "channel.redirect = 'cluster35.example.com'");
    for credentials in ["", STRANGER] {
        let mut channel = Channel::connect(&server).helo(60);
        assert_eq!(channel.call(&format!("AUTH:{credentials}")), "AUTH:REDIRECT:cluster35.example.com");
        assert_eq!(channel.expect_close().0, 1000);
    }
}

fn a_full_node_says_retry(mode: Mode) {
    let server = Server::start(mode, "limits.connections = 2");
    let (mut staying, leaving) = (Channel::new(&server), Channel::new(&server));
    for credentials in [String::new(), staying.credentials()] {
        let mut channel = Channel::connect(&server).helo(60);
        assert_eq!(channel.call(&format!("AUTH:{STRANGER}")), "AUTH:INVALID");
        assert_eq!(channel.call(&format!("AUTH:{credentials}")), "AUTH:RETRY");
        assert_eq!(channel.expect_close().0, 1013);
    }
    let mut browser = Device::connect(&server, "");
    browser.send(json!({"messageType": "hello"}));
    assert_eq!(browser.expect_close(), 1013);
    drop(browser);
    assert_eq!(server.http().request("GET", "/token", "", "").status, 503);
    staying.expect_nothing();

    let credentials = leaving.leave();
    eventually("there is room", || server.metric("connections") == 1);
    Channel::returning(&server, &credentials);
}

#[test]
fn a_draining_node_says_retry() {
    // With one shard, its closing of the witness shows that the client's shard drains.
    let mut server = Server::with_shards(Mode::ANY, 1, "limits.sign_in_timeout = '1m'");
    let (credentials, mut channel) = (Channel::new(&server).leave(), Channel::connect(&server).helo(60));
    let mut witness = server.http();
    assert_eq!(witness.request("GET", "/token", "", "").status, 200);
    server.signal(Signal::TERM);
    witness.expect_end();
    drop(witness);
    assert_eq!(channel.call(&format!("AUTH:{credentials}")), "AUTH:RETRY");
    assert_eq!(channel.expect_close().0, 1012);
    drop(channel);
    eventually("the server exits", || server.exit_status().is_some_and(|status| status.success()));
}

#[test]
fn a_frame_out_of_order_or_malformed_closes_with_the_reason() {
    let server = Server::start(Mode::ANY, "channel.max_ping_interval = '1h'");
    let mut bystander = Channel::new(&server);
    let (order, shape) = ("HELO and then AUTH", "not a frame");
    let cases: [(&[&str], &str, &str); 23] = [
        (&[], "HELO:v2:60", "v1"),
        (&[], "HELO:v1", "PINGINTERVAL"),
        (&[], "HELO:v1:0", "PINGINTERVAL"),
        (&[], "HELO:v1:3601", "max_ping_interval"),
        (&[], "HELO:v1:1.5", "PINGINTERVAL"),
        (&[], "HELO:v1:+5", "PINGINTERVAL"),
        (&[], "HELO:v1:99999999999999999999", "PINGINTERVAL"),
        (&[], "HELO", shape),
        (&[], "AUTH:", order),
        (&[], "OUT:CHAT:1:x", order),
        (&["HELO:v1:3600"], "HELO:v1:60", order),
        (&["HELO:v1:60"], "OUT:WEBPUSH:1:{}", order),
        (&["HELO:v1:60"], "AUTH:only-an-id", shape),
        (&["HELO:v1:60"], r#"{"messageType":"hello"}"#, shape),
        (&["HELO:v1:60", "AUTH:"], "AUTH:", order),
        (&["HELO:v1:60", "AUTH:"], "", shape),
        (&["HELO:v1:60", "AUTH:"], "INC:CHAT:x", shape),
        (&["HELO:v1:60", "AUTH:"], "OUT:CHAT:1", shape),
        (&["HELO:v1:60", "AUTH:"], "OUT::1:x", shape),
        (&["HELO:v1:60", "AUTH:"], "OUT:CHAT::x", shape),
        (&["HELO:v1:60", "AUTH:"], &format!("OUT:CHAT:{}:x", "i".repeat(257)), "256 bytes"),
        (&["HELO:v1:60", "AUTH:"], "DEVICECHANGE:CHAT:a:b:c", shape),
        (&["HELO:v1:60", "AUTH:"], "OUT:WEBPUSH:1:é", "JSON"),
    ];
    for (before, bad, named) in cases {
        let mut channel = Channel::connect(&server);
        before.iter().for_each(|text| drop(channel.call(text)));
        channel.send(bad);
        let (code, reason) = channel.expect_close();
        assert!(code > 1001 && reason.contains(named), "{bad}: {code} {reason}");
    }
    bystander.expect_nothing();
}

fn a_silent_client_is_closed_after_its_own_interval(mode: Mode) {
    // A bare connection would be pinged and closed within this test. A channel is not.
    let Rig { server, mut router, mut relay, peers: _peers } =
        Rig::start(mode, "limits = { silence = '1s', ping_timeout = '1s' }", "");
    let [mut pinging, mut listening, mut patient] =
        [3, 3, 3600].map(|interval| Channel::connect(&server).helo(interval).renew(""));
    let mut unsigned = Channel::connect(&server).helo(1);
    let began = Instant::now();
    let mut silent = Channel::connect(&server).helo(5).renew("");
    while server.metric("closes_total{reason=\"lapsed\"}") < 2 {
        assert!(began.elapsed() < crate::harness::PATIENCE);
        pinging.expect_nothing();
        router.deliver(&listening.id, "d", "output counts as traffic");
        listening.text();
        relay.line();
        std::thread::sleep(Duration::from_millis(100));
    }
    assert!(began.elapsed() >= Duration::from_secs(5));
    for channel in [&mut unsigned, &mut silent] {
        assert_eq!(channel.expect_close(), (1001, "no traffic within the PINGINTERVAL".into()));
    }
    let gone = std::iter::repeat_with(|| router.line()).find(|line| line["type"] == "disconnected");
    assert_eq!(gone.unwrap()["devices"], json!([silent.id]));
    [&mut pinging, &mut listening, &mut patient].into_iter().for_each(Channel::expect_nothing);
}
