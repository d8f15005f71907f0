//! Gathers writes into the journal's next frame, and holds answers until their frame is durable.
//!
//! A frame that somebody waits on is handed over as soon as the writer is free and the thread has caught up with its
//! input. So its size follows the load, and no answer waits on a timer.

use std::collections::VecDeque;
use std::time::Duration;

use super::frame_limit::{self, FrameLimit};
use super::messages::ReplyTo;
use crate::mailbox::Key;
use crate::model::{Now, Tick, Timestamp};
use crate::store::embedded::journal::{Batch, Frame};
use crate::store::{Answer, Class};

/// Past this many, or the [`FrameLimit`], new mail waits for the writer.
const ANSWERS_MAX: usize = 16_384;

/// Devices may add this much to a frame that takes no more mail.
const DEVICE_BYTES: usize = 2 << 20;

/// A frame that nobody waits on, such as one of acks, is not synced. If the host then crashes, a message is sent
/// again or a step of a fan-out is redone. Only so many are written in a tick, beyond those that reach this size.
const UNSYNCED_FRAMES_PER_TICK: u32 = 8;
const UNSYNCED_FRAME_BYTES: usize = 128 << 10;

/// A thread that is behind with its input goes on filling a frame, up to either of these.
const GATHERED_ANSWERS_MAX: usize = 96;
const GATHER_AT_MOST: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct GroupCommit {
    open: Frame,
    spare: Frame,
    /// The last frame that has been handed over.
    submitted: u64,
    submitted_bytes: u64,
    /// When the frame that is being written was handed over.
    writing_since: Option<Tick>,
    limit: FrameLimit,
    synced: u64,
    wanted_synced: u64,
    /// Since when a sync has been put off for more input.
    gathering_since: Option<Timestamp>,
    /// How many unsynced frames have been handed over in a tick.
    unsynced: (Tick, u32),
    answers: VecDeque<(u64, ReplyTo, Answer)>,
}

impl GroupCommit {
    /// Gives the number of the frame that the write is in.
    pub fn log(&mut self, key: &Key, value: Option<&[u8]>) -> u64 {
        self.open.push(key, value);
        self.submitted + 1
    }

    /// The frame that the last write is in.
    pub fn last(&self) -> u64 {
        self.submitted + u64::from(!self.open.is_empty())
    }

    /// The last frame and the size of all frames so far, unless that frame may still grow.
    pub fn boundary(&self) -> Option<(u64, u64)> {
        self.open.is_empty().then_some((self.submitted, self.submitted_bytes))
    }

    pub fn bytes(&self) -> u64 {
        self.submitted_bytes + self.open.size() as u64
    }

    pub fn synced(&self) -> u64 {
        self.synced
    }

    pub fn has_room(&self, class: Class) -> bool {
        let (size, size_max) = (self.open.size(), self.limit.bytes());
        match class {
            Class::Device => {
                size < frame_limit::BYTES_MAX + DEVICE_BYTES && self.answers.len() < 2 * ANSWERS_MAX
            }
            Class::Sender => size < size_max && self.answers.len() < ANSWERS_MAX,
            // Fan-out and sweeping add to a frame only so far that they barely delay a sender's answer.
            Class::Background => size < UNSYNCED_FRAME_BYTES.min(size_max / 2),
        }
    }

    /// Has all that was written so far synced, and gives the frame that will cover it.
    pub fn request_sync(&mut self) -> u64 {
        self.wanted_synced = self.last();
        self.wanted_synced
    }

    pub fn answer_once_synced(&mut self, reply_to: ReplyTo, answer: Answer) {
        let frame = self.request_sync();
        self.answers.push_back((frame, reply_to, answer));
    }

    pub fn poll_answer(&mut self) -> Option<(ReplyTo, Answer)> {
        let (_, reply_to, answer) = self.answers.pop_front_if(|(frame, ..)| *frame <= self.synced)?;
        Some((reply_to, answer))
    }

    /// The thread `is_busy` if more input is likely to be waiting.
    pub fn poll_batch(
        &mut self,
        Now { tick: now, time, .. }: Now,
        is_busy: bool,
        checkpointed: u64,
    ) -> Option<Batch> {
        let syncs = self.wanted_synced > self.synced;
        let unsynced = if self.unsynced.0 == now { self.unsynced.1 } else { 0 };
        let is_due = !self.open.is_empty()
            && (unsynced < UNSYNCED_FRAMES_PER_TICK || !self.has_room(Class::Background));
        let since = self.gathering_since.take().unwrap_or(time);
        if self.writing_since.is_some() || !(syncs || is_due) {
            return None;
        }
        if is_busy
            && self.answers.len() < GATHERED_ANSWERS_MAX
            && self.has_room(Class::Background)
            && time.since(since) < GATHER_AT_MOST
        {
            self.gathering_since = Some(since);
            return None;
        }
        (self.submitted, self.submitted_bytes) = (self.last(), self.bytes());
        (self.writing_since, self.unsynced) = (Some(now), (now, unsynced + u32::from(!syncs)));
        let frame = std::mem::replace(&mut self.open, std::mem::take(&mut self.spare));
        Some(Batch { frame, number: self.submitted, syncs, checkpointed })
    }

    /// Whether it needs another poll before the thread sleeps.
    pub fn is_gathering(&self) -> bool {
        self.gathering_since.is_some()
    }

    pub fn is_answered(&self) -> bool {
        self.answers.is_empty()
    }

    pub fn next_due(&self) -> Option<Tick> {
        (self.writing_since.is_none() && !self.open.is_empty()).then(|| self.unsynced.0.next())
    }

    pub fn on_written(&mut self, synced: u64, mut frame: Frame, now: Tick) {
        let since = self.writing_since.take().unwrap_or(now);
        self.limit.on_written(frame.size(), now.start().saturating_sub(since.start()));
        frame.clear();
        (self.synced, self.spare) = (synced, frame);
    }

    pub fn shrink(&mut self) {
        if self.open.is_empty() {
            (self.open, self.spare) = Default::default();
        }
        self.answers.shrink_to_fit();
    }

    pub fn unanswered(&self) -> impl Iterator<Item = ReplyTo> {
        self.answers.iter().map(|(_, reply_to, _)| *reply_to)
    }
}
