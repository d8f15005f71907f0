//! The XMPP stream itself.

use std::net::TcpStream;

use rustix::process::Signal;
use serde_json::json;

use super::ccs::HEADER;
use super::{Ccs, receive, registered, settings, start};
use crate::commands::failure;
use crate::harness::{Mode, Server, eventually};

#[test]
fn a_sender_signs_in_and_has_every_iq_answered() {
    let server = start("");
    let mut ccs = Ccs::connect(&server);
    let features = ccs.send("<?xml version='1.0'?>\n").open();
    assert!(features.starts_with("<stream:stream ") && features.contains("<mechanism>PLAIN<"), "{features}");
    assert!(ccs.authenticate("\x00123\0key-123").until(">").starts_with("<success"));
    let features = ccs.send("<?xml version='1.0'?>").open();
    assert!(features.contains("<bind ") && features.contains("<session ") && !features.contains("PLAIN"));

    let bind = "<bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'><resource>a&lt;b</resource></bind>";
    let jids = [ccs.iq("set", bind), Ccs::new(&server, "123").iq("set", bind)];
    assert!(jids[0].contains("<jid>123@gcm.googleapis.com/a&lt;b") && jids[0] != jids[1], "{jids:?}");
    let session = ccs.iq("set", "<session xmlns='urn:ietf:params:xml:ns:xmpp-session'/>");
    assert_eq!(session, "<iq type=\"result\" id=\"q\"></iq>");
    assert!(
        ccs.iq("get", "<query xmlns='jabber:iq:roster'/>")
            .ends_with("<query xmlns=\"jabber:iq:roster\"/></iq>")
    );
    for query in ["<query xmlns='http://jabber.org/protocol/disco#info'/>", ""] {
        let answer = ccs.iq("get", query);
        assert!(
            answer.starts_with("<iq type=\"error\" id=\"q\">") && answer.contains("<service-unavailable ")
        );
    }
    ccs.send(" \n<presence><show>chat</show></presence><iq type='result' id='r'/><message type='error'/> ");
    ccs.expect_nothing();
    assert_eq!(ccs.send("</stream:stream>").rest(), "</stream:stream>");
}

#[test]
fn a_wrong_key_fails_and_reaches_no_log() {
    let server = start("");
    for plain in ["\x00123\0key-456", "\x00123\0", "\0nobody\0key-123", "123\0key-123", "\x00123@x\0key-1234"]
    {
        let mut ccs = Ccs::connect(&server);
        ccs.open();
        assert!(ccs.authenticate(plain).rest().contains("xmpp-sasl\"><not-authorized/></failure>"));
    }
    let mut ccs = Ccs::connect(&server);
    ccs.open();
    assert!(
        ccs.tell(json!({"to": "R", "message_id": "1"})).rest().contains("<stream:error><not-authorized ")
    );
    assert!(!server.log().contains("key-"));
}

#[test]
fn bad_xml_ends_its_own_stream_after_what_came_before_is_answered() {
    let server = start("[limits]\nxmpp_stanza = '16KiB'");
    let ((mut device, id), mut bystander) = (registered(&server), Ccs::new(&server, "123"));
    let laughs = "<!DOCTYPE a [<!ENTITY b 'bb'>]>";
    let cases = [
        ("<message></iq>", "not-well-formed"),
        ("<message>&b;</message>", "restricted-xml"),
        (laughs, "restricted-xml"),
        (&"<a>".repeat(65), "limits.nesting"),
        (&format!("<presence>{}", "<a b=''/>".repeat(128)), "256 elements"),
        (&format!("<message>{}", "x".repeat(4 << 20)), "limits.xmpp_stanza"),
        ("<enable xmlns='urn:xmpp:sm:3'/>", "unsupported-stanza-type"),
        (HEADER, "bad-format"),
    ];
    for (text, cause) in cases {
        let mut ccs = Ccs::new(&server, "123");
        ccs.send(&(Ccs::stanza(&json!({"to": id, "message_id": cause}).to_string()) + text));
        assert_eq!(ccs.message()["message_type"], "ack");
        let rest = ccs.rest();
        assert!(rest.starts_with("<stream:error>") && rest.contains(cause), "{rest}");
        receive(&mut device);
    }
    bystander.send(&format!("<presence>{}{}</presence>", "<a>".repeat(63), "</a>".repeat(63)));
    bystander.expect_nothing();

    for first in [laughs, "GET / HTTP/1.1\r\n\r\n", "<html>", &format!("<stream a='{}", "x".repeat(9000))] {
        let rest = Ccs::connect(&server).send(first).rest();
        assert!(rest.starts_with("<stream:stream ") && rest.contains("<stream:error>"), "{rest}");
    }
}

