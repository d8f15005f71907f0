//! Writes the frames and requests of devices and senders in each dialect, and parses the server's frames.
//!
//! Frames are searched for their few fields rather than parsed, since the load shares its cores with the
//! server. That relies on compact JSON, and on values that need no escapes.

use std::time::Duration;

use super::stamp::Stamp;
use super::wake::WakeListener;
use super::{websocket, xmpp};
use crate::control::{Dialect, Plan, SignedText};
use crate::tally::Rejection;

/// A message's time to live, and a long poll's wait: longer than any run.
const TTL_SECONDS: u32 = 86_400;

/// The longest ping interval that a Channel Service node accepts by default.
const SILENCE_MAX: Duration = Duration::from_secs(86_400);

#[derive(Debug, PartialEq)]
pub enum ServerFrame<'a> {
    Pong,
    /// `receipt` is what acknowledges it, in a dialect that does so.
    Mail {
        stamp: Option<Stamp>,
        receipt: Option<&'a str>,
    },
    /// The Channel Service has agreed on a version.
    Helo,
    /// The Channel Service knows the device, perhaps by a new credential.
    Authenticated(Option<&'a str>),
    SignedIn(Option<&'a str>),
    Subscribed {
        path: &'a str,
    },
    FollowsTopic,
    /// The device's fleet lets only a sender put it in a topic.
    TopicForbidden,
    Unexpected,
}

pub struct Codec<'a> {
    plan: &'a Plan,
    /// Where devices listen while they sleep, if they do.
    wake_listener: Option<&'a WakeListener<'a>>,
}

impl<'a> Codec<'a> {
    pub fn new(plan: &'a Plan, wake_listener: Option<&'a WakeListener>) -> Self {
        Self { plan, wake_listener }
    }

    /// Whether a device needs a credential from `/token` before it connects.
    pub fn needs_token(&self) -> bool {
        self.plan.dialect == Dialect::Notify
    }

    /// `enrolment` is a fleet's key or the device's code, here and in the upgrade.
    pub fn token_request(&self, enrolment: Option<&str>) -> String {
        let prefix = enrolment.map(|secret| format!("/e/{secret}")).unwrap_or_default();
        let key = self.plan.token_key.as_ref().map(|key| format!("Authorization: Bearer {key}\r\n"));
        format!(
            "GET {prefix}/token HTTP/1.1\r\nHost: {}\r\n{}\r\n",
            self.plan.endpoint.authority,
            key.unwrap_or_default()
        )
    }

    pub fn upgrade(&self, device: u32, enrolment: Option<&str>) -> String {
        let path = match enrolment {
            Some(secret) => &format!("/e/{secret}"),
            None if self.plan.dialect == Dialect::Nchan => &format!("/sub/{device}"),
            None => "/",
        };
        websocket::upgrade(&self.plan.endpoint.authority, path)
    }

    /// A long poll gets no answer while it waits, so the worker cannot tell when to connect the next device. So a push
    /// to an unknown URL goes ahead of it. Its 404 comes through the store, as the answer to a sign-in does.
    pub fn poll(&self, device: u32, token: &str) -> String {
        let host = &self.plan.endpoint.authority;
        let body = r#"{"messageType":"notification","message":"","signature":"00"}"#;
        let nobody = hex::encode(fastrand::Rng::with_seed(device.into()).u128(..).to_be_bytes()).repeat(2);
        format!(
            "POST /notify/{nobody} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {}\r\n\r\n{body}\
             POST /poll?wait={TTL_SECONDS} HTTP/1.1\r\nHost: {host}\r\nAuthorization: Bearer {token}\r\n\r\n",
            body.len()
        )
    }

    /// The first frame. A peer needs none.
    pub fn greeting(&self, device: u32, credential: Option<&str>) -> Option<String> {
        match self.plan.dialect {
            Dialect::Notify => Some(format!(
                r#"{{"messageType":"registerUA","data":{{"uatoken":"{}"{}}}}}"#,
                credential.unwrap_or_default(),
                self.wake_offer(device, "interface")
            )),
            Dialect::Webpush => Some(self.hello(device, credential)),
            Dialect::Channel | Dialect::Gcm => {
                // With slack, so that a ping made late by a loaded host does not cost the device its socket.
                let silence = self.plan.ping_interval.map_or(SILENCE_MAX, |interval| {
                    interval.saturating_add(Duration::from_secs(300)).min(SILENCE_MAX)
                });
                Some(format!("HELO:v1:{}", silence.as_secs()))
            }
            Dialect::Echo | Dialect::Nchan => None,
        }
    }

    pub fn authentication(&self, credential: Option<&str>) -> String {
        format!("AUTH:{}", credential.unwrap_or_default())
    }

    /// What follows a channel's AUTH. GCM has no greeting.
    pub fn service_greeting(&self, device: u32) -> Option<String> {
        (self.plan.dialect != Dialect::Gcm).then(|| self.hello(device, None))
    }

    /// GCM has no frame for a wake-up address, but one that is given to Web Push holds for the whole device.
    pub fn sleep_request(&self, device: u32) -> String {
        self.hello(device, None)
    }

