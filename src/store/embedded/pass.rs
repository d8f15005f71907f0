//! One pass of the planner: how many jobs it takes, when it seals a batch, and when it does its own work.

use std::time::Duration;

use super::Fault;
use super::committer::Batch;
use super::ledger::Ledger;
use crate::model::{Now, Tick};
use crate::queue::Queue;
use crate::store::{Job, Notice, NoticeSink, Refusal, Request, Wake};

const JOBS_PER_PASS: usize = 256;

/// Past either of these, jobs stay in their queue until the committer is free.
const BATCH_BYTES_MAX: usize = 4 << 20;
const BATCH_ASKERS_MAX: usize = 16_384;

/// Fan-out and sweeping add to a batch only up to here, so that they barely delay a sender's answer.
const BACKGROUND_BYTES_MAX: usize = 128 << 10;

/// A record is kept in memory for between this long and twice as long after it was written.
const RECENT_FOR: Duration = Duration::from_millis(800);

/// When the next pass is due.
pub enum Next {
    AtOnce,
    /// When a job comes or a commit ends, or else at this tick.
    Rest(Tick),
}

impl Ledger {
    /// `submit` is there while the committer is free. A store that `is_stopping` starts no work of its own.
    pub fn pass(
        &mut self,
        now: Now,
        jobs: &Queue<Job>,
        submit: Option<impl FnOnce(Batch)>,
        is_stopping: bool,
    ) -> Result<Next, Fault> {
        self.now = now;
        self.keep_time()?;
        if now.tick >= self.age_at {
            self.tables.recent.age();
            self.age_at = now.tick + RECENT_FOR;
        }
        for _ in 0..JOBS_PER_PASS {
            let Some(job) = self.has_room().then(|| jobs.pop()).flatten() else { break };
            let refusal = refusal_of(&job);
            if let Err(fault) = self.serve(job.request, job.ticket) {
                refusal.into_iter().for_each(|notice| self.sink.send(notice));
                return Err(fault);
            }
        }
        self.sink.flush();
        if let Some(submit) = submit
            && (self.tables.pending_bytes() > 0 || !self.awaiting_sync.is_empty())
        {
            self.space.written(self.tables.pending_bytes());
            submit(Batch {
                writes: self.tables.seal(),
                awaiting_sync: std::mem::take(&mut self.awaiting_sync),
            });
        }

        let may_work = !is_stopping && self.tables.pending_bytes() < BACKGROUND_BYTES_MAX;
        let sweep_due = self.sweeper.next_due().into_iter().fold(self.sweep_streams_at, Tick::min);
        if may_work && (!self.fan_outs.is_empty() || sweep_due <= now.tick) {
            self.fan_out_step()?;
            self.sweep_step()?;
            self.sweep_streams()?;
        } else if !self.has_room() || jobs.may_sleep() {
            return Ok(Next::Rest(if may_work {
                sweep_due.min(self.keep_time_at)
            } else {
                self.keep_time_at
            }));
        }
        Ok(Next::AtOnce)
    }

    fn has_room(&self) -> bool {
        self.tables.pending_bytes() < BATCH_BYTES_MAX && self.awaiting_sync.len() < BATCH_ASKERS_MAX
    }

    /// After a fault: drops the pending batch, and refuses those who wait on it.
    pub fn abandon(mut self) {
        for (ticket, _) in self.awaiting_sync {
            self.sink.send(Notice::Reply(ticket, Err(Refusal::Unavailable)));
        }
        self.sink.flush();
    }
}

/// A pass while there is no ledger.
pub fn refuse(jobs: &Queue<Job>, sink: &mut dyn NoticeSink) {
    let jobs = std::iter::from_fn(|| jobs.pop()).take(JOBS_PER_PASS);
    jobs.filter_map(|job| refusal_of(&job)).for_each(|notice| sink.send(notice));
    sink.flush();
}

/// What to tell whoever waits on a job that cannot be done.
fn refusal_of(job: &Job) -> Option<Notice> {
    match job.request {
        // The sweep after reopening finds again every wake-up that is still owed.
        Request::ClaimWake { device, .. } => Some(Notice::Wake(device, Wake::Settled)),
        _ => job.ticket.map(|ticket| Notice::Reply(ticket, Err(Refusal::Unavailable))),
    }
}