#[test]
fn a_sender_that_has_ended_its_stream_gets_every_answer_however_late_it_reads() {
    let server = start("");
    let (mut ccs, mut silent) = (Ccs::new(&server, "123"), Ccs::new(&server, "456"));
    let stanza = Ccs::stanza(&json!({"to": "x".repeat(800), "message_id": "m"}).to_string());
    ccs.send(&(stanza.repeat(900) + "</stream:stream>"));
    eventually("all are answered", || server.metric("xmpp_stanzas_total{kind=\"nack\"}") == 900);
    // This one's time to close its own side ends after the first one's would have.
    silent.send("</stream:stream>");
    eventually("the other has been let go", || server.metric("xmpp_connections") < 2);
    assert_eq!(ccs.rest().matches("BAD_REGISTRATION").count(), 900);
}

#[test]
fn strangers_that_stall_keep_no_sender_out() {
    let server = start("connections = 2\n[limits]\nsign_in_timeout = '3s'\nrequest_timeout = '1h'");
    let address = server.logged_address("XMPP on tls://").unwrap();
    let _stalled: Vec<_> = (0..300).map(|_| TcpStream::connect(address).unwrap()).collect();
    let mut senders = ["123", "123", "456"].map(|sender| Ccs::new(&server, sender));
    let mut third = Ccs::connect(&server);
    third.open();
    assert!(third.authenticate("\x00123\0key-123").rest().contains("gcm.connections"));

    let mut silent = Ccs::connect(&server);
    silent.open();
    assert!(silent.rest().contains("limits.sign_in_timeout"));
    senders.iter_mut().for_each(Ccs::expect_nothing);
    assert_eq!(server.metric("xmpp_connections"), 3);
}

#[test]
fn a_stopping_server_tells_its_senders_and_waits_for_them() {
    let mut server = start("");
    let (device, id) = registered(&server);
    device.leave();
    let mut ccs = Ccs::new(&server, "123");
    server.signal(Signal::TERM);
    assert_eq!(ccs.message(), json!({"message_type": "control", "control_type": "CONNECTION_DRAINING"}));
    assert_eq!(ccs.tell(json!({"to": id, "message_id": "late"})).message()["error"], "CONNECTION_DRAINING");
    assert_eq!(server.exit_status(), None);
    drop(ccs);
    eventually("the server exits", || server.exit_status().is_some_and(|status| status.success()));

    server.restart();
    let mut ccs = Ccs::new(&server, "123");
    server.signal(Signal::INT);
    let rest = ccs.rest();
    assert!(rest.contains("CONNECTION_DRAINING") && rest.contains("<system-shutdown "), "{rest}");
}

#[test]
fn bad_settings_are_refused_by_name() {
    let server = Server::prepare(Mode::ANY);
    let sender = |id: &str, key: &str| format!("[[gcm.senders]]\nid = '{id}'\napi_key = '{key}'\n");
    for (file, named) in [
        ("[gcm]\nxmpp_listen = '127.0.0.1:0'".into(), "tls.cert"),
        (sender("1@gcm.googleapis.com", "hunter2"), "gcm.senders[0].id"),
        (sender("1", ""), "gcm.senders[0].api_key"),
        (sender("1", "hunter2") + &sender("1", "other"), "gcm.senders[1].id"),
        (sender("1", "hunter2") + &sender("2", "hunter2"), "gcm.senders[1].api_key"),
        (settings("window = 0"), "gcm.window"),
    ] {
        server.configure(&file);
        let error = failure(&mut server.command());
        assert!(error.contains(named) && !error.contains("hunter2"), "{error}");
    }
}
