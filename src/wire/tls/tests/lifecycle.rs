//! When a session becomes compact, and what happens as its key reaches its limit.

use std::sync::Arc;

use rustls::ContentType;

use super::{DATA, HANDSHAKE, key_update};
use crate::wire::tls::simulated::{LOWERED_LIMIT, Pair, SUITES, Shape, Suite};
use crate::wire::tls::{PeerState, Session, SessionError};

fn tls13() -> &'static Suite {
    SUITES.iter().find(|suite| suite.is_tls13).unwrap()
}

fn connect() -> Pair {
    Pair::connect(tls13(), Session::new(tls13().server.clone()))
}

/// Sends the device an answer, and returns whether the session is then compact.
fn answer(pair: &mut Pair) -> bool {
    pair.server.seal_and_compact(&mut pair.records, b"answer").unwrap();
    pair.client_reads().unwrap();
    assert_eq!(std::mem::take(&mut pair.client_got), b"answer");
    pair.server.is_compact()
}

#[test]
fn a_session_stays_in_rustls_if_its_settings_say_so() {
    let mut config = tls13().server.clone();
    Arc::make_mut(&mut config).enable_secret_extraction = false;
    assert!(!answer(&mut Pair::connect(tls13(), Session::new(config))));
}

#[test]
fn a_session_waits_while_rustls_has_part_of_a_key_update() {
    let mut pair = connect();
    pair.shape(Shape { content_bytes: Some(3), padding_bytes: 0 });
    pair.client_updates_key(&key_update(true));
    let bytes = pair.client_output();
    let (first_record, rest) = bytes.split_at(5 + 3 + 1 + 16);
    assert_eq!(pair.server_reads(first_record), Ok(PeerState::Open));
    assert!(!answer(&mut pair));
    assert_eq!(pair.server_reads(rest), Ok(PeerState::Open));
    assert!(answer(&mut pair));
}

#[test]
fn a_session_goes_on_from_as_many_key_updates_as_fit_and_otherwise_stays_in_rustls() {
    for (rounds, is_compact) in [(60, true), (70, false)] {
        let mut pair = connect();
        for _ in 0..rounds {
            for _ in 0..30 {
                pair.client_updates_key(&key_update(false));
            }
            pair.client_makes_up(DATA, b"x");
            assert_eq!(pair.server_reads_all(), Ok(PeerState::Open));
        }
        assert_eq!(answer(&mut pair), is_compact);
        pair.client_writes(b"last");
        assert_eq!(pair.server_reads_all(), Ok(PeerState::Open));
        assert!(pair.server_got.ends_with(b"xlast"));
    }
}

#[test]
fn many_requests_for_a_key_update_get_one_answer() {
    let mut pair = Pair::compact(tls13(), &tls13().server);
    for _ in 0..5 {
        pair.client_updates_key(&key_update(true));
    }
    assert_eq!(pair.server_reads_all(), Ok(PeerState::Open));
    for _ in 0..2 {
        pair.server.seal(&mut pair.records, b"mail", false).unwrap();
    }
    let contents = Vec::from_iter(pair.client_reads().unwrap().into_iter().map(|record| record.content));
    assert_eq!(contents, [&key_update(false)[..], b"mail", b"mail"]);
}

#[test]
fn a_key_at_its_limit_is_updated_in_tls13_and_ends_the_session_in_tls12() {
    for suite in SUITES.iter() {
        let mut pair = Pair::compact(suite, &suite.limited);
        let outcome = (0..100).try_for_each(|_| pair.server.seal(&mut pair.records, b"mail", false));
        let opened = pair.client_reads().unwrap();
        assert!(opened.iter().all(|record| record.sequence < LOWERED_LIMIT));
        let updates = opened.iter().filter(|record| record.kind == ContentType::Handshake).count();
        assert_eq!((outcome, updates), if suite.is_tls13 { (Ok(()), 4) } else { (Err(SessionError), 0) });
    }
}

#[test]
fn rustls_sends_its_alert_behind_what_it_had_queued() {
    let mut pair = connect();
    pair.client_updates_key(&key_update(true));
    let forged = [pair.client_output(), vec![DATA, 3, 3, 0, 20], vec![0; 20]].concat();
    assert_eq!(pair.server_reads(&forged), Err(SessionError));
    let contents = Vec::from_iter(pair.client_reads().unwrap().into_iter().map(|record| record.content));
    assert_eq!(contents, [&key_update(false)[..], &[2, 20]]);
}

#[test]
fn padding_cannot_make_an_unfinished_handshake_message_hold_much_memory() {
    let mut pair = connect();
    pair.client_makes_up(HANDSHAKE, &[24, 0, 0xff, 0xff]);
    pair.shape(Shape { content_bytes: None, padding_bytes: 16_000 });
    let taken = (0..100).take_while(|_| {
        pair.client_makes_up(HANDSHAKE, &[0]);
        pair.server_reads_all().is_ok()
    });
    assert_eq!(taken.count(), 6);
}
