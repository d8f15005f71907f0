//! The keys of the embedded store's own records. `mailbox/key.rs` has the rest.
//!
//! | Key                            | Value                                                           |
//! |--------------------------------|-----------------------------------------------------------------|
//! | `u`                            | [`Run`]                                                         |
//! | `k` thread                     | `u64`: the tables hold its journal's frames up to this one      |
//! | `i`, or `i` thread             | `MessageId`: above every id that has been given out             |
//! | `o` thread serial              | `Effect`: one that some other thread may have yet to apply      |
//! | `r` thread thread              | `u64`: the first one's last effect that the second has applied  |
//! | `q` deadline group time device | Nothing: the index of devices' deadlines                        |
//! | `}`, in each keyspace          | `u64`: the watermark's level                                    |
//! | `~`, in each keyspace          | `u64`: about how many of its bytes a compaction would free      |
//!
//! Recovery removes every record that names a thread.

use serde::{Deserialize, Serialize};

use crate::mailbox::{Deadline, Key};
use crate::model::{DeviceId, Layout, Timestamp};

pub const RUN: Key = Key::of_kind(b'u');
pub const CHECKPOINTS: Key = Key::of_kind(b'k');
pub const ID_CEILINGS: Key = Key::of_kind(b'i');
pub const OUTBOXES: Key = Key::of_kind(b'o');
pub const RECEIVED: Key = Key::of_kind(b'r');
pub const DEADLINES: Key = Key::of_kind(b'q');
pub const WATERMARK: Key = Key::of_kind(b'}');
pub const GARBAGE: Key = Key::of_kind(b'~');

/// Message ids are reserved on disk this far ahead, since mail is sent to devices before it is synced.
pub const ID_LEASE: u64 = 1 << 32;

/// A run is the period from one recovery to the next.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Run {
    /// Starts each frame of the run's journals. It is random, so a payload cannot be mistaken for a frame.
    pub id: u64,
    pub layout: Layout,
}

pub fn of_thread(prefix: Key, thread: usize) -> Key {
    prefix.with(&(thread as u16).to_be_bytes())
}

pub fn outbox(thread: usize, serial: u64) -> Key {
    of_thread(OUTBOXES, thread).with(&serial.to_be_bytes())
}

pub fn received(source: usize, thread: usize) -> Key {
    of_thread(of_thread(RECEIVED, source), thread)
}

/// One part of the index of deadlines, sorted by time. A thread reads only the groups that overlap its stripes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct DeadlineQueue {
    pub deadline: Deadline,
    pub group: u8,
}

impl DeadlineQueue {
    pub fn group_of(first_byte: u8) -> u8 {
        first_byte >> 4
    }

    pub fn of(deadline: Deadline, device: DeviceId) -> Self {
        Self { deadline, group: Self::group_of(device.0[0]) }
    }

    /// The prefix of the keys with this time.
    pub fn at(self, time: Timestamp) -> Key {
        DEADLINES.with(&[self.deadline as u8, self.group]).with(&time.0.to_be_bytes())
    }

    pub fn time_in(key: &Key) -> Timestamp {
        Timestamp(u64::from_be_bytes(key.part(3)))
    }
}
