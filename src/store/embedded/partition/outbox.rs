//! Carries effects to the other partitions, each exactly once.
//!
//! An effect is journalled with its cause, and is sent only once that frame is durable. The receiver journals the
//! effect's serial with the changes that it makes, and replies once those are durable. Only then is the effect removed.
//! After a crash, recovery applies the effects that are beyond the receiver's serial.

use std::collections::VecDeque;
use std::sync::Arc;

use super::messages::{Event, ReplyTo};
use super::peers::Peers;
use crate::mailbox::Effect;
use crate::model::Layout;
use crate::store::Answer;

const EFFECTS_PER_EVENT: usize = 256;

pub struct Entry {
    pub effect: Arc<Effect>,
    /// The journal frame that holds the effect.
    frame: u64,
    /// The other threads that must apply the effect. Filled in when it is sent.
    threads: Vec<usize>,
    /// The answer to the operation that caused the effect, if it must wait until the effect has been applied.
    pub answer: Option<(ReplyTo, Answer)>,
}

pub struct Outbox {
    thread: usize,
    layout: Layout,
    entries: VecDeque<Entry>,
    /// The serial of the first entry.
    first: u64,
    /// How many of the entries have been sent.
    sent: usize,
    /// For each thread, the last serial that it has applied.
    applied: Vec<u64>,
}

impl Outbox {
    pub fn new(thread: usize, layout: Layout) -> Self {
        Self {
            thread,
            layout,
            entries: VecDeque::new(),
            first: 1,
            sent: 0,
            applied: vec![0; layout.threads()],
        }
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn next_serial(&self) -> u64 {
        self.first + self.entries.len() as u64
    }

    pub fn push(&mut self, effect: Effect, frame: u64) {
        self.entries.push_back(Entry { effect: effect.into(), frame, threads: Vec::new(), answer: None });
    }

    /// Holds the answer to the operation that caused the latest effect, until all effects so far have been applied.
    pub fn answer_once_applied(&mut self, reply_to: ReplyTo, answer: Answer) {
        if let Some(last) = self.entries.back_mut() {
            last.answer = Some((reply_to, answer));
        }
    }

    /// Sends the effects in the frames up to `synced`.
    pub fn send(&mut self, synced: u64, peers: &mut Peers) {
        while self.entries.get(self.sent).is_some_and(|entry| entry.frame <= synced) {
            let mut by_thread = vec![Vec::new(); self.layout.threads()];
            let durable = self.entries.range_mut(self.sent..).take_while(|entry| entry.frame <= synced);
            for entry in durable.take(EFFECTS_PER_EVENT) {
                entry
                    .threads
                    .extend(entry.effect.threads(self.layout).filter(|thread| *thread != self.thread));
                for thread in &entry.threads {
                    by_thread[*thread].push(entry.effect.clone());
                }
                self.sent += 1;
            }
            let through = self.first + self.sent as u64 - 1;
            for (thread, effects) in
                by_thread.into_iter().enumerate().filter(|(_, effects)| !effects.is_empty())
            {
                peers.post(thread, Event::Effects { thread: self.thread, through, effects });
            }
        }
    }

    pub fn on_applied(&mut self, thread: usize, through: u64) {
        self.applied[thread] = through;
    }

    /// Removes the oldest effect if every thread has applied it, and returns it with its serial.
    pub fn pop_applied(&mut self) -> Option<(u64, Entry)> {
        if self.sent == 0 {
            return None;
        }
        let is_applied =
            |entry: &mut Entry| entry.threads.iter().all(|thread| self.applied[*thread] >= self.first);
        let entry = self.entries.pop_front_if(is_applied)?;
        self.first += 1;
        self.sent -= 1;
        Some((self.first - 1, entry))
    }

    pub fn shrink(&mut self) {
        self.entries.shrink_to_fit();
    }

    pub fn unanswered(&self) -> impl Iterator<Item = ReplyTo> {
        self.entries.iter().filter_map(|entry| Some(entry.answer.as_ref()?.0))
    }
}
