//! Probes of the input that comes from the links' peers, from monitors' consumers and from operators.

use hyper::header::HeaderValue;

use super::senders::{each_request, endpoint, frame};
use super::{Probe, SITE, devices, expect_json, same_however_split, texts};
use crate::config;
use crate::model::Tick;
use crate::protocols;
use crate::protocols::channel::line::Line;
use crate::protocols::monitor::frame::{parse_connect, parse_received};
use crate::protocols::monitor::service::{Call, authenticate};
use crate::protocols::monitor::{Definition, Properties};
use crate::protocols::udp_push::{Event, Package};
use crate::protocols::wakeup_proxy::{Caller, Decision, Proxy, TRACKING_ID, call, tracking_id};
use crate::wire::http::Request;
use crate::wire::json::Parser;

/// Any line that parses is written in a form that parses to the same line.
pub const LINES: Probe = Probe {
    name: "lines",
    samples: || {
        texts(&[
            r#"{"type":"hello","role":"service","node":"n","service":"CHAT","token":"t","hints":true}"#,
            r#"{"type":"deliver","service":"CHAT","device":"d9b746444f9746aab8fa000000000001","id":"1","body":"\"é\n"}"#,
            r#"{"type":"message","service":"CHAT","seq":7,"device":"d9b746444f9746aab8fa000000000001","id":"1","body":""}"#,
            r#"{"type":"ack","service":"CHAT","seq":18446744073709551615}"#,
        ])
    },
    run: |input| {
        let rewrite = |mut text: Vec<u8>| {
            let mut out = Vec::new();
            Line::read(Parser::new(8).object(&mut text)?.root()).ok()?.write(&mut out);
            // A line of an unknown type is written as nothing.
            Some(out).filter(|out| !out.is_empty())
        };
        if let Some(written) = rewrite(input.into()) {
            expect_json(&written);
            assert_eq!(written.iter().position(|byte| *byte == b'\n'), Some(written.len() - 1));
            assert_eq!(rewrite(written.clone()), Some(written));
        }
    },
};

pub const MONITOR_FRAMES: Probe = Probe {
    name: "monitor_frames",
    samples: || {
        vec![b"\0\x01\0\0\0\x11\0\x01\0\x03ops\0\x04word\0\0\0\x07\0\x04\0\x09\0\xc8\0\x04\0\0\0\x04\0\x0a\0\xc8".into()]
    },
    run: |input| {
        same_however_split(input, |pieces| {
            let (mut held, mut frames) = (Vec::new(), Vec::new());
            for piece in pieces {
                held.extend_from_slice(piece);
                loop {
                    let read = match frames.len() {
                        0 => parse_connect(&held)
                            .map(|read| read.map(|(frame, size)| (format!("{frame:?}"), size))),
                        _ => parse_received(&held)
                            .map(|read| read.map(|(frame, size)| (format!("{frame:?}"), size))),
                    };
                    let Ok(read) = read else { return frames };
                    let Some((frame, size)) = read else { break };
                    frames.push(frame);
                    held.drain(..size);
                }
            }
            frames
        })
    },
};

/// The input is a method, a path, a query and a body, each on its own line.
pub const MONITOR_SERVICE: Probe = Probe {
    name: "monitor_service",
    samples: || {
        texts(&[
            "GET\n/ws/Monitor\ncondition=(monTopic like '%25Core_' or monId>3) and monStatus!='it''s'&start=1&size=5\nBasic b3BzOndvcmQ=",
            "POST\n/ws/Monitor\n\n<?xml version='1.0'?><Monitor><monTopic>[operation=C,U]DeviceCore/d9b7,DataPoint/a%2Fb</monTopic>\
             <monTransportType>http</monTransportType><monTransportUrl>http://localhost/&amp;</monTransportUrl><monBatchSize>5</monBatchSize></Monitor>",
            "PUT\n/ws/Monitor/7\n\n<Monitor><monId>7</monId><monDescription><![CDATA[é]]></monDescription></Monitor>",
        ])
    },
    run: |input| {
        let (text, settings) = (String::from_utf8_lossy(input), &SITE.settings.monitor);
        let [method, path, query, body] = text.splitn(4, '\n').collect::<Vec<_>>()[..] else { return };
        _ = authenticate(settings, Some(body));
        match Call::read(method, path, query, body.as_bytes()) {
            Ok(Call::List(_, query)) => {
                _ = query
                    .condition
                    .holds(&Properties(Properties::names().map(|name| (name, body.into())).collect()))
            }
            Ok(Call::Create(fields) | Call::Update(_, fields)) => {
                _ = Definition::from_fields("ops", &fields, settings)
                    .map(|definition| definition.watch(settings));
            }
            _ => {}
        }
    },
};

