//! A message's way round: sent, answered, delivered and acknowledged, with the audit told at each step.

use std::time::Duration;

use super::{Ack, Devices, Stage};
use crate::clock;
use crate::orders::Subset;
use crate::tally::{Count, Refusals, Wait};
use crate::worker::senders::{Errand, Outcome, Senders};
use crate::worker::stamp::Stamp;

/// How late an ack may be, so that it can share a wake-up with other work.
const ACK_SLACK: Duration = Duration::from_millis(10);

impl Devices<'_> {
    pub fn push(&mut self, index: u32, due: Duration, senders: &mut Senders) {
        let device = &mut self.all[index as usize];
        if device.stage == Stage::Asleep && !device.is_waiting {
            device.start_waiting(due);
        }
        let sequence = self.audit.send(index, &mut self.tally.counts);
        let request = senders.queue(index, Errand::Push { index, sequence, due });
        self.script.push(self.push_path(index), Stamp { device: self.number(index), sequence, due }, request);
    }

    /// A device that woke at the first datagram would take the rest live, and prove nothing.
    pub fn burst(&mut self, messages: u16, due: Duration, senders: &mut Senders) {
        self.deaf = Some(0);
        (0..messages).for_each(|_| self.push(0, due, senders));
    }

    pub fn end_burst(&mut self) {
        if let Some(index) = self.deaf.take() {
            self.disconnect(index, Stage::Queued);
        }
    }

    /// Books the broadcast as accepted beforehand, since it can arrive before word of that does.
    pub fn expect_broadcast(&mut self, recalled: &Subset) {
        for index in 0..self.plan.devices {
            if recalled.contains(self.number(index)) {
                self.audit.recall(index);
                continue;
            }
            let sequence = self.audit.send(index, &mut self.tally.counts);
            self.audit.accept(index, sequence, &mut self.tally.counts);
        }
    }

    pub fn broadcast(&self, due: Duration, senders: &mut Senders) {
        let request = senders.queue(0, Errand::Broadcast { due });
        self.script.push(self.push_path(0), Stamp { device: Stamp::EVERYONE, sequence: 0, due }, request);
    }

    /// Takes the end of a sender's request.
    pub fn conclude(&mut self, errand: Errand, outcome: Outcome) {
        let (due, message) = match errand {
            Errand::Token { index } => return self.take_token(index, outcome),
            Errand::Push { index, sequence, due } => (due, Some((index, sequence))),
            Errand::Broadcast { due } => (due, None),
        };
        let (count, trouble) = match outcome {
            Ok(response) if response.is_success() => {
                if let Some((index, sequence)) = message {
                    self.audit.accept(index, sequence, &mut self.tally.counts);
                }
                return self.tally.latencies.record(Wait::Acceptance, clock::now().saturating_sub(due));
            }
            Ok(response) => {
                self.tally.counts[Count::Forgotten] += u64::from(matches!(response.status, 404 | 410));
                self.tally.counts[Count::Throttled] += u64::from(response.is_throttled());
                (Count::Refused, response.describe())
            }
            Err(error) => (Count::Unanswered, error.to_string()),
        };
        self.tally.counts[count] += 1;
        self.tally.refusals.merge(Refusals(Some((due, clock::now()))));
        self.tally.trouble = Some(trouble);
    }

    pub(super) fn take_mail(&mut self, index: u32, stamp: Option<Stamp>, receipt: Option<&str>) {
        let now = clock::now();
        if let Some(stamp) = self.audit.deliver(index, stamp, &mut self.tally.counts) {
            self.tally.latencies.record(Wait::Delivery, now.saturating_sub(stamp.due));
        }
        let due = now + self.plan.ack_delay;
        self.acks.extend(receipt.map(|receipt| Ack { due, index, receipt: receipt.into() }));
    }

    /// Sends the acks that are due, and returns when the next must go.
    pub(super) fn acknowledge(&mut self, now: Duration) -> Option<Duration> {
        while let Some(Ack { index, receipt, .. }) = self.acks.pop_front_if(|ack| ack.due <= now) {
            // A device that has lost its socket gets the message again, and acknowledges that.
            if self.all[index as usize].stage == Stage::Ready {
                let ack = self.script.ack(self.number(index), &receipt);
                self.say(index, &ack).unwrap_or_else(|error| self.fail(index, &error));
            }
        }
        self.acks.front().map(|ack| ack.due + ACK_SLACK)
    }

    pub(super) fn push_path(&self, index: u32) -> &str {
        self.push_paths.get(index).unwrap_or_default()
    }
}
