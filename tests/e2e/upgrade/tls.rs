//! TLS sessions' keys and counters, across a handover.

use std::io::Write;

use rustls::version::{TLS12, TLS13};

use crate::harness::{Device, Mode, Sender, Server};

const TLS: Mode = Mode { tls: true, ..Mode::ANY };

fn update_keys(device: &mut Device) {
    device.socket.get_mut().tls().unwrap().refresh_traffic_keys().unwrap();
    device.expect_nothing();
}

#[test]
fn keys_are_updated_before_and_after_it() {
    for compact in [true, false] {
        let mut server = Server::upgradable(TLS, &format!("tls.compact = {compact}"));
        let mut devices = [&TLS13, &TLS12].map(|version| {
            let mut device = Device::over(server.connect_with(None, &[version]), &server.token());
            device.sign_in(serde_json::json!({}));
            let path = device.subscribe("app");
            (device, path)
        });
        for round in ["first", "second"] {
            update_keys(&mut devices[0].0);
            server.upgrade();
            update_keys(&mut devices[0].0);
            Sender::to(&server).send(&devices[0].1, round);
            devices.iter_mut().for_each(|(device, _)| assert_eq!(device.take(1), [round]));
        }
    }
}

#[test]
fn a_record_that_is_half_read_is_finished_by_the_new_process() {
    for (compact, cut) in [(true, 3), (true, 12), (false, 12)] {
        let mut server = Server::upgradable(TLS, &format!("tls.compact = {compact}"));
        let (mut device, mut record) = (Device::new(&server), Vec::new());
        let session = device.socket.get_mut().tls().unwrap();
        session.writer().write_all(b"\x81\x84\0\0\0\0PING").unwrap();
        session.write_tls(&mut record).unwrap();
        device.socket.get_ref().tcp().write_all(&record[..cut]).unwrap();
        server.upgrade();
        device.socket.get_ref().tcp().write_all(&record[cut..]).unwrap();
        assert_eq!(device.message().to_text().unwrap(), "PONG");
    }
}

#[test]
fn a_handshake_that_stalls_is_cut_off_and_holds_nothing_up() {
    let mut server = Server::upgradable(TLS, "limits.request_timeout = '1h'");
    let (mut stalled, mut hello) = (server.connect(), Vec::new());
    stalled.tls().unwrap().write_tls(&mut hello).unwrap();
    stalled.tcp().write_all(&hello).unwrap();
    stalled.tcp().peek(&mut [0]).unwrap();
    let mut device = Device::new(&server);
    let said = String::from_utf8(server.tool(&["upgrade"]).output().unwrap().stdout).unwrap();
    server.follow_successor(&said);
    assert!(said.contains("1 that could not move were cut off"), "{said}");
    device.expect_nothing();
    _ = std::io::copy(&mut stalled.tcp(), &mut std::io::sink());
    assert_eq!(stalled.tcp().peek(&mut [0]).unwrap(), 0);
}
