//! Gathers writes into the journal's next frame, and holds answers until their frame is durable.
//!
//! A frame that an answer waits for is submitted as soon as the writer is free and the thread has caught up with its
//! input. So frame size follows the load, and no answer waits for a timer.

use std::collections::VecDeque;
use std::time::Duration;

use super::frame_limit::{self, FrameLimit};
use super::messages::ReplyTo;
use crate::mailbox::Key;
use crate::model::{Now, Tick, Timestamp};
use crate::store::embedded::journal::{Batch, Frame};
use crate::store::{Answer, Class};

/// With this many answers waiting, or a frame at the [`FrameLimit`], new mail waits for the writer.
const ANSWERS_MAX: usize = 16_384;

/// Devices' requests may add this much to a frame that is too full for new mail.
const DEVICE_BYTES: usize = 2 << 20;

/// A frame that no answer waits for, such as one of acks, is not synced. If the host then crashes, a message is sent
/// again or a fan-out step is redone. At most this many such frames are written in a tick, apart from those that reach
/// [`UNSYNCED_FRAME_BYTES`].
const UNSYNCED_FRAMES_PER_TICK: u32 = 8;
const UNSYNCED_FRAME_BYTES: usize = 128 << 10;

/// A thread that is behind with its input keeps filling a frame, until it has this many answers or for
/// [`GATHER_AT_MOST`].
const GATHERED_ANSWERS_MAX: usize = 96;
const GATHER_AT_MOST: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct GroupCommit {
    open: Frame,
    spare: Frame,
    /// The last frame that has been submitted to the writer.
    submitted: u64,
    submitted_bytes: u64,
    /// When the frame that is being written was submitted.
    writing_since: Option<Tick>,
    limit: FrameLimit,
    synced: u64,
    wanted_synced: u64,
    /// When the open frame was first held back for more input.
    gathering_since: Option<Timestamp>,
    /// A tick, and how many unsynced frames have been submitted in it.
    unsynced: (Tick, u32),
    answers: VecDeque<(u64, ReplyTo, Answer)>,
}

impl GroupCommit {
    /// Adds a write to the open frame, and returns that frame's number.
    pub fn log(&mut self, key: &Key, value: Option<&[u8]>) -> u64 {
        self.open.push(key, value);
        self.submitted + 1
    }

    /// The number of the frame that holds the latest write.
    pub fn last(&self) -> u64 {
        self.submitted + u64::from(!self.open.is_empty())
    }

    /// The last frame's number and the total size of all frames, or `None` if the last frame is still open.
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
        let size = self.open.size();
        let size_max = self.limit.bytes();
        match class {
            Class::Device => {
                size < frame_limit::BYTES_MAX + DEVICE_BYTES && self.answers.len() < 2 * ANSWERS_MAX
            }
            Class::Sender => size < size_max && self.answers.len() < ANSWERS_MAX,
            // Fan-outs and sweeps add so little to a frame that they barely delay a sender's answer.
            Class::Background => size < UNSYNCED_FRAME_BYTES.min(size_max / 2),
        }
    }

    /// Requests a sync of everything written so far, and returns the frame that must be synced for that.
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

    /// Returns the next batch for the writer, if one is due. `is_busy` means that more input is probably waiting for
    /// the thread.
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
        self.submitted = self.last();
        self.submitted_bytes = self.bytes();
        self.writing_since = Some(now);
        self.unsynced = (now, unsynced + u32::from(!syncs));
        let frame = std::mem::replace(&mut self.open, std::mem::take(&mut self.spare));
        Some(Batch { frame, number: self.submitted, syncs, checkpointed })
    }

    /// Whether a frame is being held back for more input. If so, it needs another poll before the thread sleeps.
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
        self.synced = synced;
        self.spare = frame;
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
