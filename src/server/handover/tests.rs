//! Holds the handover to its fixture, which has every message, and every kind of connection.

use std::io::Write;
use std::os::unix::net::UnixStream;

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use super::channel::Channel;
use super::protocol::{FromNew, FromOld, Hello, Offer, VERSION};
use crate::delivery::FeedState;
use crate::io::HandoverRingName;
use crate::model::{DeviceId, FleetId, MessageId, ServiceId, Urgency};
use crate::shard::handover::record::*;
use crate::store::{BucketProgress, HintProgress, StoreName};
use crate::wire::tls;

/// The new process's hello and messages, and then the old one's version and messages, as they go on the socket.
const VERSION_1: &[u8] = include_bytes!("../../../tests/fixtures/handover-1.bin");

const KEY: [u8; 16] = [0x11; 16];
const IV: [u8; 12] = [0x22; 12];
const SEQUENCE: u64 = 300;

/// TLS 1.3 with AES-128-GCM. Its types are private, so it is made from their encoding.
fn session() -> tls::Saved {
    let keys = Some((1u32, 0u32, [&KEY[..], &IV, &[0x33; 32]].concat(), SEQUENCE));
    let session = (keys.clone(), keys, 1u64 << 24, 16_384u16, 0u8, 3u8, false, true);
    postcard::from_bytes(&postcard::to_allocvec(&(1u32, session, vec![b"a certificate".to_vec()])).unwrap())
        .unwrap()
}

fn records() -> Vec<Record> {
    let record = |phase| Record {
        ring_slot: Some(700),
        age_ms: 90_000,
        phase,
        tls: None,
        has_input_ended: false,
        work: None,
    };
    let device = |dialect, pace| {
        record(PhaseRecord::Device(DeviceRecord {
            id: DeviceId([0xd1; 16]),
            fleet: FleetId(77_777),
            dialect,
            follows: vec![1],
            sent_through: MessageId(1 << 50),
            pace,
            may_sleep: true,
            owes_pong: false,
            owes_touch: true,
        }))
    };
    let backfill = |below| BackfillRecord {
        services: vec![ServiceId(1)],
        after: MessageId(5),
        through: MessageId(9),
        below,
    };
    let work = WorkRecord {
        undecrypted: b"undecrypted".into(),
        input: b"input".into(),
        unsent: b"unsent".into(),
        output: b"output".into(),
        backfills: [None, Some(Urgency::Low), Some(Urgency::High)].map(backfill).into(),
        device_changes: vec![("CHAT".into(), 2, true)],
        receipts: vec![("CHAT".into(), "m1".into())],
    };
    let channel =
        DialectRecord::Channel { generation: 4, ping_interval_seconds: 600, open: vec![ServiceId(2)] };
    let greeting = UnauthenticatedRecord {
        helo: Some((60, 1)),
        silent_ms: 400,
        is_over_capacity: false,
        key: Some("key".into()),
    };
    let mut records = vec![
        Record { tls: Some(session().into()), work: Some(work.into()), ..device(channel, FeedState::Stale) },
        device(DialectRecord::Bare(ServiceId(0)), FeedState::Live),
        device(DialectRecord::Bare(ServiceId(1)), FeedState::Behind),
        device(DialectRecord::Poll { wait_ms: 20_000 }, FeedState::Live),
        Record {
            tls: Some(tls::Saved::AwaitingHello.into()),
            ..record(PhaseRecord::Unauthenticated(greeting.into()))
        },
        Record { ring_slot: None, has_input_ended: true, ..record(PhaseRecord::Closing) },
    ];
    let requests = [
        (StageRecord::Head, "127.0.0.1", AddressStateRecord::AwaitingHeader),
        (StageRecord::Body, "::1", AddressStateRecord::Allowed),
        (StageRecord::Idle, "127.0.0.2", AddressStateRecord::HealthCheck),
        (StageRecord::OverCapacity, "127.0.0.3", AddressStateRecord::OverRate),
    ];
    records.extend(requests.map(|(stage, address, admission)| {
        record(PhaseRecord::Http { stage, client: Some((address.parse().unwrap(), admission)) })
    }));
    records
}

fn from_new() -> [FromNew; 5] {
    let declined = FromNew::Declined { cause: "why".into(), needs_restart: true };
    [declined, FromNew::Prepared, FromNew::Ready, FromNew::Serving { dropped: 2 }, FromNew::Done]
}

