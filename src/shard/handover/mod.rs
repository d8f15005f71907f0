//! The commands by which the server has its shards hand their connections to a new process, or take them from an old
//! one. `event_loop/handover/` carries them out.
//!
//! ```text
//! old:  Copy ── Pause ── Copy ─┬─ Depart
//!                              └─ Resume, if the new process fails
//! new:  Pause ── Adopt … ── Resume
//! ```

pub mod record;

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use crossbeam::channel::Sender;
use rustls::ServerConfig;

use self::record::{Batch, PhaseRecord, Record};
use crate::io::HandoverRing;
use crate::model::{FleetId, Layout};

pub enum HandoverCommand {
    /// Copy every socket to this ring. With `None`, copy to the last ring those that it lacks.
    Copy(Option<Arc<HandoverRing>>),
    Pause,
    /// Send the shard's progress at the end of this pass.
    Report(Sender<Progress>),
    /// Turn every connection into a record, send those, and give the sockets up.
    Depart(SaveTarget),
    Adopt(IncomingBatch),
    /// End the pause. If connections have been adopted, it comes with the fleets that have lost a CA certificate.
    Resume(Option<Vec<FleetId>>),
}

/// What a shard has yet to finish.
#[derive(Default)]
pub struct Progress {
    pub is_copying: bool,
    pub copy_failure: Option<io::Error>,
    /// Whether it has accepts, migrations or requests to the store in flight.
    pub is_busy: bool,
    pub has_sign_ins: bool,
    pub has_handshakes: bool,
    /// Whether some adopted connections are not yet watched for input.
    pub is_resuming: bool,
}

/// Takes batches to the new process, and may block.
pub trait BatchSink: Send + Sync {
    fn send(&self, batch: Batch, descriptors: &[BorrowedFd]) -> io::Result<()>;
}

/// Where an old shard sends its connections.
pub struct SaveTarget {
    pub(super) sink: Arc<dyn BatchSink>,
    /// Gets the number of connections that could not be saved.
    pub(super) done: Sender<io::Result<usize>>,
}

impl SaveTarget {
    pub fn new(sink: Arc<dyn BatchSink>, done: Sender<io::Result<usize>>) -> Self {
        Self { sink, done }
    }
}

/// What all the new process's shards share while they adopt connections.
#[derive(Default)]
pub struct Adoption {
    /// One ring for each of the old shards, or none if they used ordinary descriptors.
    pub rings: Vec<Arc<HandoverRing>>,
    /// The settings for `tls.listen`.
    pub tls: Option<Arc<ServerConfig>>,
    /// How many connections could not be adopted.
    pub dropped: AtomicUsize,
}

/// The part of a [`Batch`] that is for one new shard.
pub struct IncomingBatch {
    pub(super) adoption: Arc<Adoption>,
    pub(super) old_shard: usize,
    pub(super) broadcasts: Vec<(String, Option<String>)>,
    pub(super) records: Vec<Record>,
    /// The sockets of those records that have no slot in a handover ring.
    pub(super) descriptors: Vec<OwnedFd>,
}

impl Batch {
    /// Divides the batch among the new shards. Devices go to their home shards, and other connections stay together.
    pub fn split(
        self,
        descriptors: Vec<OwnedFd>,
        layout: Layout,
        adoption: &Arc<Adoption>,
    ) -> Vec<(usize, IncomingBatch)> {
        let old_shard = usize::from(self.shard);
        let mut descriptors = descriptors.into_iter();
        let mut parts = Vec::new();
        for record in self.connections {
            let shard = match &record.phase {
                PhaseRecord::Device(device) => layout.home(device.id),
                _ => old_shard % layout.shards(),
            };
            let index = parts.iter().position(|(other, _)| *other == shard).unwrap_or(parts.len());
            if index == parts.len() {
                let part = IncomingBatch {
                    adoption: adoption.clone(),
                    old_shard,
                    broadcasts: self.broadcasts.clone(),
                    records: Vec::new(),
                    descriptors: Vec::new(),
                };
                parts.push((shard, part));
            }
            let (_, part) = &mut parts[index];
            if record.ring_slot.is_none()
                && let Some(descriptor) = descriptors.next()
            {
                part.descriptors.push(descriptor);
            }
            part.records.push(record);
        }
        parts
    }
}
