//! The interface to whatever keeps subscriptions and mail: [`Job`]s go in, [`Notice`]s come out.
//!
//! No thread that serves sockets calls a store or waits for it. Each request is one atomic change to one device,
//! address or stream, so a back end may keep its records in local files or on a server. Every back end promises
//! that:
//!
//! - requests from one queue, of one [`Class`] and about one device, address or stream, take effect in the order in
//!   which they were queued. A subscription counts as a request about its device: its address may not know of it
//!   until it has been answered;
//! - a request marked *synced* is answered with success only once its effect is on disk;
//! - new mail for a device that has signed in leads to a [`Notice::Mail`], or sooner or later to a recheck.

mod blocking;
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

pub use self::blocking::BlockingClient;
pub use self::handover::{BucketProgress, HintProgress, StoreName};
use self::health::Health;
pub use self::job::{Class, Deadline, Job, Ticket, Timeouts};
pub use self::request_timer::RequestTimer;
use crate::config::Settings;
pub use crate::mailbox::fleets::{Fleet, FleetNumber, FleetTable, FleetTableError, Fleets};
pub use crate::mailbox::metadata::Metadata;
pub use crate::mailbox::request::*;
pub use crate::mailbox::touch::{touch_interval, touch_lag};
pub use crate::mailbox::usage::Measure;
use crate::metrics::Counters;
use crate::model::{Clock, CloseReason, DeviceId, EventKinds, Mail, MessageId, Secrets, Stream};
use crate::queue::Queue;

/// An error of a type that only the back end knows. Its message is one line, with the cause and the cure.
pub type BackendError = Box<dyn std::error::Error + Send + Sync>;

pub trait Store: Send + Sync {
    /// Returns a queue for each of the store's threads. Any queue takes any request.
    fn jobs(&self) -> &[Arc<Queue<Job>>];

    /// Returns the clock of the store's [`StoreContext`].
    fn clock(&self) -> &Clock;

    /// Returns why the store is refusing requests, in one line, if it is.
    fn outage_cause(&self) -> Option<String>;

    /// Returns the part of the store that is refusing requests while the rest is served, if there is one.
    fn degraded(&self) -> Option<Degraded> {
        None
    }

    /// Finishes the jobs already queued, syncs, and releases the store's resources.
    ///
    /// It blocks until the sinks have been read. That is why there is no close on drop: a store that is dropped, as
    /// in a failed start, ends with the process.
    fn close(&self);

    fn name(&self) -> StoreName;

    /// Finishes the queued jobs, and then lets another process open the store. Later jobs wait. Whether or not this
    /// fails, [`Self::reclaim`] or [`Self::hand_over`] must follow.
    fn release(&self, within: Duration) -> Result<(), BackendError>;

    /// Resumes work after [`Self::release`]. The other process must have ended.
    fn reclaim(&self);

    /// Stops for good, leaving the store to the new process. Every notice has been sent when this returns.
    fn hand_over(&self) -> HintProgress;

    /// Starts a store that was opened with a [`StoreContext::predecessor`].
    fn take_over(&self, progress: HintProgress);

    /// Writes a consistent snapshot of the store, for [`embedded::backup::receive`].
    fn back_up(&self, out: &mut dyn Write) -> Result<(), BackendError>;
}

#[derive(Clone, Debug, PartialEq)]
pub struct Degraded {
    /// How many of the 256 buckets are refusing requests.
    pub buckets: u64,
    /// Why they are, in one line.
    pub cause: String,
}

/// What a store needs from the process around it.
pub struct StoreContext {
    pub settings: Arc<Settings>,
    pub counters: Arc<Counters>,
    pub health: Arc<Health>,
    pub fleets: Arc<FleetTable>,
    /// The store sets this clock as it opens. Every time in a request or a notice goes by it.
    pub clock: Clock,
    /// The server's secrets. A command that opens no credential has none.
    pub secrets: Option<Arc<Secrets>>,
    /// Makes a sink for one of the store's threads.
    pub sink: Box<dyn Fn() -> Box<dyn NoticeSink> + Send>,
    /// Gives the calling thread's free memory back to the system.
    pub trim_memory: fn(),
    /// In an upgrade, the store as the old process has it. If this is set, no work is done before
    /// [`Store::take_over`].
    pub predecessor: Option<StoreName>,
}

impl StoreContext {
    /// Makes a context for a store that is opened by a command or a test, with no server.
    pub fn bare(settings: Arc<Settings>, sink: Box<dyn Fn() -> Box<dyn NoticeSink> + Send>) -> Self {
        let counters = Arc::default();
        let health = Arc::default();
        let clock = Clock::start();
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
    /// New mail, sent as soon as it is added and without waiting for the disk. From a shared store this notice may
    /// be early, late or lost, so it names the `previous` mail that may still be waiting.
    Mail {
        device: DeviceId,
        mail: Mail,
        previous: MessageId,
    },
    /// The device may have mail that it was not told of, or may have signed in on another node.
    Recheck(DeviceId),
    /// A [`Self::Recheck`] for every device in these buckets.
    RecheckAll(Box<BucketSet>),
    Disconnect(DeviceId, CloseReason),
    /// The store has lost its data and has started afresh, so connected devices must register again.
    DisconnectAll,
    /// Another node may have changed a monitor, or which node has its consumer.
    MonitorsChanged,
    Wake(DeviceId, Wake),
    /// The broadcasts' versions. Sent when the store opens, and after each change.
    Versions(Arc<Versions>),
    /// The stream has more to read.
    Appended(Stream),
    /// The kinds of event that some monitor records. Sent when the store opens, and before a change is answered.
    RecordedKinds(EventKinds),
}

/// Carries notices to the threads that they concern, and never drops one. Where a queue is full it either waits,
/// or keeps a backlog.
pub trait NoticeSink: Send {
    fn send(&mut self, notice: Notice);

    /// Passes on as much of the backlog as fits, and wakes each thread that has been sent a notice since the last
    /// call.
    fn flush(&mut self);

    fn backlog(&self) -> usize {
        0
    }
}
