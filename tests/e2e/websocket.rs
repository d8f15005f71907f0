//! RFC 6455 on the wire.

use serde_json::json;
use tungstenite::Message;

use crate::harness::{Device, Mode, Server, eventually};

in_every_mode! {
    a_message_may_come_in_fragments_a_byte_at_a_time,
    each_violation_closes_its_own_socket_with_its_code,
    a_close_is_echoed_and_every_slot_is_freed,
    the_end_of_a_stream_follows_its_socket_to_another_shard,
}

/// A client's frame, masked with zeros.
pub fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
    let length = match payload.len() {
        length @ ..=125 => vec![0x80 | length as u8],
        length => [&[0xfe][..], &(length as u16).to_be_bytes()].concat(),
    };
    [&[first], &length[..], &[0; 4], payload].concat()
}

fn write(device: &mut Device, bytes: &[u8]) {
    device.socket.get_mut().write_all(bytes).unwrap();
    device.socket.get_mut().flush().unwrap();
}

fn a_message_may_come_in_fragments_a_byte_at_a_time(mode: Mode) {
    let server = Server::start(mode, "");
    let text =
        json!({"messageType": "registerUA", "data": {"uatoken": server.token()}, "z": "€"}).to_string();
    let (start, end) = text.as_bytes().split_at(text.find('€').unwrap() + 1);
    let mut device = Device::connect(&server, "");
    for byte in [frame(0x01, start), frame(0x89, b"between"), frame(0x00, b""), frame(0x80, end)].concat() {
        write(&mut device, &[byte]);
    }
    assert_eq!(device.socket.read().unwrap(), Message::Pong("between".into()));
    assert_eq!(device.frame()["status"], "REGISTERED");

    let largest = r#"{"messageType":"getRegisteredWA"}"#;
    write(&mut device, &frame(0x81, format!("{largest:16384}").as_bytes()));
    assert_eq!(device.frame()["status"], "OK");
}

fn each_violation_closes_its_own_socket_with_its_code(mode: Mode) {
    let server = Server::start(mode, "");
    let mut bystander = Device::new(&server);
    for (bytes, code) in [
        (vec![0x81, 0x00], 1002),
        (frame(0xc1, b"compressed"), 1002),
        (frame(0x88, &1006u16.to_be_bytes()), 1002),
        (frame(0x82, b"binary"), 1003),
        (frame(0x81, b"\xff"), 1007),
        (frame(0x81, &[b' '; 16385])[..4].to_vec(), 1009),
        ([frame(0x01, &[b' '; 9000]), frame(0x80, &[b' '; 9000])].concat(), 1009),
    ] {
        let mut device = Device::new(&server);
        write(&mut device, &bytes);
        assert_eq!(device.expect_close(), code);
    }
    for not_an_object in ["{", "[]", "", &format!("{{\"a\":{}{}}}", "[".repeat(64), "]".repeat(64))] {
        let mut device = Device::connect(&server, "");
        write(&mut device, &frame(0x81, not_an_object.as_bytes()));
        assert_eq!(device.frame()["reason"], "Data received is not a valid JSON package");
        assert_eq!(device.expect_close(), 1007);
    }
    assert!(bystander.waiting().is_empty());
}

fn a_close_is_echoed_and_every_slot_is_freed(mode: Mode) {
    let server = Server::start(mode, "");
    let [mut polite, dropped, reset, mut deaf] = [(); 4].map(|()| Device::new(&server));
    write(&mut polite, &frame(0x88, &3001u16.to_be_bytes()));
    assert_eq!(polite.expect_close(), 3001);
    socket2::SockRef::from(reset.socket.get_ref().tcp()).set_linger(Some(Default::default())).unwrap();
    drop((polite, dropped, reset));
    // This one is closed by the server, and never closes its own side.
    write(&mut deaf, &[0xff, 0xff]);
    eventually("no connection is left", || {
        server.metric("connections") + server.metric("buffered_bytes") == 0
    });
}

fn the_end_of_a_stream_follows_its_socket_to_another_shard(mode: Mode) {
    let server = Server::start(mode, "");
    let mut devices = [(); 8].map(|()| Device::connect(&server, &server.token()));
    for device in &mut devices {
        let sign_in = json!({"messageType": "registerUA", "data": {"uatoken": device.token}}).to_string();
        device.socket.get_mut().finish_with(&frame(0x81, sign_in.as_bytes()));
        assert_eq!(device.frame()["status"], "REGISTERED");
    }
    eventually("they are signed out", || server.metric("devices_connected") == 0);
}