pub const UDP_PUSH: Probe = Probe {
    name: "udp_push",
    samples: || {
        let package =
            |fields: &str| format!("1337|{}|{fields}", fields.len()).replace('|', "\x01").into_bytes();
        let event = br#"{"folder":31,"module":1,"context":5678,"users":[7,8]}"#.to_vec();
        ["1|7|5678", "2|7|5678|127.0.0.1|4433", "3|31|1|5678|7,8|1800000000000", "4|::1|44335"]
            .map(package)
            .into_iter()
            .chain([event])
            .collect()
    },
    run: |input| {
        Package::parse(input);
        _ = Parser::new(8)
            .object(&mut input.to_vec())
            .map(|body| Event::read(body.root()).map_err(|error| error.to_string()));
    },
};

/// No call wakes an address outside the ranges.
pub const WAKEUP_PROXY: Probe = Probe {
    name: "wakeup_proxy",
    samples: || {
        texts(&[
            "POST /wakeup?protocol=tcp HTTP/1.1\r\nHost: localhost\r\nx-tracking-id: 1\r\n\r\nip=127.0.0.1&port=5000&mcc=214",
            "GET /wakeup/v1?ip=%3A%3Affff%3A127.0.0.9&port=1 HTTP/1.1\r\nHost: localhost\r\n\r\n",
            r#"{"nets":[{"range":"127.0.0.0/8","offline":false}]}"#,
        ])
    },
    run: |input| {
        call::parse_ranges(input);
        call::parse_retry_after(str::from_utf8(input).ok());
        let mut proxy = Proxy::new(SITE.settings.clone());
        each_request([&frame(input)[..]].into_iter(), |request| {
            let Some(request) = to_hyper(&request) else { return };
            assert!(HeaderValue::try_from(tracking_id(request.headers())).is_ok());
            if let Decision::Wake(wakeup) = proxy.decide(&request, &mut Caller::default(), Tick(0)) {
                assert!(wakeup.target().ip().is_loopback() && wakeup.target().port() != 0);
            }
        });
    },
};

/// Converts a request, with the headers that the wake-up proxy reads. Returns `None` if hyper would refuse it.
fn to_hyper(Request { head, body }: &Request) -> Option<hyper::Request<Vec<u8>>> {
    let mut request =
        hyper::Request::builder().method(head.method).uri(format!("{}?{}", head.path, head.query));
    for name in ["authorization", "host", "origin", "referer", "sec-fetch-site", "user-agent", TRACKING_ID] {
        for value in head.values(name) {
            request = request.header(name, value);
        }
    }
    request.body(body.to_vec()).ok()
}

pub const LOOKUP_KEYS: Probe = Probe {
    name: "lookup_keys",
    samples: || {
        let url = format!("\"https://push.example.com{}?a\",", endpoint());
        texts(&[
            &url,
            &devices::token(),
            &devices::registration(),
            "d9b74644-4f97-46aa-b8fa-000000000001",
            "/m/AAAA",
        ])
    },
    run: |input| _ = protocols::look_up(&SITE, &String::from_utf8_lossy(input)),
};

pub const SETTINGS: Probe = Probe {
    name: "settings",
    samples: || {
        let more = "\u{feff}listen = '[::]:80'\r\nstore = 'rediss://u:p%40@h:1/2'\r\n[limits]\r\nttl = '1d 2h'\r\nstore_size = '1.5GiB'\r\n\
                    [udp_push]\r\npeers = ['h:1']\r\n[wakeup]\r\nretries = [1, '2.5s']";
        let utf16 = "\u{feff}shards = 2".encode_utf16().flat_map(u16::to_le_bytes).collect();
        [texts(&[super::SETTINGS, more]), vec![utf16]].concat()
    },
    run: |input| _ = config::load_bytes(input),
};
