//! Any conversation that the RFCs allow, with the session made compact at any point in it. The client's suites
//! panic if the server uses a key with one nonce twice.

use proptest::collection::vec;
use proptest::prelude::*;
use rustls::ContentType;

use super::{DATA, key_update};
use crate::wire::tls::simulated::{LOWERED_LIMIT, Pair, SUITES, Shape};
use crate::wire::tls::{PeerState, Session};

const FULL: usize = 1 << 14;

/// The most that headers, tags and padding may add to the client's data before the session is compact. A session
/// that has had 54 KiB that is not content stays in rustls, since all of it might have been key updates.
const EARLY_OVERHEAD_BYTES_MAX: usize = 32 << 10;

#[derive(Clone, Debug)]
enum Step {
    ClientWrites(usize, Shape),
    ClientSendsEmptyRecord,
    ClientUpdatesKey {
        requests_answer: bool,
        shape: Shape,
    },
    /// The server reads at most this many of the bytes in transit.
    ServerReads(usize),
    ServerWrites(usize),
    SignsIn,
}

fn step() -> impl Strategy<Value = Step> {
    let size = || prop_oneof![4 => 1..200_usize, 1 => Just(FULL), 1 => 1..3 * FULL];
    let shape = |content_bytes| {
        (content_bytes, prop_oneof![Just(0), 1..300_usize])
            .prop_map(|(size, padding_bytes)| Shape { content_bytes: Some(size), padding_bytes })
    };
    prop_oneof![
        3 => (size(), shape(50..FULL - 300)).prop_map(|(size, shape)| Step::ClientWrites(size, shape)),
        1 => size().prop_map(|size| Step::ClientWrites(size, Shape::default())),
        1 => Just(Step::ClientSendsEmptyRecord),
        3 => (any::<bool>(), shape(1..6))
            .prop_map(|(requests_answer, shape)| Step::ClientUpdatesKey { requests_answer, shape }),
        6 => prop_oneof![1..60_usize, 1..FULL, Just(usize::MAX)].prop_map(Step::ServerReads),
        6 => size().prop_map(Step::ServerWrites),
        2 => Just(Step::SignsIn),
    ]
}

struct Conversation {
    pair: Pair,
    is_tls13: bool,
    content_bytes_max: usize,
    records_max: u64,
    is_signed_in: bool,
    client_wrote: Vec<u8>,
    server_wrote: Vec<u8>,
    in_transit: Vec<u8>,
    /// For each key update that wants an answer, how many bytes must still arrive before the server has it.
    requests: Vec<usize>,
    records_without_data: usize,
    early_overhead_bytes: usize,
}

impl Conversation {
    fn apply(&mut self, step: Step) {
        match step {
            Step::ClientWrites(size, shape) => {
                let content = Vec::from_iter((0..size).map(|_| fastrand::u8(..4)));
                let shape = self.within_overhead(size, shape);
                self.pair.shape(shape);
                self.pair.client_writes(&content);
                self.client_wrote.extend(content);
                self.records_without_data = 0;
            }
            Step::ClientSendsEmptyRecord if self.records_without_data < 25 => {
                self.pair.client_makes_up(DATA, &[]);
                self.records_without_data += 1;
            }
            Step::ClientUpdatesKey { requests_answer, shape }
                if self.is_tls13 && self.records_without_data < 25 =>
            {
                self.pair.shape(shape);
                self.pair.client_updates_key(&key_update(requests_answer));
                self.records_without_data += 5;
                self.in_transit.extend(self.pair.client_output());
                if requests_answer {
                    self.requests.push(self.in_transit.len());
                }
            }
            Step::ClientSendsEmptyRecord | Step::ClientUpdatesKey { .. } => {}
            Step::ServerReads(size) => {
                let bytes = Vec::from_iter(self.in_transit.drain(..size.min(self.in_transit.len())));
                assert_eq!(self.pair.server_reads(&bytes), Ok(PeerState::Open));
                for left in &mut self.requests {
                    *left = left.saturating_sub(bytes.len());
                }
            }
            Step::ServerWrites(size) => self.server_writes(size),
            Step::SignsIn => self.is_signed_in = true,
        }
        self.in_transit.extend(self.pair.client_output());
    }

