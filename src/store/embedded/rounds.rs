//! Tells monitors how each round of wake-ups goes, and how it ends.

use std::collections::VecDeque;

use super::Fault;
use super::ledger::Ledger;
use super::records::Device;
use crate::model::{Detail, DeviceId, Kind, Tick};
use crate::store::{Attempts, Rest};

const ROUNDS_PER_STEP: usize = 256;

/// Rounds whose last datagram has gone, each with when it is given up. There are none unless a monitor
/// watches for that, and after a restart the sweep finds them again.
pub type LastCalls = VecDeque<(Tick, DeviceId, Attempts)>;

impl Ledger {
    pub fn note_datagram(&mut self, device: DeviceId, attempts: Attempts) -> Result<(), Fault> {
        self.await_last_call(device, attempts);
        self.note(device, Kind::WakeSent, || Detail::Attempts(attempts.count))
    }

    /// Says how a round has ended, if there was one and it got as far as a datagram.
    pub fn note_round(&mut self, device: DeviceId, rest: Rest, end: Kind) -> Result<(), Fault> {
        match rest {
            Rest::Waking(Attempts { count: count @ 1.., .. }) => {
                self.note(device, end, || Detail::Attempts(count))
            }
            _ => Ok(()),
        }
    }

    /// Gives a round up if the mail that it was for has gone.
    pub fn settle_round(&mut self, device: DeviceId, record: &mut Device) -> Result<(), Fault> {
        let before = record.rest;
        record.settle_wake();
        if record.rest == before { Ok(()) } else { self.note_round(device, before, Kind::WakeGivenUp) }
    }

    /// A device has as long to answer the last datagram as the first.
    pub fn await_last_call(&mut self, device: DeviceId, attempts: Attempts) {
        let wakeup = &self.settings.wakeup;
        if self.watches.wants(Kind::WakeGivenUp) && usize::from(attempts.count) > wakeup.retries.len() {
            let due =
                self.now.tick_at(attempts.last_at + **wakeup.retries.first().unwrap_or(&wakeup.idle_close));
            self.watches.last_calls.push_back((due, device, attempts));
            self.sweep_streams_at = self.sweep_streams_at.min(due);
        }
    }

    /// By now new mail would start a new round, so a device that is put down as merely asleep loses nothing.
    pub fn give_up_rounds(&mut self) -> Result<(), Fault> {
        for _ in 0..ROUNDS_PER_STEP {
            let due = self.watches.last_calls.pop_front_if(|(due, ..)| *due <= self.now.tick);
            let Some((_, device, attempts)) = due else { break };
            if let Some(record) = self.load(device)?.filter(|record| record.rest == Rest::Waking(attempts)) {
                self.note_round(device, record.rest, Kind::WakeGivenUp)?;
                self.save(device, &Device { rest: Rest::Asleep, ..record })?;
            }
        }
        match self.watches.last_calls.front() {
            Some((due, ..)) => self.sweep_streams_at = self.sweep_streams_at.min(*due),
            None => self.watches.last_calls.shrink_to_fit(),
        }
        Ok(())
    }
}
