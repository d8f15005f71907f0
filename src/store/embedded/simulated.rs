//! The real ledger and batches on a disk in memory, with the simulation in place of their threads.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use fjall::Slice;
use parking_lot::Mutex;

use super::Fault;
use super::committer::Batch;
use super::ledger::Ledger;
use super::maintenance::Space;
use super::metadata::begin_run;
use super::pass::{Next, refuse};
use super::records::{Device, Key, Range};
use super::tables::{Change, Medium, Tables, Writes};
use crate::model::{Now, Tick, Timestamp};
use crate::queue::Queue;
pub use crate::store::timeline::Uptime;
use crate::store::{Job, Metadata, StoreContext};

/// Outlives the node.
#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<Platter>>);

#[derive(Default)]
struct Platter {
    /// As a reader sees them.
    records: BTreeMap<Slice, Slice>,
    /// For each batch since the last sync, the writes that would undo it.
    unsynced: Vec<Writes>,
    /// The read or commit that is to fail, counting from the next.
    fails_in: Option<u32>,
}

impl Platter {
    fn apply(&mut self, writes: &Writes) -> Writes {
        let swap = |(key, value): (&Slice, &Option<Slice>)| match value {
            Some(value) => (key.clone(), self.records.insert(key.clone(), value.clone())),
            None => (key.clone(), self.records.remove(key)),
        };
        writes.iter().map(swap).collect()
    }

    fn check(&mut self) -> Result<(), Fault> {
        let fails = self.fails_in == Some(0);
        self.fails_in = self.fails_in.and_then(|count| count.checked_sub(1));
        if fails { Err(std::io::Error::other("simulated").into()) } else { Ok(()) }
    }
}

impl Disk {
    pub fn fail_soon(&self) {
        self.0.lock().fails_in = Some(fastrand::u32(..8));
    }

    /// Calls off a failure that has yet to happen.
    pub fn mend(&self) {
        self.0.lock().fails_in = None;
    }

    /// What outlasts it is on the disk for good.
    pub fn lose_power(&self) {
        self.lose_unsynced_tail();
        self.0.lock().unsynced.clear();
    }

    /// Of what was not synced, a journal keeps some batches from the start, or none.
    fn lose_unsynced_tail(&self) {
        let mut platter = self.0.lock();
        let kept = if fastrand::bool() { 0 } else { fastrand::usize(..=platter.unsynced.len()) };
        for undo in platter.unsynced.split_off(kept).iter().rev() {
            platter.apply(undo);
        }
    }

    /// What the calendar reads at this time of the store's, going by the steps that it knows of.
    pub fn calendar_at(&self, time: Timestamp) -> Timestamp {
        let metadata: Metadata = postcard::from_bytes(&self.0.lock().records[Key::METADATA.bytes()]).unwrap();
        time.shifted(metadata.timeline.steps_ms())
    }

    /// How many records there are of mail and of what hangs from it.
    pub fn mail_records(&self) -> usize {
        let count = |kind: Key| self.range(kind, kind.all()).count();
        let has_mail = |record: &Change| {
            let value = record.as_ref().unwrap().1.as_ref().unwrap();
            let mailbox = postcard::from_bytes::<Device>(value).unwrap().mailbox;
            mailbox.newest.is_some() || !mailbox.is_empty()
        };
        let kinds = [Key::MAIL, Key::COLLAPSING, Key::BROADCASTS, Key::HOLDERS, Key::FAN_OUTS];
        kinds.map(count).iter().sum::<usize>()
            + self.range(Key::DEVICES, Key::DEVICES.all()).filter(has_mail).count()
    }
}

impl Medium for Disk {
    fn get(&self, key: &[u8]) -> Result<Option<Slice>, Fault> {
        let mut platter = self.0.lock();
        platter.check().map(|()| platter.records.get(key).cloned())
    }