    fn hello(&self, device: u32, uaid: Option<&str>) -> String {
        let uaid = uaid.map(|uaid| format!(r#","uaid":"{uaid}""#)).unwrap_or_default();
        let offer = self.wake_offer(device, "wakeup_hostport");
        self.framed(format!(r#"{{"messageType":"hello","use_webpush":true{uaid}{offer}}}"#))
    }

    fn wake_offer(&self, device: u32, field: &str) -> String {
        let Some(listener) = self.wake_listener else { return String::new() };
        let address = listener.address_of(device);
        let (ip, port, network) = (address.ip(), address.port(), self.plan.wake_network.id_json());
        format!(r#","{field}":{{"ip":"{ip}","port":{port}}},"mobilenetwork":{network}"#)
    }

    pub fn subscription(&self, device: u32, nth: u16) -> String {
        if self.plan.dialect == Dialect::Gcm {
            return format!(
                r#"OUT:GCM:1:{{"messageType":"register","sender":"{}","category":"app{nth}"}}"#,
                self.plan.gcm.sender
            );
        } else if self.plan.dialect != Dialect::Notify {
            return self
                .framed(format!(r#"{{"messageType":"register","channelID":"{}"}}"#, channel(device, nth)));
        }
        let owner = if self.plan.behaviour.shares_url { Stamp::EVERYONE } else { device };
        let key = &self.plan.signed.pbkbase64;
        format!(r#"{{"messageType":"registerWA","data":{{"watoken":"{owner}-{nth}","pbkbase64":"{key}"}}}}"#)
    }

    pub fn topic_subscription(&self, registration_id: &str) -> String {
        format!(
            r#"OUT:GCM:1:{{"messageType":"subscribe","registration_id":"{registration_id}","topic":"{}"}}"#,
            self.plan.gcm.topic
        )
    }

    pub fn ping(&self) -> &'static str {
        if self.plan.dialect == Dialect::Webpush { "{}" } else { "PING" }
    }

    pub fn ack(&self, device: u32, receipt: &str) -> String {
        if self.plan.dialect == Dialect::Notify {
            return format!(r#"{{"messageType":"ack","messageId":"{receipt}"}}"#);
        } else if self.plan.dialect == Dialect::Gcm {
            return format!(r#"OUT:GCM:1:{{"messageType":"ack","message_id":"{receipt}"}}"#);
        }
        let channel = channel(device, 0);
        self.framed(format!(
            r#"{{"messageType":"ack","updates":[{{"channelID":"{channel}","version":"{receipt}","code":100}}]}}"#
        ))
    }

    /// Wraps Web Push's JSON in a channel's frame where needed. The frame's id is always 1: it comes back only in a
    /// `NACK`, after which the device reconnects in any case.
    fn framed(&self, json: String) -> String {
        let is_channel = matches!(self.plan.dialect, Dialect::Channel | Dialect::Gcm);
        if is_channel { format!("OUT:WEBPUSH:1:{json}") } else { json }
    }

    /// Appends the request that sends a message to a device's first subscription, which is at `path`.
    pub fn push(&self, path: &str, stamp: Stamp, out: &mut Vec<u8>) {
        let padded = |start: &[u8]| {
            let mut body = start.to_vec();
            body.resize(self.plan.payload_bytes, b'x');
            body
        };
        let (path, headers, body) = match self.plan.dialect {
            Dialect::Notify => {
                let (id, SignedText { text, signature, .. }) = (stamp.text(), &self.plan.signed);
                let body = format!(
                    r#"{{"messageType":"notification","id":"{id}","message":"{text}","signature":"{signature}","ttl":{TTL_SECONDS}}}"#
                );
                (path, "Content-Type: application/json", body.into_bytes())
            }
            Dialect::Gcm => {
                let (id, text) =
                    ((stamp.device - self.plan.first, stamp.sequence), padded(stamp.text().as_bytes()));
                return out.extend(xmpp::message(path, id, &String::from_utf8_lossy(&text)).as_bytes());
            }
            Dialect::Webpush | Dialect::Channel => {
                let (start, mut body) = (stamp.bytes().len(), padded(&stamp.bytes()));
                // This mail stays in the store's tables, which would compress padding as they cannot ciphertext.
                if self.plan.behaviour.leaves {
                    fastrand::fill(&mut body[start..]);
                }
                (path, &*format!("TTL: {TTL_SECONDS}\r\nContent-Encoding: aes128gcm"), body)
            }
            Dialect::Echo | Dialect::Nchan => (
                &*format!("/pub/{}", stamp.device),
                "Content-Type: text/plain",
                padded(stamp.text().as_bytes()),
            ),
        };
        let (host, length) = (&self.plan.endpoint.authority, body.len());
        let head =
            format!("POST {path} HTTP/1.1\r\nHost: {host}\r\n{headers}\r\nContent-Length: {length}\r\n\r\n");
        out.extend_from_slice(head.as_bytes());
        out.extend_from_slice(&body);
    }

    pub fn parse<'b>(&self, frame: &'b str) -> ServerFrame<'b> {
        let parsed = match (self.plan.dialect, frame) {
            (Dialect::Echo, "PING") | (Dialect::Webpush, "{}") | (_, "PONG") => Some(ServerFrame::Pong),
            (Dialect::Echo, _) => None,
            (Dialect::Nchan, _) => Some(ServerFrame::Mail { stamp: Stamp::read(frame), receipt: None }),
            (Dialect::Notify, _) => parse_notify(frame),
            (Dialect::Webpush, _) => parse_webpush(frame),
            (Dialect::Channel | Dialect::Gcm, _) => {
                frame.strip_prefix("INC:GCM:").map_or_else(|| parse_channel(frame), parse_gcm)
            }
        };
        parsed.unwrap_or(ServerFrame::Unexpected)
    }
}

/// The rejection that an unexpected frame of the Channel Service holds, if it holds one.
pub fn parse_rejection(frame: &str) -> Option<Rejection> {
    if let Some(name) = frame.strip_prefix("OUT:").and_then(|rest| rest.strip_suffix(":1:NACK")) {
        return Some(Rejection::Service { name: name.into() });
    }
    let answer: serde_json::Value = serde_json::from_str(frame.strip_prefix("INC:GCM:")?).ok()?;
    let (status, error) = (u16::try_from(answer["status"].as_u64()?).ok()?, answer["error"].as_str()?);
    let is_rejection = answer["messageType"] == "register" && (400..500).contains(&status);
    is_rejection.then(|| Rejection::Registration { status, error: error.into() })
}

fn parse_notify(frame: &str) -> Option<ServerFrame<'_>> {
    match field(frame, r#""messageType":""#)? {
        "notification" => Some(mail(frame, r#""id":""#, r#""messageId":""#)),
        "registerUA" if frame.contains(r#""statusCode":200"#) => Some(ServerFrame::SignedIn(None)),
        "registerWA" => subscribed(field(frame, r#""url":""#)?),
        _ => None,
    }
}

fn parse_webpush(frame: &str) -> Option<ServerFrame<'_>> {
    match field(frame, r#""messageType":""#)? {
        "notification" => Some(mail(frame, r#""data":""#, r#""version":""#)),
        "hello" if frame.contains(r#""status":200"#) => {
            Some(ServerFrame::SignedIn(field(frame, r#""uaid":""#)))
        }
        "register" => subscribed(field(frame, r#""pushEndpoint":""#)?),
        _ => None,
    }
}

fn parse_gcm(frame: &str) -> Option<ServerFrame<'_>> {
    match field(frame, r#""messageType":""#)? {
        "message" => Some(mail(frame, r#""text":""#, r#""message_id":""#)),
        "register" => field(frame, r#""registration_id":""#).map(|path| ServerFrame::Subscribed { path }),
        "subscribe" if frame.contains(r#""status":200"#) => Some(ServerFrame::FollowsTopic),
        "subscribe" if frame.contains(r#""status":403"#) => Some(ServerFrame::TopicForbidden),
        _ => None,
    }
}

fn parse_channel(frame: &str) -> Option<ServerFrame<'_>> {
    match frame.strip_prefix("INC:WEBPUSH:").map(parse_webpush) {
        // The channel's credential is the one that counts.
        Some(Some(ServerFrame::SignedIn(_))) => Some(ServerFrame::SignedIn(None)),
        Some(parsed) => parsed,
        None if frame == "HELO:v1" => Some(ServerFrame::Helo),
        None if frame == "AUTH:SUCCESS" => Some(ServerFrame::Authenticated(None)),
        None => {
            frame.strip_prefix("AUTH:NEW:").map(|credential| ServerFrame::Authenticated(Some(credential)))
        }
    }
}

fn mail<'a>(frame: &'a str, stamp: &str, receipt: &str) -> ServerFrame<'a> {
    ServerFrame::Mail { stamp: field(frame, stamp).and_then(Stamp::read), receipt: field(frame, receipt) }
}

/// Only the path is kept: senders go to the server under test, whatever public name it gives itself.
fn subscribed(url: &str) -> Option<ServerFrame<'_>> {
    let (_, rest) = url.split_once("://")?;
    Some(ServerFrame::Subscribed { path: &rest[rest.find('/')?..] })
}

/// The string that follows `opening`, which is a name, a colon and a quote.
fn field<'a>(json: &'a str, opening: &str) -> Option<&'a str> {
    let rest = &json[memchr::memmem::find(json.as_bytes(), opening.as_bytes())? + opening.len()..];
    Some(&rest[..rest.find('"')?])
}

/// A UUID that can be worked out again, and is scattered like a browser's random ones.
fn channel(device: u32, nth: u16) -> String {
    let mut random = fastrand::Rng::with_seed(u64::from(device) << 16 | u64::from(nth));
    let digits = hex::encode(random.u128(..).to_be_bytes());
    [&digits[..8], &digits[8..12], &digits[12..16], &digits[16..20], &digits[20..]].join("-")
}
