//! Probes for what a device sends: WebSocket frames, and the device protocols inside them.

use std::io::Cursor;

use tungstenite::protocol::frame::FrameHeader;

use super::{Probe, SITE, expect_json, same_however_split, texts};
use crate::model::{DeviceId, MessageId, Now, Purpose, Timestamp};
use crate::protocols::gcm::Registration;
use crate::protocols::{Dialect, Peer, Protocols, Step};
use crate::store::{Answer, Page, Refusal};
use crate::wire::websocket::Decoder;

const DEVICE: DeviceId = DeviceId([1; 16]);

pub const WEBSOCKET: Probe = Probe {
    name: "websocket",
    samples: || {
        let long = [&b"\x82\xfe\x00\x80abcd"[..], &[7; 128]].concat();
        let fragments = b"\x01\x82\0\0\0\0\xe2\x82\x89\x81\x01\x02\x03\x04p\x80\x81\0\0\0\0\xac\x88\x84\0\0\0\0\x03\xe8ok";
        vec![long, fragments.into()]
    },
    run: |input| {
        same_however_split(input, |pieces| {
            let (mut decoder, mut buffered, mut messages) = (Decoder::default(), Vec::new(), Vec::new());
            for piece in pieces {
                buffered.extend_from_slice(piece);
                while let Some((size, message)) =
                    decoder.decode(&mut buffered, 200).map_err(|error| (messages.clone(), error))?
                {
                    messages.push(format!("{message:?}"));
                    buffered.drain(..size);
                }
                assert!(buffered.len() < 200 + 14 && decoder.held_bytes() <= 2 * 200);
            }
            Ok::<_, (Vec<_>, _)>(messages)
        })
    },
};

pub fn registration() -> String {
    Registration { device: DEVICE, since: MessageId(1), sender: "123".into(), category: "app".into() }
        .id(&SITE)
}

pub fn token() -> String {
    SITE.secrets.seal(Purpose::DeviceToken, &DEVICE.0)
}

/// Each line of the input is a text message of one connection.
pub const DIALECTS: Probe = Probe {
    name: "dialects",
    samples: || {
        let notify = r#"{"messageType":"registerUA","data":{"uatoken":"TOKEN","interface":{"ip":"127.0.0.1","port":5},"mobilenetwork":{"mcc":214,"mnc":"07"}}}
{"messageType":"registerWA","data":{"watoken":"w\u00e9","pbkbase64":"MFwwDQYJKoZIhvcNAQEBBQADSwAwSAJBAA=="}}
{"messageType":"ack","messageId":"00000000000000a1"}
{"messageType":"getAllMessages","data":{"uatoken":"TOKEN"}}
{"messageType":"unregisterUA"}"#;
        let web_push = r#"{"messageType":"hello","uaid":"d9b746444f9746aab8fa000000000001","broadcasts":{"a":"1"},"wakeup_hostport":{"ip":"::1","port":"5"}}
{"messageType":"register","channelID":"d9b74644-4f97-46aa-b8fa-000000000001"}
{"messageType":"ack","updates":[{"channelID":"d9b746444f9746aab8fa000000000001","version":"00000000000000a1","code":100}]}
{"messageType":"urgency","min":"low"}
{"messageType":"broadcast_subscribe","broadcasts":{"b\"":"2"}}
{}"#;
        let channel = r#"HELO:v1:300
AUTH:
OUT:CHAT:m1:hello
OUT:GCM:1:{"messageType":"register","sender":"123","category":"app"}
OUT:GCM:2:{"messageType":"upstream","registration_id":"APP","message_id":"u","time_to_live":60,"data":{"a":1.5e3}}
OUT:GCM:3:{"messageType":"subscribe","registration_id":"APP","topic":"news"}
OUT:WEBPUSH:4:{"messageType":"hello"}
DEVICECHANGE:CHAT:d9b746444f9746aab8fa000000000001:d9b746444f9746aab8fa000000000001:d9b746444f9746aab8fa000000000002
PING"#;
        texts(&[&notify.replace("TOKEN", &token()), web_push, &channel.replace("APP", &registration())])
    },
    run: run_session,
};

/// Handles each line as a frame, and answers its store requests with success or refusal by the line's length.
fn run_session(input: &[u8]) {
    let mut protocols = Protocols::new(SITE.clone(), 0, crate::model::Layout::SINGLE);
    protocols.set_time(Now::at(Default::default(), Timestamp(1_800_000_000_000)));
    let mut helo = None;
    let mut changes = Default::default();
    let mut session = None::<Dialect>;
    let mut out = Vec::new();
    for line in String::from_utf8_lossy(input).lines() {
        let peer = match &mut session {
            Some(dialect) => {
                Peer::Device { device: DEVICE, fleet: Default::default(), dialect, changes: &mut changes }
            }
            None => Peer::Unauthenticated { helo: &mut helo, access_denial: None },
        };
        let mut step = protocols.frame(peer, &mut line.as_bytes().to_vec(), &mut out);
        loop {
            let (awaiting, mut reply) = match step {
                Step::Ask(_, awaiting) if line.len() % 2 == 0 => (awaiting, Ok(Answer::Added(MessageId(1)))),
                Step::Ask(_, awaiting) => (awaiting, Err(Refusal::Unknown)),
                Step::Open(_, opening) => {
                    session.get_or_insert(Dialect::bare(opening.then.service()));
                    (opening.then, Ok(Answer::Page(Page::default())))
                }
                Step::SignIn(mut sign_in) => {
                    sign_in.admit(&protocols.site, sign_in.device, Default::default());
                    session = Some(sign_in.dialect);
                    let Some(opening) = sign_in.opening else { break };
                    (opening.then, Ok(Answer::Page(Page::default())))
                }
                _ => break,
            };
            step = protocols.resume_frame(session.as_mut(), awaiting, &mut reply, &mut out);
        }
    }
    expect_frames(&out);
}

/// Checks that the output is whole frames of UTF-8, and that a built-in service's frames are valid JSON.
fn expect_frames(mut out: &[u8]) {
    while !out.is_empty() {
        let mut cursor = Cursor::new(out);
        let (_, size) = FrameHeader::parse(&mut cursor).unwrap().unwrap();
        let payload;
        (payload, out) = out[cursor.position() as usize..].split_at(size as usize);
        let text = str::from_utf8(payload).unwrap();
        let body =
            ["INC:NOTIFY:", "INC:WEBPUSH:", "INC:GCM:"].iter().find_map(|start| text.strip_prefix(start));
        if let Some(body) = body.or(text.starts_with('{').then_some(text)).filter(|body| *body != "PONG") {
            expect_json(body.as_bytes());
        }
    }
}
