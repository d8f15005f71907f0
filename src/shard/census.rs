//! What operators learn of a shard's devices: how many there are of each kind, and how one of them is doing.

use super::context::Context;
use super::inbox::SocketStatus;
use super::state::{Connection, Session};
use crate::metrics::{Counters, DeviceState};
use crate::model::{MessageId, Services};
use crate::protocols::DialectLabel;

/// Counts of devices, by dialect and state.
///
/// A slot has no room to remember what it was counted as. So a connection is removed from the count when it is marked,
/// and added again once it is settled: nothing changes it at any other time.
#[derive(Default)]
pub struct Census([[usize; DeviceState::LABELLED.len()]; DialectLabel::COUNT]);

impl Census {
    pub fn add(&mut self, connection: &Connection) {
        if let Some(count) = self.count_of(connection) {
            *count += 1;
        }
    }

    pub fn remove(&mut self, connection: &Connection) {
        if let Some(count) = self.count_of(connection) {
            *count = count.saturating_sub(1);
        }
    }

    fn count_of(&mut self, connection: &Connection) -> Option<&mut usize> {
        let session = connection.phase.session()?;
        Some(&mut self.0[DialectLabel::of(session.dialect).index()][state_of(session) as usize])
    }

    pub fn publish(&self, counters: &Counters) {
        for (counter, count) in counters.census.as_flattened().iter().zip(self.0.as_flattened()) {
            counter.set(*count);
        }
    }
}

/// `None` unless the connection is a signed-in device.
pub fn socket_status(connection: &Connection, cx: &Context) -> Option<SocketStatus> {
    let session = connection.phase.session()?;
    let work = connection.work.as_ref();
    let is_backfilling = work.is_some_and(|work| !work.device.backfills.is_empty());
    Some(SocketStatus {
        shard: cx.index,
        dialect: DialectLabel::of(session.dialect),
        state: state_of(session),
        services: session.dialect.services(),
        is_tls: connection.tls.is_some(),
        may_sleep: session.timer_state.may_sleep(),
        quiet_for: cx.now.tick.start().saturating_sub(connection.since.start()),
        unsent_bytes: work.map_or(0, |work| work.transport.unsent_bytes()),
        sent_through: if is_backfilling { MessageId(0) } else { session.feed.sent() },
    })
}

fn state_of(session: &Session) -> DeviceState {
    if session.timer_state.owes_pong() {
        DeviceState::Silent
    } else if session.feed.is_live() || session.dialect.services() == Services::NONE {
        DeviceState::Live
    } else {
        DeviceState::Behind
    }
}
