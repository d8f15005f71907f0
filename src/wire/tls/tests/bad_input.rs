//! What a compact session answers to each kind of bad input.

use rustls::AlertDescription::{
    self, BadRecordMac, DecodeError, IllegalParameter, RecordOverflow, UnexpectedMessage,
};
use rustls::ContentType;

use super::{ALERT, DATA, HANDSHAKE, key_update};
use crate::wire::tls::simulated::{Pair, SUITES, Shape, Suite};
use crate::wire::tls::{PeerState, SessionError};

const FULL: usize = 1 << 14;

fn all() -> impl Iterator<Item = &'static Suite> {
    SUITES.iter()
}

fn tls13() -> impl Iterator<Item = &'static Suite> {
    all().filter(|suite| suite.is_tls13)
}

fn tls12() -> impl Iterator<Item = &'static Suite> {
    all().filter(|suite| !suite.is_tls13)
}

fn alerts(pair: &mut Pair) -> Vec<Vec<u8>> {
    let opened = pair.client_reads().unwrap();
    assert!(opened.iter().all(|record| record.kind == ContentType::Alert), "{opened:?}");
    opened.into_iter().map(|record| record.content).collect()
}

/// The session must end with this alert or none, and must neither read nor write again.
#[track_caller]
fn assert_ends(pair: &mut Pair, outcome: Result<PeerState, SessionError>, alert: Option<AlertDescription>) {
    assert_eq!(outcome, Err(SessionError));
    assert_eq!(pair.server.seal(&mut pair.records, b"more", true), Err(SessionError));
    assert_eq!(pair.server_reads(&[]), Err(SessionError));
    assert_eq!(alerts(pair), Vec::from_iter(alert.map(|alert| vec![2, alert.into()])));
}

/// In each suite, the bytes that `input` makes get this alert.
#[track_caller]
fn expect(
    suites: impl Iterator<Item = &'static Suite>,
    alert: AlertDescription,
    input: impl Fn(&mut Pair) -> Vec<u8>,
) {
    for suite in suites {
        let mut pair = Pair::compact(suite, &suite.server);
        let bytes = input(&mut pair);
        let outcome = pair.server_reads(&bytes);
        assert_ends(&mut pair, outcome, Some(alert));
    }
}

/// A record's type and content.
type Record<'a> = (u8, &'a [u8]);

fn raw_records(records: &[Record]) -> impl Fn(&mut Pair) -> Vec<u8> {
    move |pair| {
        for (kind, content) in records {
            pair.client_makes_up(*kind, content);
        }
        pair.client_output()
    }
}

#[test]
fn there_is_a_suite_of_each_version_and_cipher() {
    assert_eq!([tls13().count(), tls12().count()], [3, 3]);
}

#[test]
fn no_changed_bit_goes_unnoticed() {
    for suite in all() {
        for at in 0.. {
            let mut pair = Pair::compact(suite, &suite.server);
            let mut bytes = raw_records(&[(DATA, b"ping")])(&mut pair);
            let Some(byte) = bytes.get_mut(at) else { break };
            *byte ^= 1;
            // Enough for a record that has been made longer.
            bytes.extend([0; 256]);
            let outcome = pair.server_reads(&bytes);
            let alert = if at == 0 && suite.is_tls13 { UnexpectedMessage } else { BadRecordMac };
            assert_ends(&mut pair, outcome, Some(alert));
            assert_eq!(pair.server_got, b"");
        }
    }
}

#[test]
fn a_record_that_is_replayed_dropped_or_reflected_does_not_open() {
    let ping = raw_records(&[(DATA, b"ping")]);
    expect(all(), BadRecordMac, |pair| ping(pair).repeat(2));
    expect(all(), BadRecordMac, |pair| {
        ping(pair);
        ping(pair)
    });
    expect(all(), BadRecordMac, |pair| {
        pair.server.seal(&mut pair.records, b"pong", false).unwrap();
        let own = pair.records.outgoing.clone();
        pair.client_reads().unwrap();
        own
    });
}

#[test]
fn a_record_too_short_for_its_tag_does_not_open() {
    for length in 0..=25 {
        expect(all(), BadRecordMac, |_| [vec![DATA, 3, 3, 0, length], vec![0; length.into()]].concat());
    }
}

#[test]
fn a_record_that_the_end_of_input_cuts_short_is_an_error() {
    for (suite, kept) in all().flat_map(|suite| [1, 5, 20].map(|kept| (suite, kept))) {
        let mut pair = Pair::compact(suite, &suite.server);
        assert_eq!(pair.server.on_end(&mut pair.records), Ok(()));
        let bytes = raw_records(&[(DATA, b"ping")])(&mut pair);
        assert_eq!(pair.server_reads(&bytes[..kept]), Ok(PeerState::Open));
        let outcome = pair.server.on_end(&mut pair.records).map(|()| PeerState::Open);
        assert_ends(&mut pair, outcome, Some(DecodeError));
    }
}

#[test]
fn an_oversized_record_is_refused_by_its_header_or_its_content() {
    let header = |length: usize| move |_: &mut Pair| vec![DATA, 3, 3, (length >> 8) as u8, length as u8];
    expect(tls13(), RecordOverflow, header(FULL + 257));
    expect(tls12(), RecordOverflow, header(FULL + 2049));
    expect(all(), RecordOverflow, raw_records(&[(DATA, &[1; FULL + 1])]));
    expect(tls13(), RecordOverflow, |pair| {
        pair.shape(Shape { content_bytes: None, padding_bytes: 1 });
        raw_records(&[(DATA, &[1; FULL])])(pair)
    });
}

