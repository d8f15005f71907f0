//! The interface to whatever keeps subscriptions and mail: [`Job`]s go in, [`Notice`]s come out.
//!
//! Nobody calls a store or waits for it. Each request is one atomic change to one device, address or stream,
//! so a back end may keep its records in local files or on a server. Every back end promises that:
//!
//! - one queue's requests of one [`Class`] about one device, address or stream take effect in the order in which
//!   they were queued, and a subscription is about its device: its address may not know of it until it has been answered;
//! - a request marked *synced* is answered with success only once its effect is on disk;
//! - new mail for a device that has signed in leads to a [`Notice::Mail`], or sooner or later to a recheck.

pub mod copy;
pub mod embedded;
mod handover;
pub mod health;
mod job;
pub mod redis;
mod request_timer;
#[cfg(test)]
mod tests;

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

pub use self::handover::{BucketProgress, HintProgress, StoreName};
use self::health::Health;
pub use self::job::{Class, Deadline, Job, Ticket, Timeouts};
pub use self::request_timer::RequestTimer;
use crate::config::Settings;
use crate::counters::Counters;
pub use crate::mailbox::absence::{touch_interval, touch_lag};
pub use crate::mailbox::fleets::{Fleet, FleetNumber, FleetTable, Fleets};
pub use crate::mailbox::metadata::Metadata;
pub use crate::mailbox::request::*;
pub use crate::mailbox::usage::Measure;
use crate::model::{Clock, CloseReason, DeviceId, Kinds, Mail, MessageId, Secrets, Stream};
use crate::queue::Queue;

pub trait Store: Send + Sync {
    /// A queue for each of its threads. Any of them takes any request.
    fn jobs(&self) -> &[Arc<Queue<Job>>];

    /// The one in its [`StoreContext`].
    fn clock(&self) -> &Clock;

    /// Why it is refusing requests, in one line.
    fn trouble(&self) -> Option<String>;

    /// What it is refusing requests for, while it serves the rest.
    fn degraded(&self) -> Option<Degraded> {
        None
    }

    /// Finishes the jobs already queued, syncs, and lets go of what it holds. It waits for the sinks to be
    /// read, which is why dropping a store, as a failed start does, leaves it to end with the process.
    fn close(&self);

    fn name(&self) -> StoreName;

    /// Lets another process open the store, once the jobs that are queued are done. Later jobs wait. Whether or not it
    /// fails, [`Self::reclaim`] or [`Self::hand_over`] must follow.
    fn release(&self, within: Duration) -> Result<(), String>;

    /// Goes on after a release. The other process must have ended.
    fn reclaim(&self);

    /// Ends for good, and leaves its place to the next process. Every notice has been sent when it returns.
    fn hand_over(&self) -> HintProgress;

    /// Starts a store that was opened with a [`StoreContext::predecessor`].
    fn take_over(&self, progress: HintProgress);

    /// Writes all that it holds at this moment, for [`embedded::backup::receive`].
    fn back_up(&self, out: &mut dyn Write) -> Result<(), String>;
}

#[derive(Clone, Debug, PartialEq)]
pub struct Degraded {
    /// How many of the 256.
    pub buckets: u64,
    /// In one line.
    pub cause: String,
}

/// What a store needs from the process around it.
pub struct StoreContext {
    pub settings: Arc<Settings>,
    pub counters: Arc<Counters>,
    pub health: Arc<Health>,
    pub fleets: Arc<FleetTable>,
    /// The store sets it as it opens. Every time in a request or a notice goes by it.
    pub clock: Clock,
    /// A server's. A command that opens no credential has none.
    pub secrets: Option<Arc<Secrets>>,
    /// Makes a sink for one of the store's threads.
    pub sink: Box<dyn Fn() -> Box<dyn NoticeSink> + Send>,
    /// Gives the calling thread's free memory back to the system.
    pub trim_memory: fn(),
    /// The same store as an earlier process has it. If there is one, no work is done before [`Store::take_over`].
    pub predecessor: Option<StoreName>,
}

impl StoreContext {
    /// For a store that no server is around.
    pub fn bare(settings: Arc<Settings>, sink: Box<dyn Fn() -> Box<dyn NoticeSink> + Send>) -> Self {
        let (counters, health, clock) = (Arc::default(), Arc::default(), Clock::start());
        Self {
            settings,
            counters,
            health,
            fleets: Arc::default(),
            clock,
            secrets: None,
            sink,
            trim_memory: || {},
            predecessor: None,
        }
    }
}

pub enum Notice {
    Reply(Ticket, Reply),
    /// Sent as soon as the mail is added, without waiting for the disk. From a shared store it may be early,
    /// late or lost, and so names the `previous` mail that may still be waiting.
    Mail {
        device: DeviceId,
        mail: Mail,
        previous: MessageId,
    },
    /// The device may have mail that it was not told of, or may have signed in on another node.
    Recheck(DeviceId),
    RecheckAll(Box<BucketSet>),
    Disconnect(DeviceId, CloseReason),
    /// The store has lost its data and has started afresh, so connected devices must register again.
    DisconnectAll,
    /// Another node may have changed a monitor, or who attends it.
    MonitorsChanged,
    Wake(DeviceId, Wake),
    /// Sent when the store opens, and after each change.
    Versions(Arc<Versions>),
    /// The stream has more to read.
    Appended(Stream),
    /// The events that some monitor records. Sent when the store opens, and before a change is answered.
    Watched(Kinds),
}

/// Carries notices to the threads that they concern, and never drops one. Where a queue is full it either waits,
/// or keeps a backlog.
pub trait NoticeSink: Send {
    fn send(&mut self, notice: Notice);

    /// Passes on what it can of the backlog, and wakes whoever has been sent something since the last call.
    fn flush(&mut self);

    fn backlog(&self) -> usize {
        0
    }
}
