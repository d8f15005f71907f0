//! Probes for the TLS that the server parses itself: the limits in a ClientHello, and a compact session's records.

use rustls::ContentType;

use super::Probe;
use crate::wire::tls::simulated::{Pair, SUITES, Shape};
use crate::wire::tls::{PeerState, Records, Session};

const RAW: u8 = 0;
const KEY_UPDATE: u8 = 1;
const SHAPE: u8 = 2;
const SERVER_WRITES: u8 = 3;

/// The input is a script for a client that has the keys, so that its records authenticate. Its first byte chooses the
/// suite. Each step is then an action, a length, and that many bytes. Any other action is a record's type.
pub const RECORDS: Probe = Probe {
    name: "tls-records",
    samples: || {
        let scripts: [&[u8]; 4] = [
            b"\x17\x04ping\x03\x04pong\x17\x00\x15\x02\x01\x00\x17\x04late",
            b"\x02\x02\x02\x09\x01\x05\x18\x00\x00\x01\x01\x17\x04ping\x03\x04pong",
            b"\x16\x06\x01\x00\x00\x02\x03\x03\x15\x02\x01\x5a\x03\x01x\x15\x02\x02\x50",
            b"\x17\x02hi\x00\x07\x17\x03\x03\x00\x20ab\x17\x04ping",
        ];
        let suites = 0..SUITES.len() as u8;
        suites.flat_map(|suite| scripts.map(|script| [&[suite], script].concat())).collect()
    },
    run: |input| assert_eq!(run_script(input, usize::MAX), run_script(input, 1)),
};

/// Runs a script while the server reads `read_bytes` at a time. Returns the data that the server decrypted, and the
/// records that the client received.
fn run_script(input: &[u8], read_bytes: usize) -> (Vec<u8>, Vec<(ContentType, Vec<u8>)>) {
    let Some((suite, mut script)) = input.split_first() else { return Default::default() };
    let suite = &SUITES[usize::from(*suite) % SUITES.len()];
    let mut pair = Pair::compact(suite, &suite.limited);
    let (mut data, mut peer) = (Vec::new(), Ok(PeerState::Open));
    while let (Some(&[action, length]), Ok(_)) = (script.split_off(..2), &peer) {
        let content = script.split_off(..usize::from(length).min(script.len())).unwrap();
        let mut bytes = Vec::new();
        match (action, content) {
            (RAW, _) => bytes.extend(content),
            (KEY_UPDATE, _) if suite.is_tls13 => pair.client_updates_key(content),
            (SHAPE, &[size, padding]) => pair.shape(Shape {
                content_bytes: Some(size.into()).filter(|size| *size > 0),
                padding_bytes: padding.into(),
            }),
            (SERVER_WRITES, _) => {
                peer = pair.server.seal(&mut pair.records, content, false).map(|()| PeerState::Open)
            }
            (kind, _) => {
                pair.client_makes_up(kind, content);
                if ContentType::from(kind) == ContentType::ApplicationData {
                    data.extend(content);
                }
            }
        }
        bytes.extend(pair.client_output());
        for part in bytes.chunks(read_bytes) {
            peer = peer.and_then(|_| pair.server_reads(part));
        }
    }
    assert!(data.starts_with(&pair.server_got), "the server has read what the client did not send");
    let is_whole = peer.is_ok() && pair.server.on_end(&mut pair.records).is_ok();
    assert!(is_whole || pair.server.seal(&mut pair.records, b"more", false).is_err());
    let opened = pair.client_reads().expect("the client cannot read the server's records");
    (pair.server_got, opened.into_iter().map(|record| (record.kind, record.content)).collect())
}

pub const HELLO: Probe = Probe {
    name: "tls-hello",
    samples: || {
        let lists = b"\x00\x00\x02\x13\x01\x01\x00\x00\x0b\x00\x01\x00\x01\x03\x00\x1c\x00\x02\x08\x01";
        vec![[&b"\x16\x03\x01\x00\x3a\x01\x00\x00\x36\x03\x03"[..], &[7; 32], lists].concat()]
    },
    run: |input| {
        let (mut session, mut records) = (Session::new(SUITES[0].server.clone()), Records::default());
        let mut plain = Vec::new();
        for part in input.chunks(7) {
            records.incoming.extend(part);
            if session.open(&mut records, &mut plain).is_err() {
                break;
            }
        }
        assert_eq!(plain, b"");
    },
};