    fn range(&self, _: Key, (mut from, until): Range) -> Box<dyn Iterator<Item = Change>> {
        let disk = self.clone();
        Box::new(std::iter::from_fn(move || {
            let platter = disk.0.lock();
            let (key, value) = platter.records.range::<Slice, _>((from.as_ref(), until.as_ref())).next()?;
            from = Bound::Excluded(key.clone());
            Some(Ok((key.clone(), Some(value.clone()))))
        }))
    }

    /// One that fails may have been written all the same.
    fn commit(&self, writes: &Writes, sync: bool) -> Result<(), Fault> {
        let mut platter = self.0.lock();
        let undo = platter.apply(writes);
        platter.unsynced.push(undo);
        platter.check()?;
        if sync {
            platter.unsynced.clear();
        }
        Ok(())
    }
}

pub struct Store {
    disk: Disk,
    context: StoreContext,
    jobs: Arc<Queue<Job>>,
    /// There is none from a fault until the store is reopened.
    ledger: Option<Ledger>,
    batch: Option<Batch>,
    outcome: Option<Result<(), Fault>>,
    /// When the planner's next pass is due, if nothing wakes it.
    due: Tick,
    pub failures: usize,
}

impl Store {
    /// A start that fails is tried again, as a supervisor would.
    pub fn start(
        disk: Disk,
        context: StoreContext,
        jobs: Arc<Queue<Job>>,
        calendar: Timestamp,
        uptime: Uptime,
    ) -> Self {
        let clock = context.clock.clone();
        let now = || clock.reading(Duration::ZERO, calendar);
        let mut store =
            Self { disk, context, jobs, ledger: None, batch: None, outcome: None, due: Tick(0), failures: 0 };
        while store.ledger.is_none() {
            let mut tables = Tables::new(store.disk.clone());
            match begin_run(&mut tables, &store.context, now(), Some(uptime)) {
                Ok(()) => store.open(tables, now()),
                Err(fault) => store.fail(&fault),
            }
        }
        store
    }

    /// A pass of the planner, if one is due or it `is_woken` by its queue.
    pub fn plan(&mut self, now: Now, is_woken: bool) {
        let Some(ledger) = &mut self.ledger else { return self.reopen(now) };
        if !is_woken && self.outcome.is_none() && self.due > now.tick {
            return;
        }
        self.jobs.awake();
        let next = self.outcome.take().transpose().and_then(|committed| {
            committed.inspect(|()| ledger.tables.committed());
            let submit = self.batch.is_none().then_some(|batch| self.batch = Some(batch));
            ledger.pass(now, &self.jobs, submit, false)
        });
        match next {
            Ok(Next::AtOnce) => self.due = now.tick,
            Ok(Next::Rest(due)) => self.due = due,
            Err(fault) => self.fail(&fault),
        }
    }

    /// The committer's turn.
    pub fn commit(&mut self) {
        if let Some(batch) = self.batch.take() {
            self.outcome =
                Some(batch.commit(&self.disk, &mut *(self.context.sink)(), &self.context.counters));
        }
    }

    /// After a failed sync the kernel may drop what it could not write.
    fn fail(&mut self, fault: &Fault) {
        assert!(matches!(fault, Fault::Disk(_)), "the store failed: {fault}");
        self.commit();
        self.ledger.take().into_iter().for_each(Ledger::abandon);
        self.disk.lose_unsynced_tail();
        (self.outcome, self.due) = (None, Tick(0));
        self.failures += 1;
    }

    fn reopen(&mut self, now: Now) {
        if fastrand::u32(..200) > 0 {
            return refuse(&self.jobs, &mut *(self.context.sink)());
        }
        self.open(Tables::new(self.disk.clone()), now);
    }

    fn open(&mut self, tables: Tables, now: Now) {
        let opened = Ledger::open(tables, Space::with_quota(1 << 40).into(), &self.context, now)
            .and_then(|mut ledger| self.disk.commit(&ledger.tables.seal(), true).map(|()| ledger));
        match opened {
            Ok(ledger) => self.ledger = Some(ledger),
            Err(fault) => self.fail(&fault),
        }
    }
}
