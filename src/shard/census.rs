//! What operators learn of a shard's devices: how many there are of each kind, and how one of them is doing.

use std::time::Duration;

use super::Shard;
use super::connection::{Connection, Phase};
use super::deadlines::TimerState;
use crate::io::Driver;
use crate::metrics::{Counters, DeviceState};
use crate::model::{DeviceId, MessageId, Services};
use crate::protocols::DialectLabel;

/// A slot has no room for what it is counted as. So a connection leaves the count when it is marked, and
/// joins it again once it is settled: nothing changes it at any other time.
#[derive(Default)]
pub struct Census([[usize; DeviceState::LABELLED.len()]; DialectLabel::COUNT]);

impl Census {
    pub fn join(&mut self, connection: &Connection) {
        if let Some(count) = self.count_of(connection) {
            *count += 1;
        }
    }

    pub fn leave(&mut self, connection: &Connection) {
        if let Some(count) = self.count_of(connection) {
            *count = count.saturating_sub(1);
        }
    }

    fn count_of(&mut self, connection: &Connection) -> Option<&mut usize> {
        let (dialect, state) = connection.kind()?;
        Some(&mut self.0[dialect.index()][state as usize])
    }

    pub fn publish(&self, counters: &Counters) {
        for (counter, count) in counters.census.as_flattened().iter().zip(self.0.as_flattened()) {
            counter.set(*count);
        }
    }
}

/// A device's socket, as its home shard sees it.
pub struct SocketStatus {
    pub shard: usize,
    pub dialect: DialectLabel,
    pub state: DeviceState,
    /// Those whose mail it is sent.
    pub services: Services,
    pub is_tls: bool,
    pub may_sleep: bool,
    pub quiet_for: Duration,
    pub unsent_bytes: usize,
    /// All the mail that it wants has been written to the socket, up to here.
    pub sent_through: MessageId,
}

/// Takes the answer, on the shard's thread, and so must not wait.
pub type StatusCallback = Box<dyn FnOnce(Option<SocketStatus>) + Send>;

impl<D: Driver> Shard<D> {
    pub(super) fn socket_status(&self, device: DeviceId) -> Option<SocketStatus> {
        let connection = self.connections.get(self.slot_of(device)?)?;
        let (Phase::Device(session), work) = (&connection.phase, connection.work.as_ref()) else {
            return None;
        };
        let (dialect, state) = connection.kind()?;
        let is_recalling = work.is_some_and(|work| !work.recalls.is_empty());
        Some(SocketStatus {
            shard: self.cx.index,
            dialect,
            state,
            services: session.dialect.services(),
            is_tls: connection.tls.is_some(),
            may_sleep: session.timer_state.has(TimerState::MAY_SLEEP),
            quiet_for: self.cx.now.tick.start().saturating_sub(connection.since.start()),
            unsent_bytes: work.map_or(0, |work| work.unsent_bytes()),
            sent_through: if is_recalling { MessageId(0) } else { session.feed.sent() },
        })
    }
}

impl Connection {
    fn kind(&self) -> Option<(DialectLabel, DeviceState)> {
        let Phase::Device(session) = &self.phase else { return None };
        let state = if session.timer_state.has(TimerState::PINGED) {
            DeviceState::Silent
        } else if session.feed.is_live() || session.dialect.services() == Services::NONE {
            DeviceState::Live
        } else {
            DeviceState::Behind
        };
        Some((DialectLabel::of(session.dialect), state))
    }
}
