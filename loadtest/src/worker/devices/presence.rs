//! Connects and disconnects devices. Only a limited number sign in at once, and one that loses its socket reconnects.

use std::io;
use std::time::Duration;

use mio::Token;

use super::{Attempt, Device, Devices, Stage};
use crate::clock;
use crate::control::Subset;
use crate::tally::{Count, LatencyKind};
use crate::worker::connection::Connection;
use crate::worker::senders::{Outcome, PendingRequest, Senders};

const STEP_TIMEOUT: Duration = Duration::from_secs(20);

/// After a failed attempt the whole worker pauses, so that a server which is down is not hammered. There is no pause
/// if another device has signed in within `UP_FOR`, since then only one node of several is down.
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const UP_FOR: Duration = Duration::from_secs(1);

/// Connections opened or cut in one pass of the loop, so that a storm does not hold up the other devices.
const CHURN_PER_PASS: usize = 32;

impl Devices<'_> {
    pub fn stop_joining(&mut self) {
        self.may_join = false;
    }

    pub fn join(&mut self, devices: &Subset) {
        for index in 0..self.plan.devices {
            if self.all[index as usize].stage == Stage::Away && devices.contains(self.number(index)) {
                self.disconnect(index, Stage::Queued);
            }
        }
    }

    pub fn join_if_needed(&mut self) {
        for index in 0..self.plan.devices {
            let Device { stage, subscriptions, .. } = self.all[index as usize];
            let has_need =
                subscriptions < self.plan.behaviour.subscriptions || self.audit.is_owed_mail(index);
            if stage == Stage::Away && has_need {
                self.disconnect(index, Stage::Queued);
            }
        }
    }

    pub fn leave(&mut self, count: u32, returning: bool) {
        (self.leaving, self.are_returning) = ((0..count).collect(), returning);
    }

    pub fn disconnect_subset(&mut self, devices: &Subset) {
        let leaving = (0..self.plan.devices).filter(|index| devices.contains(self.number(*index)));
        (self.leaving, self.are_returning) = (leaving.collect(), false);
    }

    pub fn sleep(&mut self, devices: Subset) {
        for index in 0..self.plan.devices {
            if self.all[index as usize].stage == Stage::Ready && devices.contains(self.number(index)) {
                let request = self.codec.sleep_request(self.number(index));
                if let Err(error) = self.send_text(index, &request) {
                    self.fail(index, &error);
                }
            }
        }
        self.sleepers.push(devices);
    }

    pub fn time_wakeups(&mut self, since: Duration) {
        for device in &mut self.all {
            if device.stage == Stage::Asleep {
                device.start_waiting(since);
            }
        }
    }

    /// Handles a wake-up datagram for a device.
    pub fn wake(&mut self, index: u32) {
        self.tally.counts[Count::Datagrams] += 1;
        let Some(device) = self.all.get_mut(index as usize) else { return };
        if device.stage != Stage::Asleep || self.ignores_wakeups == Some(index) {
            return;
        }
        self.tally.counts[Count::Wakeups] += 1;
        if let Some(time) = device.stop_waiting() {
            self.tally.latencies.record(LatencyKind::Wakeup, time);
        }
        self.disconnect(index, Stage::Queued);
    }

    /// Cuts off or lets in a few devices, and returns when it can go on.
    pub(super) fn connect_and_disconnect(
        &mut self,
        now: Duration,
        senders: &mut Senders,
    ) -> Option<Duration> {
        for _ in 0..CHURN_PER_PASS {
            if let Some(index) = self.leaving.pop_front() {
                self.disconnect(index, if self.are_returning { Stage::Queued } else { Stage::Away });
            } else if self.admits_at().is_some_and(|time| time <= now) {
                self.admit(now, senders);
            }
        }
        if self.leaving.is_empty() { self.admits_at() } else { Some(now) }
    }

    /// When the next device may connect, or `None` if that waits on something other than time.
    fn admits_at(&self) -> Option<Duration> {
        let has_socket = !self.plan.behaviour.leaves
            || self.attempts.len() + (self.ready as usize) < self.plan.sockets_max;
        (self.may_join
            && !self.queue.is_empty()
            && self.attempts.len() < self.plan.connecting_max
            && has_socket)
            .then_some(self.paused_until)
    }

    fn admit(&mut self, now: Duration, senders: &mut Senders) {
        let Some(index) = self.queue.pop_front() else { return };
        if self.all[index as usize].stage != Stage::Queued {
            return;
        }
        self.attempts.insert(index, Attempt { started_at: now, last_frame_at: now });
        if self.codec.needs_token() && self.credentials.get(index).is_none() {
            self.all[index as usize].stage = Stage::FetchingToken;
            let request = self.codec.token_request(self.enrolment(index));
            senders.queue(index, PendingRequest::Token { index }).extend(request.as_bytes());
        } else if let Err(error) = self.connect(index) {
            self.fail(index, &error);
        }
    }

    pub(super) fn receive_token(&mut self, index: u32, outcome: Outcome) {
        if self.all[index as usize].stage != Stage::FetchingToken {
            return;
        }
        let connected = match outcome {
            Ok(response) if response.is_success() => {
                self.credentials.set(index, String::from_utf8_lossy(response.body).trim());
                self.connect(index)
            }
            Ok(response) => Err(io::Error::other(response.describe())),
            Err(error) => Err(io::Error::other(error.to_string())),
        };
        if let Err(error) = connected {
            self.fail(index, &error);
        }
    }

    fn connect(&mut self, index: u32) -> io::Result<()> {
        if self.plan.behaviour.polls {
            let poll = self.codec.poll(self.number(index), self.credentials.get(index).unwrap_or_default());
            return self.dial(index, Stage::Upgrading)?.send(poll.as_bytes());
        }
        let upgrade = self.codec.upgrade(self.number(index), self.enrolment(index));
        self.dial(index, Stage::Upgrading)?.send(upgrade.as_bytes())
    }

    pub(super) fn dial(&mut self, index: u32, stage: Stage) -> io::Result<&mut Connection> {
        let mut source = self.plan.sources.as_ref().map(|sources| sources.of(self.number(index)));
        // After a hang-up the device's own port may still be in TIME_WAIT.
        if self.plan.behaviour.leaves
            && let Some(source) = &mut source
        {
            source.set_port(0);
        }
        let (connection, device) =
            (self.dialer.dial(source, Token(index as usize))?, &mut self.all[index as usize]);
        device.stage = stage;
        Ok(device.connection.insert(connection))
    }

    /// Starts again the attempts that the server has stopped answering.
    pub fn expire_attempts(&mut self, now: Duration) {
        let expired = self.attempts.iter().filter(|(_, attempt)| attempt.last_frame_at + STEP_TIMEOUT < now);
        for index in expired.map(|(index, _)| *index).collect::<Vec<_>>() {
            self.fail(index, &io::Error::other("the server did not answer a device that was signing in"));
        }
    }

    pub(super) fn fail(&mut self, index: u32, error: &io::Error) {
        if self.one_shots.has(index) {
            return self.fail_one_shot(index, error);
        } else if self.all[index as usize].stage == Stage::Ready {
            self.tally.counts[Count::Dropped] += 1;
        } else {
            self.tally.counts[Count::FailedSignIns] += 1;
            if self.signed_in_at + UP_FOR < clock::now() {
                self.paused_until = clock::now() + RETRY_PAUSE;
            }
        }
        self.tally.last_error = Some(error.to_string());
        self.disconnect(index, Stage::Queued);
    }

    /// Ends whatever the device was doing, and puts it in a stage that has no socket.
    pub(super) fn disconnect(&mut self, index: u32, next: Stage) {
        let device = &mut self.all[index as usize];
        match device.stage {
            Stage::Ready => {
                self.ready -= 1;
                self.pings_in_flight -= usize::from(device.is_waiting);
            }
            Stage::Asleep => self.asleep -= 1,
            _ => _ = self.attempts.remove(&index),
        }
        *device = Device { stage: next, subscriptions: device.subscriptions, ..Device::default() };
        match next {
            Stage::Queued => self.queue.push_back(index),
            Stage::Asleep => self.asleep += 1,
            _ => {}
        }
    }
}
