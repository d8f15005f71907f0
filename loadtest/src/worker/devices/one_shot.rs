//! Requests that each have a connection of their own, and a client that hangs up when its patience ends.

use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::time::Duration;

use super::{Devices, Stage};
use crate::clock;
use crate::control::Request;
use crate::tally::{Count, LatencyKind};
use crate::worker::http::Response;
use crate::worker::senders::PendingRequest;
use crate::worker::stamp::Stamp;

/// A request that would begin late by more than this fraction of its patience counts as not offered.
const LATENESS_MAX: f64 = 0.1;

#[derive(Default)]
pub struct OneShots {
    /// By the device's index.
    open: HashMap<u32, OneShot>,
    /// Sorted by deadline, since all of a load's requests have the same patience. An entry outlives its request.
    deadlines: VecDeque<(Duration, u32)>,
}

#[derive(Clone, Copy)]
struct OneShot {
    due: Duration,
    deadline: Duration,
    push: Option<PendingRequest>,
}

impl OneShots {
    pub fn has(&self, index: u32) -> bool {
        self.open.contains_key(&index)
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.deadlines.front().map(|(deadline, _)| *deadline)
    }

    /// Also drops the first deadlines if their requests have ended, so that those cause no wake-up.
    fn next_expired(&mut self, now: Duration) -> Option<(u32, OneShot)> {
        loop {
            let (deadline, index) = *self.deadlines.front()?;
            match self.open.get(&index).filter(|one_shot| one_shot.deadline == deadline) {
                Some(one_shot) => return (deadline <= now).then_some((index, *one_shot)),
                None => self.deadlines.pop_front(),
            };
        }
    }
}

impl Devices<'_> {
    pub fn one_shots_in_flight(&self) -> usize {
        self.one_shots.open.len()
    }

    /// Begins a request, unless it is too late, or its device is busy, or no socket can be had.
    pub fn offer(&mut self, index: u32, request: Request, due: Duration, patience: Duration) {
        let can_begin = clock::now() <= due + patience.mul_f64(LATENESS_MAX)
            && self.all[index as usize].stage == Stage::Away
            && self.one_shots_in_flight() < self.plan.sockets_max;
        let stage = if request == Request::Push { Stage::Posting } else { Stage::Upgrading };
        if !can_begin || self.dial(index, stage).is_err() {
            self.tally.counts[Count::NotOffered] += 1;
            return;
        }
        self.tally.counts[Count::Offered] += 1;

        let (device, mut bytes) = (self.number(index), Vec::new());
        let push = match request {
            Request::SignIn => {
                bytes = self.codec.upgrade(device, self.enrolment(index)).into();
                None
            }
            Request::Push => {
                let sequence = self.audit.send(index, &mut self.tally.counts);
                self.codec.push(self.push_path(index), Stamp { device, sequence, due }, &mut bytes);
                Some(PendingRequest::Push { index, sequence, due })
            }
        };
        let deadline = due + patience;
        self.one_shots.open.insert(index, OneShot { due, deadline, push });
        self.one_shots.deadlines.push_back((deadline, index));
        if let Some(Err(error)) =
            self.all[index as usize].connection.as_mut().map(|connection| connection.send(&bytes))
        {
            self.fail_one_shot(index, &error);
        }
    }

    pub fn expire_one_shots(&mut self, now: Duration) {
        while let Some((index, OneShot { push, .. })) = self.one_shots.next_expired(now) {
            if let Some(connection) = self.all[index as usize].connection.take() {
                connection.hang_up();
            }
            if let Some(pending) = push {
                self.finish_request(
                    pending,
                    Err(&io::Error::other("a sender gave up waiting for its answer")),
                );
            }
            self.end_one_shot(index, Count::TimedOut);
        }
    }

    pub(super) fn answer_one_shot(&mut self, index: u32, response: Response) {
        let outcome = if response.is_success() {
            Count::Served
        } else if response.is_unavailable() {
            Count::Shed
        } else {
            Count::Failed
        };
        if let Some(pending) = self.push_of(index) {
            self.finish_request(pending, Ok(response));
        }
        self.end_one_shot(index, outcome);
    }

    pub(super) fn fail_one_shot(&mut self, index: u32, error: &io::Error) {
        match self.push_of(index) {
            Some(pending) => self.finish_request(pending, Err(error)),
            None => self.tally.last_error = Some(error.to_string()),
        }
        let is_shed = error.kind() == ErrorKind::ResourceBusy;
        self.end_one_shot(index, if is_shed { Count::Shed } else { Count::Failed });
    }

    /// Closes the device's connection, and counts its request if it had one.
    pub(super) fn end_one_shot(&mut self, index: u32, outcome: Count) {
        self.disconnect(index, Stage::Away);
        let Some(OneShot { due, deadline, .. }) = self.one_shots.open.remove(&index) else { return };
        let now = clock::now();
        let outcome = if now > deadline { Count::TimedOut } else { outcome };
        if matches!(outcome, Count::Served) {
            self.tally.latencies.record(LatencyKind::Service, now.saturating_sub(due));
        }
        self.tally.counts[outcome] += 1;
    }

    fn push_of(&self, index: u32) -> Option<PendingRequest> {
        self.one_shots.open.get(&index)?.push
    }
}