fn from_old() -> [FromOld; 9] {
    let offer = |store| Offer {
        store,
        uptime_ms: 86_400_000,
        start_timeout_ms: 20_000,
        connections: 1_000_000,
        uses_io_uring: true,
        table_size: 19_744,
        rings: vec![HandoverRingName { descriptor: 9, inode: 4242, parameters: vec![1, 2, 3] }],
        fingerprints: vec![(FleetId(77_777), [0xf1; 32])],
        has_peers: false,
    };
    let broadcasts = vec![("deleted".into(), None), ("settings".into(), Some("v2".into()))];
    [
        FromOld::Port { setting: "tls.listen".into(), address: "127.0.0.1:8443".parse().unwrap() },
        FromOld::Offer(offer(StoreName::Embedded { format: 2, device: 65_024, inode: 131_073 })),
        FromOld::Offer(offer(StoreName::Redis {
            format: 2,
            store_id: [0x51; 8],
            node: 12_345,
            node_index: 3,
        })),
        FromOld::Released,
        FromOld::Confirm,
        FromOld::Commit(HintProgress(vec![BucketProgress {
            bucket: 200,
            last_hint: 1000,
            needs_resync: true,
        }])),
        FromOld::Connections(Batch { shard: 2, broadcasts, connections: records() }),
        FromOld::Lines(vec![b"{\"type\":\"ping\"}\n".into()]),
        FromOld::End,
    ]
}

fn written_by(write: impl FnOnce(&Channel)) -> Vec<u8> {
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    write(&Channel::new(ours));
    let mut bytes = Vec::new();
    std::io::copy(&mut theirs, &mut bytes).unwrap();
    bytes
}

/// A channel on which these bytes have come, and then the end.
fn reading(bytes: &[u8]) -> Channel {
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    theirs.write_all(bytes).unwrap();
    Channel::new(ours)
}

fn read_all(channel: &Channel) -> std::io::Result<(Hello, Vec<FromNew>, u32, Vec<FromOld>)> {
    fn several<T: serde::de::DeserializeOwned>(channel: &Channel, count: usize) -> std::io::Result<Vec<T>> {
        (0..count).map(|_| channel.receive().map(|(message, _)| message)).collect()
    }
    Ok((channel.receive()?.0, several(channel, 5)?, channel.receive()?.0, several(channel, 9)?))
}

#[test]
fn what_is_written_changes_only_with_the_version() {
    let written = written_by(|channel| {
        channel.send(&Hello { process: 4321, ..Hello::own() }, &[]).unwrap();
        for message in from_new() {
            channel.send(&message, &[]).unwrap();
        }
        channel.send(&VERSION, &[]).unwrap();
        for message in from_old() {
            channel.send(&message, &[]).unwrap();
        }
    });
    assert!(written == VERSION_1, "add a fixture for a new version, and go on reading the earlier ones");
}

#[test]
fn version_1_is_read_whole_and_its_session_goes_on_at_its_next_record() {
    let (hello, new, version, mut old) = read_all(&reading(VERSION_1)).unwrap();
    assert_eq!((hello.program, hello.process, version), (Hello::PROGRAM, 4321, 1));
    assert_eq!(
        postcard::to_allocvec(&(&new, &old)),
        postcard::to_allocvec(&(&from_new()[..], &from_old()[..]))
    );

    let FromOld::Connections(mut batch) = old.swap_remove(6) else { panic!("not the connections") };
    let Ok(mut session) = tls::Session::restore(*batch.connections[0].tls.take().unwrap(), None) else {
        panic!("the session was refused")
    };
    assert_eq!(session.client_chain()[0].as_ref(), b"a certificate");
    let mut records = tls::Records::default();
    assert!(session.seal(&mut records, b"next", false).is_ok());
    let (header, sealed) = records.outgoing.split_at_mut(5);
    let mut nonce = IV;
    for (byte, sequence) in nonce[4..].iter_mut().zip(SEQUENCE.to_be_bytes()) {
        *byte ^= sequence;
    }
    let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &KEY).unwrap());
    assert_eq!(
        key.open_in_place(Nonce::assume_unique_for_key(nonce), Aad::from(header), sealed).unwrap(),
        b"next\x17"
    );
}

#[test]
fn a_conversation_that_is_cut_short_anywhere_is_an_error() {
    assert!((0..VERSION_1.len()).all(|length| read_all(&reading(&VERSION_1[..length])).is_err()));
}
