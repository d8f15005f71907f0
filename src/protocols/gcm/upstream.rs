//! What flows to a sender: devices' messages and receipts, each stored as JSON for the sender.
//!
//! A [`Dispatcher`] spreads one sender's stream over its connections. Nothing waits in memory: it reads only as
//! much as their windows have room for, and when a connection closes it reads that connection's items again.

use std::collections::{HashSet, VecDeque};

use bytes::Bytes;
use slab::Slab;

use super::DOMAIN;
use super::payload::Data;
use crate::model::Position;
use crate::store::ItemPage;
use crate::wire::json;

/// Builds an upstream message. Returns its JSON, and the JSON of its `data` alone.
pub(super) fn message(from: &str, category: &str, message_id: &str, data: &Data) -> (Bytes, Bytes) {
    let (mut text, mut data_text) = (Vec::new(), Vec::new());
    json::write_object(&mut data_text, |members| data.write(members));
    json::write_object(&mut text, |fields| {
        fields.text("from", from).text("category", category).text("message_id", message_id);
        fields.object("data", |members| {
            members.splice(&data_text);
        });
    });
    (text.into(), data_text.into())
}

/// Adds the device's name to an upstream message's JSON.
pub(super) fn add_name(message: &[u8], name: &str) -> Bytes {
    let mut text = Vec::new();
    json::write_object(&mut text, |fields| {
        fields.splice(message).text("name", name);
    });
    text.into()
}

/// Identifies one of a sender's connections to its dispatcher.
pub type ConnectionId = usize;

pub struct Dispatcher {
    /// The most items that one connection may hold unacknowledged.
    window_size: usize,
    windows: Slab<Window>,
    /// The connections whose windows have room, in round-robin order.
    turns: VecDeque<ConnectionId>,
    /// Every item before this position is in a window, or has been acknowledged.
    next: Position,
    may_have_more: bool,
    /// The items that a read must skip: those in a window, and those in `acknowledged`.
    dispatched: HashSet<Position>,
    /// Items that the sender has acknowledged, and that the store has yet to be told to remove.
    acknowledged: Vec<Position>,
    /// Items that were read but are in no window. A store that nodes share must be told to release them.
    released: Vec<Position>,
    json: json::Parser,
}

/// The items that one connection holds.
#[derive(Default)]
struct Window {
    unsent: VecDeque<(Position, Bytes)>,
    unacknowledged: VecDeque<Sent>,
}

impl Window {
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

/// The requests that a dispatcher has for the store. The read must be sent last.
pub struct StoreRequests {
    pub remove: Vec<Position>,
    pub release: Vec<Position>,
    /// The position to read from, and the most items to read.
    pub read: Option<(Position, usize)>,
}

impl Dispatcher {
    pub fn new(window_size: usize) -> Self {
        Self {
            window_size,
            windows: Slab::new(),
            turns: VecDeque::new(),
            next: 0,
            may_have_more: true,
            dispatched: HashSet::new(),
            acknowledged: Vec::new(),
            released: Vec::new(),
            json: json::Parser::new(4),
        }
    }

    pub fn join(&mut self) -> ConnectionId {
        let connection = self.windows.insert(Window::default());
        self.turns.push_back(connection);
        connection
    }

    /// Removes a connection. The items that it held will be read again.
    pub fn leave(&mut self, connection: ConnectionId) {
        let Some(Window { unsent, unacknowledged }) = self.windows.try_remove(connection) else { return };
        self.turns.retain(|other| *other != connection);
        let unsent = unsent.into_iter().map(|(position, _)| position);
        for position in unsent.chain(unacknowledged.into_iter().map(|sent| sent.position)) {
            self.dispatched.remove(&position);
            self.release(position);
        }
    }

    /// The stream has grown.
    pub fn on_appended(&mut self) {
        self.may_have_more = true;
    }

    /// Takes the pending requests. A read must be answered, by [`Self::dispatch`] or [`Self::read_again_from`],
    /// before this is called again.
    pub fn poll_store_requests(&mut self) -> StoreRequests {
        let remove = std::mem::take(&mut self.acknowledged);
        for position in &remove {
            self.dispatched.remove(position);
        }
        let room: usize =
            self.turns.iter().map(|connection| self.window_size - self.windows[*connection].len()).sum();
        let read = (room > 0 && self.may_have_more).then_some((self.next, room));
        if read.is_some() {
            (self.next, self.may_have_more) = (Position::MAX, false);
        }
        StoreRequests { remove, release: std::mem::take(&mut self.released), read }
    }

    fn release(&mut self, position: Position) {
        self.released.push(position);
        self.read_again_from(position);
    }

    pub fn read_again_from(&mut self, position: Position) {
        (self.next, self.may_have_more) = (self.next.min(position), true);
    }

