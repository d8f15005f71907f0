//! What flows to a sender: devices' messages and receipts, each stored as JSON for the sender.
//!
//! A [`Dealer`] spreads one sender's stream over its connections. Nothing waits in memory: it reads only as
//! much as their windows have room for, and when a connection closes it reads that one's share again.

use std::collections::{HashSet, VecDeque};

use bytes::Bytes;
use slab::Slab;

use super::DOMAIN;
use super::payload::Data;
use crate::model::Position;
use crate::store::Run;
use crate::wire::json;

/// Gives the JSON of its data too.
pub(super) fn message(from: &str, category: &str, message_id: &str, data: &Data) -> (Bytes, Bytes) {
    let (mut text, mut data_text) = (Vec::new(), Vec::new());
    json::write_object(&mut data_text, |members| data.write(members));
    json::write_object(&mut text, |fields| {
        fields.text("from", from).text("category", category).text("message_id", message_id);
        fields.object("data", |members| _ = members.splice(&data_text));
    });
    (text.into(), data_text.into())
}

pub(super) fn add_name(message: &[u8], name: &str) -> Bytes {
    let mut text = Vec::new();
    json::write_object(&mut text, |fields| _ = fields.splice(message).text("name", name));
    text.into()
}

/// Names a connection to its sender's dealer.
pub type Seat = usize;

pub struct Dealer {
    window: usize,
    hands: Slab<Hand>,
    /// The hands that have room, in the order of their turns.
    turns: VecDeque<Seat>,
    /// Everything before this is in a hand, or has been acknowledged.
    next: Position,
    may_have_more: bool,
    /// What a read must pass over: all that is in a hand, and all that is in `acknowledged`.
    dealt: HashSet<Position>,
    acknowledged: Vec<Position>,
    /// Read and in no hand, which a shared store must be told.
    released: Vec<Position>,
    json: json::Parser,
}

#[derive(Default)]
struct Hand {
    unsent: VecDeque<(Position, Bytes)>,
    unacknowledged: VecDeque<Sent>,
}

impl Hand {
    fn len(&self) -> usize {
        self.unsent.len() + self.unacknowledged.len()
    }
}

struct Sent {
    position: Position,
    message_id: String,
    /// An ack of a receipt may name the receipt's sender or its device.
    device: String,
    is_receipt: bool,
}

/// What a dealer wants of the store. The read must reach it last.
pub struct StoreWork {
    pub remove: Vec<Position>,
    pub release: Vec<Position>,
    /// From where, and how many at most.
    pub read: Option<(Position, usize)>,
}

impl Dealer {
    pub fn new(window: usize) -> Self {
        Self {
            window,
            hands: Slab::new(),
            turns: VecDeque::new(),
            next: 0,
            may_have_more: true,
            dealt: HashSet::new(),
            acknowledged: Vec::new(),
            released: Vec::new(),
            json: json::Parser::new(4),
        }
    }

    pub fn join(&mut self) -> Seat {
        let seat = self.hands.insert(Hand::default());
        self.turns.push_back(seat);
        seat
    }

    pub fn leave(&mut self, seat: Seat) {
        let Some(Hand { unsent, unacknowledged }) = self.hands.try_remove(seat) else { return };
        self.turns.retain(|other| *other != seat);
        let unsent = unsent.into_iter().map(|(position, _)| position);
        for position in unsent.chain(unacknowledged.into_iter().map(|sent| sent.position)) {
            self.dealt.remove(&position);
            self.release(position);
        }
    }

    /// The stream has grown.
    pub fn on_appended(&mut self) {
        self.may_have_more = true;
    }

    /// A read must be answered, by [`Self::deal`] or [`Self::read_again_from`], before this is called again.
    pub fn poll_store_work(&mut self) -> StoreWork {
        let remove = std::mem::take(&mut self.acknowledged);
        remove.iter().for_each(|position| _ = self.dealt.remove(position));
        let room: usize = self.turns.iter().map(|seat| self.window - self.hands[*seat].len()).sum();
        let read = (room > 0 && self.may_have_more).then_some((self.next, room));
        if read.is_some() {
            (self.next, self.may_have_more) = (Position::MAX, false);
        }
        StoreWork { remove, release: std::mem::take(&mut self.released), read }
    }

    fn release(&mut self, position: Position) {
        self.released.push(position);
        self.read_again_from(position);
    }

    pub fn read_again_from(&mut self, position: Position) {
        (self.next, self.may_have_more) = (self.next.min(position), true);
    }

    /// Takes what a read brought, and calls `alert` for each connection that now has something to send.
    pub fn deal(&mut self, run: Run, mut alert: impl FnMut(Seat)) {
        self.next = self.next.min(run.next);
        self.may_have_more |= run.more;
        for (position, item) in run.items {
            if self.dealt.contains(&position) {
                continue;
            }
            // If a connection closed during the read, what it held is older, and goes first.
            let Some(seat) = self.turns.pop_front_if(|_| position < self.next) else {
                self.release(position);
                continue;
            };
            let hand = &mut self.hands[seat];
            hand.unsent.push_back((position, item.payload));
            self.dealt.insert(position);
            self.turns.extend((hand.len() < self.window).then_some(seat));
            alert(seat);
        }
    }