#[test]
fn a_record_of_the_wrong_type_is_unexpected() {
    const CHANGE_CIPHER_SPEC: u8 = 20;
    const HEARTBEAT: u8 = 24;
    expect(all(), UnexpectedMessage, |_| vec![CHANGE_CIPHER_SPEC, 3, 3, 0, 1, 1]);
    expect(tls13(), UnexpectedMessage, |_| vec![ALERT, 3, 3, 0, 2, 1, 0]);
    expect(tls12(), BadRecordMac, |_| vec![ALERT, 3, 3, 0, 2, 1, 0]);
    for record in [
        (CHANGE_CIPHER_SPEC, &[1][..]),
        (HEARTBEAT, &[1, 0, 0]),
        (0, &[0, 0]),
        (ALERT, &[]),
        (HANDSHAKE, &[]),
    ] {
        expect(all(), UnexpectedMessage, raw_records(&[record]));
    }
}

#[test]
fn a_key_update_must_be_well_formed_and_end_its_record() {
    let twice = key_update(false).repeat(2);
    let cases: [(&[Record], _); 8] = [
        (&[(HANDSHAKE, &[24, 0, 0, 1, 2])], IllegalParameter),
        (&[(HANDSHAKE, &[24, 0, 0, 0])], DecodeError),
        (&[(HANDSHAKE, &[24, 0]), (HANDSHAKE, &[0, 2, 0, 0])], DecodeError),
        (&[(HANDSHAKE, &twice)], UnexpectedMessage),
        (&[(HANDSHAKE, &[24, 0]), (DATA, b"between")], UnexpectedMessage),
        (&[(HANDSHAKE, &[24, 0]), (ALERT, &[1, 0])], UnexpectedMessage),
        (&[(HANDSHAKE, &[1, 0, 0, 1, 0])], UnexpectedMessage),
        // The client goes on with its old key.
        (&[(HANDSHAKE, &twice[..5]), (DATA, b"late")], BadRecordMac),
    ];
    for (records, alert) in cases {
        expect(tls13(), alert, raw_records(records));
    }
    expect(tls12(), UnexpectedMessage, raw_records(&[(HANDSHAKE, &twice[..5])]));
}

#[test]
fn a_malformed_alert_is_answered_and_a_fatal_one_is_not() {
    expect(all(), DecodeError, raw_records(&[(ALERT, &[1])]));
    expect(all(), DecodeError, raw_records(&[(ALERT, &[1, 90, 1, 0])]));
    expect(all(), IllegalParameter, raw_records(&[(ALERT, &[3, 0])]));
    // In TLS 1.3 an alert is fatal whatever its level, and so is one that is unknown.
    let fatal = all().map(|suite| (suite, [2, 80]));
    for (suite, alert) in fatal.chain(tls13().flat_map(|suite| [(suite, [1, 80]), (suite, [1, 200])])) {
        let mut pair = Pair::compact(suite, &suite.server);
        pair.client_makes_up(ALERT, &alert);
        let outcome = pair.server_reads_all();
        assert_ends(&mut pair, outcome, None);
    }
}

#[test]
fn only_so_many_records_in_a_row_may_carry_no_data() {
    let senders: [fn(&mut Pair); 3] = [
        |pair| pair.client_makes_up(DATA, &[]),
        |pair| pair.client_makes_up(ALERT, &[1, AlertDescription::UserCanceled.into()]),
        |pair| pair.client_updates_key(&key_update(true)),
    ];
    for (index, send) in senders.into_iter().enumerate() {
        expect(all().filter(|suite| suite.is_tls13 || index < 2), UnexpectedMessage, |pair| {
            for _ in 0..2 {
                pair.client_writes(b"ping");
                for _ in 0..32 {
                    send(pair);
                }
                assert_eq!(pair.server_reads_all(), Ok(PeerState::Open));
            }
            send(pair);
            pair.client_output()
        });
    }
}

#[test]
fn renegotiation_is_refused_once_with_a_warning_and_then_for_good() {
    let hello = raw_records(&[(HANDSHAKE, &[1, 0, 0, 2, 3, 3])]);
    expect(tls12(), UnexpectedMessage, |pair| {
        let bytes = [hello(pair), raw_records(&[(DATA, b"ping")])(pair)].concat();
        assert_eq!(pair.server_reads(&bytes), Ok(PeerState::Open));
        assert_eq!(pair.server_got, b"ping");
        assert_eq!(alerts(pair), [[1, AlertDescription::NoRenegotiation.into()]]);
        hello(pair)
    });
}

#[test]
fn nothing_is_read_or_written_after_close_notify() {
    for suite in all() {
        let mut pair = Pair::compact(suite, &suite.server);
        let bytes = raw_records(&[(DATA, b"before"), (ALERT, &[1, 0]), (DATA, b"after")])(&mut pair);
        assert_eq!(pair.server_reads(&[&bytes[..], b"junk"].concat()), Ok(PeerState::Closed));
        assert_eq!((pair.server.on_end(&mut pair.records), &pair.server_got[..]), (Ok(()), &b"before"[..]));
        pair.server.seal(&mut pair.records, &[], true).unwrap();
        assert_eq!(pair.server.seal(&mut pair.records, b"more", false), Err(SessionError));
        assert_eq!(alerts(&mut pair), [[1, 0]]);
    }
}
