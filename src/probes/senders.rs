//! Probes for what an application server sends: HTTP requests and XMPP streams.

use quick_xml::events::Event;

use super::devices::registration;
use super::{Probe, SITE, same_however_split, texts};
use crate::config::AddressHeader;
use crate::model::{DeviceId, MessageId, Now, Timestamp};
use crate::protocols::gcm::xmpp::{Session, Step};
use crate::protocols::{self, Dialect, Handling, Peer, Protocols, Service};
use crate::store::{Answer, Refusal};
use crate::wire::http::{Progress, Reader, Request, Response, ResponseOptions};
use crate::wire::{websocket, xmpp};

const NOW: Timestamp = Timestamp(1_800_000_000_000);

/// The path of a push URL, as a device would be given it.
pub fn endpoint() -> String {
    let (mut protocols, mut out) =
        (Protocols::new(SITE.clone(), 0, crate::model::Layout::SINGLE), Vec::new());
    let mut frame = *br#"{"messageType":"register","channelID":"d9b746444f9746aab8fa000000000001"}"#;
    let (dialect, changes) = (&mut Dialect::bare(Service::WebPush), &mut Default::default());
    let peer = Peer::Device { device: DeviceId([1; 16]), fleet: Default::default(), dialect, changes };
    let protocols::Step::Ask(_, awaiting) = protocols.frame(peer, &mut frame, &mut out) else { panic!() };
    protocols.resume_frame(None, awaiting, &mut Ok(Answer::Added(MessageId(1))), &mut out);
    let reply = String::from_utf8_lossy(&out);
    reply[reply.find("/wpush/").unwrap()..].split('"').next().unwrap().into()
}

/// The samples have no `Content-Length`, so that mutation can resize their bodies. [`frame`] adds the header.
pub const HTTP: Probe = Probe {
    name: "http",
    samples: || {
        let (endpoint, app) = (endpoint(), registration());
        let post = |path: &str, headers: &str, body: &str| {
            format!("POST {path} HTTP/1.1\r\nHost: h\r\n{headers}\r\n{body}")
        };
        let jwt = "eyJ0eXAiOiJKV1QiLCJhbGciOiJFUzI1NiJ9.eyJhdWQiOiJodHRwOi8vaCIsImV4cCI6MTgwMDAwMDAwMH0.AAAA";
        let key = "Authorization: key=key\r\nContent-Type: application/";
        texts(&[
            "GET / HTTP/1.1\r\nHost: h\r\nUpgrade: websocket\r\nConnection: a, Upgrade\r\nSec-WebSocket-Version: 13\r\n\
             Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nX-Forwarded-For: ::1, 127.0.0.1\r\nForwarded: for=\"[::1]:1\";by=x\r\n\r\n",
            &post(
                "/token",
                "Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n",
                "3;a=b\r\nabc\r\n0\r\nT: 1\r\n\r\nGET /push.js HTTP/1.0\r\n\r\n",
            ),
            &post(
                &format!("/notify/{}", "ab".repeat(32)),
                "",
                r#"{"messageType":"notification","message":"\ud83d\ude00","signature":"abcd","ttl":"5","id":7}"#,
            ),
            &post(
                &endpoint,
                "TTL: 60\r\nTopic: t\r\nUrgency: low\r\nContent-Encoding: aesgcm\r\nEncryption: salt=\"YQ\"\r\nCrypto-Key: dh=YQ;a=b\r\n",
                "x",
            ),
            &post(
                &endpoint,
                &format!("TTL: 0\r\nAuthorization: vapid t={jwt}, k=B{}\r\n", "A".repeat(86)),
                "",
            ),
            &post(
                "/gcm/send",
                &format!("{key}json\r\n"),
                &format!(
                    r#"{{"registration_ids":["{app}","x"],"collapse_key":"k","time_to_live":5,"data":{{"a":[1]}},"notification":{{"title":"t"}}}}"#
                ),
            ),
            &post(
                "/fcm/send",
                &format!("{key}x-www-form-urlencoded\r\n"),
                &format!("registration_id={app}&data.a=%C3%A9+b&dry_run=1"),
            ),
            &post(
                "/fcm/send",
                &format!("{key}json\r\n"),
                r#"{"to":"/topics/news","priority":"high","restricted_package_name":"app"}"#,
            ),
            &post(
                "/_matrix/push/v1/notify",
                "",
                &format!(
                    r#"{{"notification":{{"prio":"low","content":{{"a":["\"}}"]}},"devices":[{{"pushkey":"http://h{endpoint}"}},{{"pushkey":"x"}}]}}}}"#
                ),
            ),
        ])
    },
    run: |input| {
        let mut protocols = Protocols::new(SITE.clone(), 0, crate::model::Layout::SINGLE);
        protocols.set_time(Now::at(Default::default(), NOW));
        each_request([&frame(input)[..]].into_iter(), |request| {
            expect_http(&respond(&mut protocols, request))
        });
        same_however_split(input, |pieces| {
            let mut requests = Vec::new();
            let is_valid = each_request(pieces, |Request { head, body }| {
                requests.push((head.path.to_owned(), body.to_vec()))
            });
            (requests, is_valid)
        });
    },
};