    /// Shares out the items of a read, and calls `wake` for each connection that now has something to send.
    pub fn dispatch(&mut self, run: ItemPage, mut wake: impl FnMut(ConnectionId)) {
        self.next = self.next.min(run.next);
        self.may_have_more |= run.more;
        for (position, item) in run.items {
            if self.dispatched.contains(&position) {
                continue;
            }
            // If a connection closed during the read, what it held is older, and goes first.
            let turn = if position < self.next { self.turns.pop_front() } else { None };
            let Some(connection) = turn else {
                self.release(position);
                continue;
            };
            let window = &mut self.windows[connection];
            window.unsent.push_back((position, item.payload));
            self.dispatched.insert(position);
            if window.len() < self.window_size {
                self.turns.push_back(connection);
            }
            wake(connection);
        }
    }

    /// The JSON to send next on this connection.
    pub fn poll_message(&mut self, connection: ConnectionId) -> Option<Bytes> {
        let window = self.windows.get_mut(connection)?;
        let (position, payload) = window.unsent.pop_front()?;
        let mut text = payload.to_vec();
        let document = self.json.object(&mut text)?;
        let fields = document.root();
        let is_receipt = !fields.get("message_type").is_absent();
        let device =
            if is_receipt { fields.get("data").get("device_registration_id") } else { fields.get("from") };
        let [message_id, device] =
            [fields.get("message_id"), device].map(|value| value.to_text().into_owned());
        window.unacknowledged.push_back(Sent { position, message_id, device, is_receipt });
        Some(payload)
    }

    /// Clears the oldest matching message that this connection sent. Returns whether there was one.
    pub fn acknowledge(&mut self, connection: ConnectionId, to: &str, message_id: &str) -> bool {
        let Some(window) = self.windows.get_mut(connection) else { return false };
        let is_named = |sent: &Sent| {
            sent.message_id == message_id && (sent.device == to || sent.is_receipt && to == DOMAIN)
        };
        let index = window.unacknowledged.iter().position(is_named);
        let Some(sent) = index.and_then(|index| window.unacknowledged.remove(index)) else { return false };
        self.acknowledged.push(sent.position);
        let was_full = window.len() + 1 == self.window_size;
        if was_full {
            self.turns.push_back(connection);
        }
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
    struct Fixture {
        dispatcher: Dispatcher,
        stored: BTreeSet<Position>,
        end: Position,
        run: Option<ItemPage>,
        held: BTreeMap<ConnectionId, Vec<Position>>,
        acknowledged: BTreeSet<Position>,
    }

    impl Fixture {
        fn step(&mut self, kind: u8, choice: usize) {
            let connection = self.held.keys().nth(choice % self.held.len().max(1)).copied();
            match (kind, connection) {
                (0, _) => {
                    self.stored.insert(self.end);
                    self.end += 1;
                    self.dispatcher.on_appended();
                }
                (1, _) => {
                    self.held.insert(self.dispatcher.join(), Vec::new());
                }
                (2, Some(connection)) => {
                    self.dispatcher.leave(connection);
                    self.held.remove(&connection);
                }
                (3, Some(connection)) if !self.held[&connection].is_empty() => {
                    let held = self.held.get_mut(&connection).unwrap();
                    let position = held.remove(choice % held.len());
                    assert!(self.dispatcher.acknowledge(connection, DOMAIN, &format!("dr2:{position}")));
                    self.acknowledged.insert(position);
                }
                _ => self.serve(),
            }
        }

        fn serve(&mut self) {
            let Some(run) = self.run.take() else {
                let StoreRequests { remove, read, .. } = self.dispatcher.poll_store_requests();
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
                    ItemPage { items, next: after.unwrap_or(self.end), more: after.is_some() }
                });
                return;
            };
            let mut woken = Vec::new();
            self.dispatcher.dispatch(run, |connection| woken.push(connection));
            for connection in woken {
                let text: serde_json::Value =
                    serde_json::from_slice(&self.dispatcher.poll_message(connection).unwrap()).unwrap();
                let position = text["data"]["original_message_id"].as_str().unwrap().parse().unwrap();
                let is_repeat =
                    self.held.values().flatten().chain(&self.acknowledged).any(|other| *other == position);
                assert!(!is_repeat && self.held[&connection].len() < WINDOW);
                self.held.get_mut(&connection).unwrap().push(position);
            }
        }
    }

    proptest! {
        #[test]
        fn each_item_is_in_one_window_at_a_time_until_it_is_acknowledged(
            steps in prop::collection::vec((0..7u8, 0..12usize), 0..200)
        ) {
            let (stored, held, acknowledged) = Default::default();
            let dispatcher = Dispatcher::new(WINDOW);
            let mut fixture = Fixture { dispatcher, stored, end: 0, run: None, held, acknowledged };
            for (kind, choice) in steps {
                fixture.step(kind, choice);
            }
            fixture.step(1, 0);
            for round in 0..1000 {
                fixture.step(3, round);
                fixture.serve();
            }
            prop_assert_eq!((fixture.acknowledged.len() as u64, fixture.stored.len()), (fixture.end, 0));
        }
    }
}