    /// The JSON to send next on this connection.
    pub fn poll_message(&mut self, seat: Seat) -> Option<Bytes> {
        let hand = self.hands.get_mut(seat)?;
        let (position, payload) = hand.unsent.pop_front()?;
        let mut text = payload.to_vec();
        let document = self.json.object(&mut text)?;
        let fields = document.root();
        let is_receipt = !fields.get("message_type").is_absent();
        let device =
            if is_receipt { fields.get("data").get("device_registration_id") } else { fields.get("from") };
        let [message_id, device] =
            [fields.get("message_id"), device].map(|value| value.to_text().into_owned());
        hand.unacknowledged.push_back(Sent { position, message_id, device, is_receipt });
        Some(payload)
    }

    /// Clears the oldest such message that this connection carried, and says whether there was one.
    pub fn acknowledge(&mut self, seat: Seat, to: &str, message_id: &str) -> bool {
        let Some(hand) = self.hands.get_mut(seat) else { return false };
        let is_named = |sent: &Sent| {
            sent.message_id == message_id && (sent.device == to || sent.is_receipt && to == DOMAIN)
        };
        let index = hand.unacknowledged.iter().position(is_named);
        let Some(sent) = index.and_then(|index| hand.unacknowledged.remove(index)) else { return false };
        self.acknowledged.push(sent.position);
        self.turns.extend((hand.len() + 1 == self.window).then_some(seat));
        true
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use proptest::prelude::*;

    use super::*;
    use crate::model::{Item, Timestamp};
    use crate::protocols::gcm::receipt;

    const WINDOW: usize = 3;

    /// Plays the store, whose reads are answered late, and the sender's connections.
    struct Table {
        dealer: Dealer,
        stored: BTreeSet<Position>,
        end: Position,
        run: Option<Run>,
        held: BTreeMap<Seat, Vec<Position>>,
        acknowledged: BTreeSet<Position>,
    }

    impl Table {
        fn step(&mut self, kind: u8, choice: usize) {
            let seat = self.held.keys().nth(choice % self.held.len().max(1)).copied();
            match (kind, seat) {
                (0, _) => {
                    self.stored.insert(self.end);
                    self.end += 1;
                    self.dealer.on_appended();
                }
                (1, _) => _ = self.held.insert(self.dealer.join(), Vec::new()),
                (2, Some(seat)) => {
                    self.dealer.leave(seat);
                    self.held.remove(&seat);
                }
                (3, Some(seat)) if !self.held[&seat].is_empty() => {
                    let held = self.held.get_mut(&seat).unwrap();
                    let position = held.remove(choice % held.len());
                    assert!(self.dealer.acknowledge(seat, DOMAIN, &format!("dr2:{position}")));
                    self.acknowledged.insert(position);
                }
                _ => self.serve(),
            }
        }

        fn serve(&mut self) {
            let Some(run) = self.run.take() else {
                let StoreWork { remove, read, .. } = self.dealer.poll_store_work();
                self.stored.retain(|position| !remove.contains(position));
                let item = |at: &Position| {
                    (
                        *at,
                        Item {
                            expires_at: Timestamp::NEVER,
                            payload: receipt::write("R", "app", &at.to_string(), Timestamp(0)),
                        },
                    )
                };
                self.run = read.map(|(from, most)| {
                    let after = self.stored.range(from..).nth(most).copied();
                    let items = self.stored.range(from..).take(most).map(item).collect();
                    Run { items, next: after.unwrap_or(self.end), more: after.is_some() }
                });
                return;
            };
            let mut alerted = Vec::new();
            self.dealer.deal(run, |seat| alerted.push(seat));
            for seat in alerted {
                let text: serde_json::Value =
                    serde_json::from_slice(&self.dealer.poll_message(seat).unwrap()).unwrap();
                let position = text["data"]["original_message_id"].as_str().unwrap().parse().unwrap();
                let is_repeat =
                    self.held.values().flatten().chain(&self.acknowledged).any(|other| *other == position);
                assert!(!is_repeat && self.held[&seat].len() < WINDOW);
                self.held.get_mut(&seat).unwrap().push(position);
            }
        }
    }

    proptest! {
        #[test]
        fn each_item_is_in_one_hand_at_a_time_until_it_is_acknowledged(
            steps in prop::collection::vec((0..7u8, 0..12usize), 0..200)
        ) {
            let (stored, held, acknowledged) = Default::default();
            let mut table = Table { dealer: Dealer::new(WINDOW), stored, end: 0, run: None, held, acknowledged };
            steps.into_iter().for_each(|(kind, choice)| table.step(kind, choice));
            table.step(1, 0);
            for round in 0..1000 {
                table.step(3, round);
                table.serve();
            }
            prop_assert_eq!((table.acknowledged.len() as u64, table.stored.len()), (table.end, 0));
        }
    }
}
