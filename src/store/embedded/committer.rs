//! Writes each batch atomically, syncs it if anyone waits on it, and only then tells them.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use crossbeam::sync::Unparker;

use super::disk::Disk;
use super::maintenance::TRIM_AFTER;
use super::tables::{Medium, Writes};
use super::{Fault, StoreContext};
use crate::counters::Counters;
use crate::store::{Answer, Notice, NoticeSink, Refusal, Ticket};

pub struct Batch {
    pub writes: Arc<Writes>,
    pub awaiting_sync: Vec<(Ticket, Answer)>,
}

impl Batch {
    /// The planner still holds the writes, and frees them as the thread that allocated them.
    pub fn commit(
        self,
        disk: &impl Medium,
        sink: &mut dyn NoticeSink,
        counters: &Counters,
    ) -> Result<(), Fault> {
        let began = (!self.awaiting_sync.is_empty()).then(Instant::now);
        let outcome = disk.commit(&self.writes, began.is_some());
        began.inspect(|began| counters.commit_time.observe(began.elapsed()));
        for (ticket, answer) in self.awaiting_sync {
            let reply = outcome.as_ref().map(|()| answer).map_err(|_| Refusal::Unavailable);
            sink.send(Notice::Reply(ticket, reply));
        }
        outcome
    }
}

/// Takes one batch at a time.
pub struct Committer {
    batches: Sender<Batch>,
    outcomes: Receiver<Result<(), Fault>>,
    thread: JoinHandle<()>,
    busy: bool,
}

impl Committer {
    pub fn start(disk: Disk, context: &StoreContext, planner: Unparker) -> Result<Self, Fault> {
        let ((batches, inbox), (outbox, outcomes)) = (bounded::<Batch>(1), bounded(1));
        let (mut sink, trim_memory) = ((context.sink)(), context.trim_memory);
        let counters = context.counters.clone();
        let thread = std::thread::Builder::new().name("store-commit".into()).spawn(move || {
            while let Some(batch) = next(&inbox, trim_memory) {
                let outcome = batch.commit(&disk, &mut *sink, &counters);
                _ = outbox.send(outcome);
                sink.flush();
                planner.unpark();
            }
        })?;
        Ok(Self { batches, outcomes, thread, busy: false })
    }

    pub fn is_busy(&self) -> bool {
        self.busy
    }

    pub fn submit(&mut self, batch: Batch) {
        self.busy = self.batches.send(batch).is_ok();
    }

    /// The outcome of the batch submitted, if it has just become known.
    pub fn poll(&mut self) -> Option<Result<(), Fault>> {
        self.outcomes.try_recv().ok().inspect(|_| self.busy = false)
    }

    /// Waits for the batch in hand, whose askers are answered as usual.
    pub fn stop(self) {
        drop(self.batches);
        _ = self.thread.join();
    }
}

fn next(inbox: &Receiver<Batch>, trim_memory: fn()) -> Option<Batch> {
    loop {
        match inbox.recv_timeout(TRIM_AFTER) {
            Ok(batch) => return Some(batch),
            Err(RecvTimeoutError::Timeout) => trim_memory(),
            Err(RecvTimeoutError::Disconnected) => return None,
        }
    }
}
