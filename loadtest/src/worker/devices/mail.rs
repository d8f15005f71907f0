//! Sends messages, handles their answers and deliveries, and acknowledges them. Each step is recorded in the audit.

use std::time::Duration;

use super::{Ack, Devices, Stage};
use crate::clock;
use crate::control::Subset;
use crate::tally::{Count, LatencyKind, Refusals};
use crate::worker::senders::{Outcome, PendingRequest, Senders};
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
        let request = senders.queue(index, PendingRequest::Push { index, sequence, due });
        self.codec.push(self.push_path(index), Stamp { device: self.number(index), sequence, due }, request);
    }

    /// Pushes many messages to the first device, which ignores datagrams until [`Self::end_burst`]. If it woke at the
    /// first one, it would get the rest while connected, and they could cause no second datagram.
    pub fn burst(&mut self, messages: u16, due: Duration, senders: &mut Senders) {
        self.ignores_wakeups = Some(0);
        for _ in 0..messages {
            self.push(0, due, senders);
        }
    }

    pub fn end_burst(&mut self) {
        if let Some(index) = self.ignores_wakeups.take() {
            self.disconnect(index, Stage::Queued);
        }
    }

    /// Records a broadcast as accepted before it is sent, since its copies can arrive before this worker could be told.
    pub fn expect_broadcast(&mut self, excluded: &Subset) {
        for index in 0..self.plan.devices {
            if excluded.contains(self.number(index)) {
                self.audit.recall(index);
                continue;
            }
            let sequence = self.audit.send(index, &mut self.tally.counts);
            self.audit.accept(index, sequence, &mut self.tally.counts);
        }
    }

    pub fn broadcast(&self, due: Duration, senders: &mut Senders) {
        let request = senders.queue(0, PendingRequest::Broadcast { due });
        self.codec.push(self.push_path(0), Stamp { device: Stamp::EVERYONE, sequence: 0, due }, request);
    }

    /// Handles the answer to a sender's request, or its failure.
    pub fn finish_request(&mut self, pending: PendingRequest, outcome: Outcome) {
        let (due, message) = match pending {
            PendingRequest::Token { index } => return self.receive_token(index, outcome),
            PendingRequest::Push { index, sequence, due } => (due, Some((index, sequence))),
            PendingRequest::Broadcast { due } => (due, None),
        };
        let (count, last_error) = match outcome {
            Ok(response) if response.is_success() => {
                if let Some((index, sequence)) = message {
                    self.audit.accept(index, sequence, &mut self.tally.counts);
                }
                return self
                    .tally
                    .latencies
                    .record(LatencyKind::Acceptance, clock::now().saturating_sub(due));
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
        self.tally.last_error = Some(last_error);
    }

    pub(super) fn receive_mail(&mut self, index: u32, stamp: Option<Stamp>, receipt: Option<&str>) {
        let now = clock::now();
        if let Some(stamp) = self.audit.deliver(index, stamp, &mut self.tally.counts) {
            let kind =
                if self.is_sleeper(index) { LatencyKind::DeliveryToSleeper } else { LatencyKind::Delivery };
            self.tally.latencies.record(kind, now.saturating_sub(stamp.due));
        }
        if let Some(receipt) = receipt {
            self.acks.push_back(Ack { due: now + self.plan.ack_delay, index, receipt: receipt.into() });
        }
    }

    /// Sends the acks that are due, and returns when the next must go.
    pub(super) fn acknowledge(&mut self, now: Duration) -> Option<Duration> {
        while let Some(Ack { index, receipt, .. }) = self.acks.pop_front_if(|ack| ack.due <= now) {
            // A device that has lost its socket gets the message again, and acknowledges that.
            if self.all[index as usize].stage == Stage::Ready {
                let ack = self.codec.ack(self.number(index), &receipt);
                if let Err(error) = self.send_text(index, &ack) {
                    self.fail(index, &error);
                }
            }
        }
        self.acks.front().map(|ack| ack.due + ACK_SLACK)
    }

    pub(super) fn push_path(&self, index: u32) -> &str {
        self.push_paths.get(index).unwrap_or_default()
    }
}
