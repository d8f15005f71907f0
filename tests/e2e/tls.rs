//! Compact sessions and session tickets. `tests/interop` has other people's TLS clients.

use std::io::{ErrorKind, Write};
use std::net::Shutdown;
use std::sync::Arc;

use rustls::version::{TLS12, TLS13};
use rustls::{AlertDescription, ClientConfig, SupportedProtocolVersion};
use serde_json::json;

use crate::harness::{Browser, Channel, Device, Mode, Sender, Server, eventually_eq, tls_client};

const TLS: Mode = Mode { io: "auto", tls: true };

fn handshakes(server: &Server) -> [u64; 2] {
    ["full", "resumed"].map(|kind| server.metric(&format!("tls_handshakes_total{{kind=\"{kind}\"}}")))
}

/// It remembers its tickets.
fn client(version: &'static SupportedProtocolVersion) -> Arc<ClientConfig> {
    tls_client(&[version]).with_no_client_auth().into()
}

fn signs_in(server: &Server, client: &Arc<ClientConfig>) {
    let mut browser = Browser::over(Device::over(server.connect_as(client.clone()), ""));
    assert_eq!(browser.call("hello", json!({ "use_webpush": true }))["status"], 200);
    browser.register(0, None);
}

#[test]
fn a_device_of_each_dialect_is_made_compact_as_it_signs_in_and_a_sender_is_not() {
    for (settings, compactions) in [("", 3), ("tls.compact = false", 0)] {
        let server = Server::start(TLS, settings);
        let (mut device, _browser, _channel) =
            (Device::new(&server), Browser::new(&server), Channel::new(&server));
        assert_eq!(server.metric("tls_compactions_total"), compactions);
        Sender::to(&server).send(&device.subscribe("app"), "mail");
        assert_eq!(device.take(1), ["mail"]);
        assert_eq!(server.metric("tls_compactions_total"), compactions);
    }
}

#[test]
fn a_bad_record_gets_its_alert_and_a_close_and_loses_nothing() {
    let forged = [&[23, 3, 3, 0, 40][..], &[0; 40]].concat();
    let cases = [
        (&forged[..], AlertDescription::BadRecordMac),
        (&[23, 3, 3, 0xff, 0xff], AlertDescription::RecordOverflow),
        (&[20, 3, 3, 0, 1, 1], AlertDescription::UnexpectedMessage),
        (&forged[..20], AlertDescription::DecodeError),
    ];
    for (io, version) in [("uring", &TLS13), ("epoll", &TLS12)] {
        let server = Server::start(Mode { io, tls: true }, "");
        let (mut bystander, mut sender) = (Device::new(&server), Sender::to(&server));
        for (bytes, expected) in cases {
            let mut device = Device::over(server.connect_with(None, &[version]), &server.token());
            device.sign_in(json!({}));
            sender.send(&device.subscribe("app"), "not acknowledged");
            device.frame();

            let mut socket = device.socket.get_ref().tcp();
            socket.write_all(bytes).and_then(|()| socket.shutdown(Shutdown::Write)).unwrap();
            let Err(tungstenite::Error::Io(error)) = device.socket.read() else { panic!("no alert") };
            assert_eq!(error.kind(), ErrorKind::InvalidData);
            assert_eq!(error.downcast::<rustls::Error>().unwrap(), rustls::Error::AlertReceived(expected));
            eventually_eq(|| server.metric("devices_connected"), 1);
            assert_eq!(Device::returning(&server, &device.token).take(1), ["not acknowledged"]);
        }
        assert_eq!(server.metric("tls_errors_total"), 4);
        bystander.expect_nothing();
    }
}

#[test]
fn a_session_resumes_after_a_restart_unless_tickets_are_not_shared() {
    for (settings, expected) in [("", [0, 1]), ("tls.shared_tickets = false", [1, 0])] {
        for version in [&TLS13, &TLS12] {
            let (mut server, client) = (Server::start(TLS, settings), client(version));
            (0..2).for_each(|_| signs_in(&server, &client));
            assert_eq!(handshakes(&server), [1, 1]);
            server.restart();
            signs_in(&server, &client);
            assert_eq!(handshakes(&server), expected);
            assert_eq!(server.metric("tls_compactions_total"), 1);
        }
    }
}

#[test]
fn a_session_resumes_on_any_server_until_its_secret_is_retired() {
    let [old, new] = ["1", "2"].map(|digit| digit.repeat(64));
    let client = client(&TLS13);
    for (settings, expected) in [
        (format!("secrets = ['{old}']"), [1, 0]),
        (format!("secrets = ['{old}']"), [0, 1]),
        (format!("secrets = ['{new}', '{old}']"), [1, 0]),
        (format!("secrets = ['{old}']\nnext_secret = '{new}'"), [0, 1]),
    ] {
        let server = Server::start(TLS, &settings);
        signs_in(&server, &client);
        assert_eq!(handshakes(&server), expected);
    }
}