    /// `shape`, or the default one if `size` bytes in that shape would keep the session from becoming compact.
    fn within_overhead(&mut self, size: usize, shape: Shape) -> Shape {
        const RECORD_OVERHEAD_BYTES: usize = 29;
        if self.pair.server.is_compact() {
            return shape;
        }
        let records = size.div_ceil(shape.content_bytes.unwrap_or(FULL));
        let overhead = self.early_overhead_bytes + records * (RECORD_OVERHEAD_BYTES + shape.padding_bytes);
        if overhead > EARLY_OVERHEAD_BYTES_MAX {
            return Shape::default();
        }
        self.early_overhead_bytes = overhead;
        shape
    }

    fn server_writes(&mut self, size: usize) {
        let Pair { server, records, .. } = &mut self.pair;
        let was_compact = server.is_compact();
        // With small records, rustls would take a long answer past the lowered limit.
        let size = if was_compact { size } else { size.min(200) };
        let content = Vec::from_iter((0..size).map(|_| fastrand::u8(..4)));
        if self.is_signed_in {
            server.seal_and_compact(records, &content).unwrap();
        } else {
            server.seal(records, &content, false).unwrap();
        }
        self.server_wrote.extend(content);

        let opened = self.pair.client_reads().expect("the client cannot read the server's records");
        if self.requests.contains(&0) {
            assert_eq!(opened[0].content, key_update(false), "data went before the answer to a key update");
            self.requests.retain(|left| *left > 0);
        }
        for record in opened.iter().filter(|record| record.kind == ContentType::ApplicationData) {
            assert!(record.content.len() <= self.content_bytes_max);
            assert!(!was_compact || record.sequence + 2 < self.records_max, "a key is used past its limit");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 600, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_conversation_arrives_whole_and_reuses_no_nonce(
        suite in 0..SUITES.len(),
        lowers_limit in any::<bool>(),
        content_bytes_max in prop_oneof![Just(FULL), Just(2048), 63..FULL],
        steps in vec(step(), 0..60),
    ) {
        let suite = &SUITES[suite];
        // A session of TLS 1.2 would end at the limit.
        let (config, records_max) =
            if lowers_limit && suite.is_tls13 { (&suite.limited, LOWERED_LIMIT) } else { (&suite.server, u64::MAX) };
        let mut conversation = Conversation {
            pair: Pair::connect(suite, Session::with_small_records(config, content_bytes_max)),
            is_tls13: suite.is_tls13,
            content_bytes_max,
            records_max,
            is_signed_in: false,
            client_wrote: Vec::new(),
            server_wrote: Vec::new(),
            in_transit: Vec::new(),
            requests: Vec::new(),
            records_without_data: 0,
            early_overhead_bytes: 0,
        };
        let all = Step::ServerReads(usize::MAX);
        let ending = [
            [Step::SignsIn, all.clone(), Step::ServerWrites(1)],
            [Step::ClientWrites(1, Shape::default()), all, Step::ServerWrites(1)],
        ];
        for step in steps.into_iter().chain(ending.concat()) {
            conversation.apply(step);
        }

        let Conversation { mut pair, client_wrote, server_wrote, .. } = conversation;
        prop_assert!(pair.server.is_compact());
        prop_assert!(pair.server_got == client_wrote && pair.client_got == server_wrote);
        pair.client.send_close_notify();
        prop_assert_eq!(pair.server_reads_all(), Ok(PeerState::Closed));
        pair.server.seal(&mut pair.records, &[], true).unwrap();
        pair.client_reads().unwrap();
        prop_assert!(pair.client.process_new_packets().unwrap().peer_has_closed());
    }
}