/// Adds a `Content-Length` that covers everything after the first head, unless the request is chunked.
pub fn frame(input: &[u8]) -> Vec<u8> {
    if memchr::memmem::find(input, b"chunked").is_some() {
        return input.into();
    }
    match memchr::memmem::find(input, b"\r\n\r\n") {
        Some(end) => [
            &input[..end],
            format!("\r\nContent-Length: {}", input.len() - end - 4).as_bytes(),
            &input[end..],
        ]
        .concat(),
        None => input.into(),
    }
}

/// Calls `handle` for each complete request. Returns false if the stream is malformed.
pub fn each_request<'a>(pieces: impl Iterator<Item = &'a [u8]>, mut handle: impl FnMut(Request)) -> bool {
    let (mut reader, mut buffered) = (Reader::default(), Vec::new());
    for piece in pieces {
        buffered.extend_from_slice(piece);
        loop {
            match reader.read(&mut buffered, &SITE.settings.limits) {
                Ok(Progress::Whole(request, size)) => {
                    handle(request);
                    buffered.drain(..size);
                }
                Ok(_) => break,
                Err(_) => return false,
            }
        }
    }
    true
}

fn respond(protocols: &mut Protocols, request: Request) -> Response {
    for header in [AddressHeader::XForwardedFor, AddressHeader::Forwarded] {
        request.head.client([127, 0, 0, 1].into(), header, &SITE.settings.wakeup_proxy.ranges);
    }
    if websocket::is_upgrade(&request.head) {
        return websocket::accept(&request.head);
    }
    let (is_accepted, mut handling) = (request.body.len().is_multiple_of(2), protocols.request(request, &[]));
    loop {
        handling = match handling {
            Handling::Respond(response) => return response,
            Handling::Exclude(access_denial) => return protocols::exclude(access_denial),
            Handling::Poll(..) => return protocols::poll::answer(Vec::new()),
            Handling::Ask(_, pending) if is_accepted => {
                protocols.resume_request(pending, Ok(Answer::Added(MessageId(1))))
            }
            Handling::Ask(_, pending) => protocols.resume_request(pending, Err(Refusal::DeviceFull)),
        }
    }
}

/// Checks that the response parses, and that its `Content-Length` matches its body.
pub fn expect_http(response: &Response) {
    let (mut out, mut headers) = (Vec::new(), [httparse::EMPTY_HEADER; 16]);
    response.write(&mut out, ResponseOptions::default(), "Thu, 01 Jan 1970 00:00:00 GMT");
    let mut head = httparse::Response::new(&mut headers);
    let start = head.parse(&out).unwrap().unwrap();
    let declared = head.headers.iter().find(|header| header.name == "Content-Length");
    assert_eq!(declared.map_or(&b"0"[..], |header| header.value), (out.len() - start).to_string().as_bytes());
}

pub const XMPP: Probe = Probe {
    name: "xmpp",
    samples: || {
        let header = "<?xml version='1.0'?><s:stream xmlns='jabber:client' xmlns:s='http://etherx.jabber.org/streams'>";
        let sign_in = format!(
            "{header}<auth xmlns='urn:ietf:params:xml:ns:xmpp-sasl' mechanism='PLAIN'>ADEyMwBrZXk=</auth>{header}"
        );
        let json = format!(
            r#"{{"to":"{}","message_id":"&lt;é&#x31;","data":{{"a":"b"}},"delivery_receipt_requested":true}}"#,
            registration()
        );
        texts(&[
            &format!(
                "{sign_in}<iq type='set' id='&amp;'><bind xmlns='urn:ietf:params:xml:ns:xmpp-bind'><resource>r</resource></bind></iq> <presence/></s:stream>"
            ),
            &format!("{sign_in}<message id='1'><gcm xmlns='google:mobile:data'>{json}</gcm></message>"),
            &format!(
                r#"{sign_in}<message><g:gcm xmlns:g="google:mobile:data"><![CDATA[{{"message_type":"ack","to":"x","message_id":"1"}}]]></g:gcm></message>"#
            ),
        ])
    },
    run: |input| {
        same_however_split(input, |pieces| {
            let (mut session, mut reader) = (Session::new(SITE.clone()), xmpp::Reader::new(8));
            let (mut out, mut events) = (xmpp::Writer::default(), Vec::new());
            'stream: for piece in pieces {
                reader.input.extend_from_slice(piece);
                while let Some(event) = reader.next(session.stanza_bytes_max()).transpose() {
                    let Ok(event) = event else { break 'stream };
                    events.push(format!("{event:?}"));
                    match session.handle(event, NOW, &mut out) {
                        Step::SignIn(sender) => session.admit(sender, &mut out),
                        Step::Ask(_, pending) => _ = pending.answer(Some(Err(Refusal::DeviceFull)), &mut out),
                        Step::End(_) => break 'stream,
                        _ => {}
                    }
                }
            }
            expect_xml(&out.output);
            events
        })
    },
};

/// Checks that the output has no stray markup: each end tag matches, and only streams are left open.
fn expect_xml(out: &[u8]) {
    let (mut reader, mut open) = (quick_xml::Reader::from_str(str::from_utf8(out).unwrap()), 0);
    loop {
        match reader.read_event().unwrap() {
            Event::Start(tag) if !tag.starts_with("stream:stream") => open += 1,
            Event::End(_) => open -= 1,
            Event::Eof => return assert_eq!(open, 0),
            _ => {}
        }
    }
}
