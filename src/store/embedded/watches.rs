//! Keeps what each monitor watches, and adds each event to the streams of those that want it.
//!
//! An event goes into the batch of the change that caused it, so a crash keeps both or neither.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use super::Fault;
use super::ledger::Ledger;
use super::records::{Extent, Key, label_in};
use super::rounds::LastCalls;
use crate::model::{Detail, DeviceId, Event, Item, Kind, Kinds, Position, Recorded, Stream, Tick};
use crate::store::{Answer, Attendant, Namespace, Notice, Refusal, Reply, Rest, Watch};

const WARN_EVERY: Duration = Duration::from_secs(60);

/// Events take more than their size while they are in memory, and some space after they have gone, until a
/// compaction. This much of each one's size, up to a limit in all, is kept out of the quota for that.
const SLACK_FACTOR: u64 = 4;
const SLACK_BYTES_MAX: u64 = 64 << 20;

#[derive(Default)]
pub struct Watches {
    /// What any watch is recording now.
    kinds: Kinds,
    by_monitor: BTreeMap<u32, Watching>,
    /// In all monitors' streams.
    held_bytes: u64,
    slack_bytes: u64,
    pub last_calls: LastCalls,
}

struct Watching {
    watch: Watch,
    is_attended: bool,
    /// Its reader has not been told of an event since it last read. So a burst rings the bell once.
    is_awaited: bool,
    warn_at: Tick,
}

impl Watching {
    fn new((watch, is_attended): (Watch, bool)) -> Self {
        Self { watch, is_attended, is_awaited: true, warn_at: Tick(0) }
    }

    fn is_recording(&self) -> bool {
        self.watch.records_unattended || self.is_attended
    }
}

impl Watches {
    pub fn wants(&self, kind: Kind) -> bool {
        self.kinds.includes(kind)
    }

    pub fn has(&self, monitor: u32) -> bool {
        self.by_monitor.contains_key(&monitor)
    }

    pub fn attendant(&self, stream: Stream) -> Attendant {
        let is_attended =
            |monitor| self.by_monitor.get(&monitor).is_some_and(|watching| watching.is_attended);
        if matches!(stream, Stream::Monitor(monitor) if is_attended(monitor)) {
            Attendant::Here
        } else {
            Attendant::Nobody
        }
    }

    pub fn on_read(&mut self, monitor: u32) {
        self.by_monitor.entry(monitor).and_modify(|watching| watching.is_awaited = true);
    }
}

impl Ledger {
    /// Costs a load and a branch unless some monitor records events of this kind.
    #[inline]
    pub fn note(
        &mut self,
        device: DeviceId,
        kind: Kind,
        detail: impl FnOnce() -> Detail,
    ) -> Result<(), Fault> {
        if self.watches.wants(kind) { self.record(Event { device, kind, detail: detail() }) } else { Ok(()) }
    }

    /// Takes what only a shard can know.
    pub fn take_note(&mut self, Event { device, kind, detail }: Event) -> Result<Reply, Fault> {
        // However its socket came to close, a device that will be woken is not away.
        let sleeps =
            kind == Kind::Away && self.load(device)?.is_some_and(|record| record.rest != Rest::Awake);
        if !sleeps {
            self.note(device, kind, || detail)?;
        }
        Ok(Ok(Answer::Done))
    }

    #[inline(never)]
    fn record(&mut self, event: Event) -> Result<(), Fault> {
        let subtopic = OnceCell::new();
        let wanting = self.watches.by_monitor.iter().filter(|(_, watching)| {
            watching.is_recording() && watching.watch.filter.admits(&event, &subtopic)
        });
        let monitors: Vec<u32> = wanting.map(|(monitor, _)| *monitor).collect();
        if monitors.is_empty() {
            return Ok(());
        }
        let payload =
            postcard::to_allocvec(&Recorded { at: self.now.calendar, event }).map_err(|_| Fault::Damaged)?;
        let item =
            Item { expires_at: self.now.time + *self.settings.monitor.backlog_age, payload: payload.into() };
        monitors.into_iter().try_for_each(|monitor| self.add_event(monitor, &item))
    }

    fn add_event(&mut self, monitor: u32, item: &Item) -> Result<(), Fault> {
        let mut extent = self.extent(Stream::Monitor(monitor))?;
        if !self.space.has_disk_to_spare() {
            self.count_dropped(&mut extent, 1, "free disk space is under twice limits.disk_reserve");
            return self.save_extent(&extent);
        }
        self.push_item(&mut extent, item)?;
        self.counters.monitors.recorded.add(1);
        if extent.bytes > self.settings.monitor.backlog_size.bytes() as u64 {
            self.shed(&mut extent)?;
        }
        let watching = self.watches.by_monitor.get_mut(&monitor);
        if watching.is_some_and(|watching| std::mem::take(&mut watching.is_awaited)) {
            self.sink.send(Notice::Appended(extent.stream));
        }
        self.save_extent(&extent)
    }

    /// For events that their consumer has not acknowledged, and now never will.
    pub fn count_dropped(&mut self, extent: &mut Extent, count: usize, cause: &str) {
        let (Stream::Monitor(monitor), 1..) = (extent.stream, count) else { return };
        extent.dropped += count as u64;
        self.counters.monitors.dropped.add(count);
        let watching = self.watches.by_monitor.get_mut(&monitor);
        if let Some(watching) = watching.filter(|watching| watching.warn_at <= self.now.tick) {
            watching.warn_at = self.now.tick + WARN_EVERY;
            tracing::warn!("monitor {monitor} has dropped {} events so far: {cause}", extent.dropped);
        }
    }

    /// Keeps monitors' events out of the quota, so that no sender is refused on their account.
    pub fn weigh_events(&mut self, stream: Stream, added_bytes: u64, removed_bytes: u64) {
        let (Stream::Monitor(_), Watches { held_bytes, slack_bytes, .. }) = (stream, &mut self.watches)
        else {
            return;
        };
        *held_bytes = (*held_bytes + added_bytes).saturating_sub(removed_bytes);
        *slack_bytes = (*slack_bytes + SLACK_FACTOR * added_bytes).min(SLACK_BYTES_MAX);
        self.space.exempt(*held_bytes + *slack_bytes);
        self.counters.monitors.backlog_bytes.set(*held_bytes as usize);
    }

    pub fn recover_watches(&mut self) -> Result<(), Fault> {
        for record in self.tables.scan(Key::WATCHES, Key::WATCHES.all()) {
            let (key, stored) = record?;
            self.watches
                .by_monitor
                .insert(label_in(&key).ok_or(Fault::Damaged)? as u32, Watching::new(stored));
        }
        for extent in self.extents()? {
            self.weigh_events(extent.stream, extent.bytes, 0);
        }
        self.announce_kinds();
        Ok(())
    }

    pub fn set_watch(&mut self, monitor: u32, watch: Option<(Watch, Bytes)>) -> Result<Reply, Fault> {
        let (watch, record) = watch.unzip();
        if let Err(full) = self.shelve(Namespace::Monitors, monitor.into(), record)? {
            return Ok(Err(full));
        }
        self.keep_watch(monitor, watch.map(|watch| (watch, false)))
    }

    pub fn attend(&mut self, monitor: u32, is_attended: bool) -> Result<Reply, Fault> {
        match self.watches.by_monitor.get(&monitor) {
            Some(watching) => self.keep_watch(monitor, Some((watching.watch.clone(), is_attended))),
            None => Ok(Err(Refusal::Unknown)),
        }
    }

    /// Whether it is attended is stored too, so that a consumer outlasts a reopening of the store.
    fn keep_watch(&mut self, monitor: u32, stored: Option<(Watch, bool)>) -> Result<Reply, Fault> {
        let key = Key::WATCHES.label(monitor.into());
        let keeps_backlog = stored.as_ref().is_some_and(|(watch, _)| watch.records_unattended);
        let old = self.watches.by_monitor.remove(&monitor);
        if let Some(stored) = stored {
            self.tables.put(key, &stored)?;
            let warn_at = old.map_or(Tick(0), |old| old.warn_at);
            self.watches.by_monitor.insert(monitor, Watching { warn_at, ..Watching::new(stored) });
        } else {
            self.tables.remove(key);
        }
        self.announce_kinds();
        if keeps_backlog { Ok(Ok(Answer::Done)) } else { self.trim(Stream::Monitor(monitor), Position::MAX) }
    }

    fn announce_kinds(&mut self) {
        let recording = self.watches.by_monitor.values().filter(|watching| watching.is_recording());
        self.watches.kinds = Kinds::union(recording.map(|watching| watching.watch.filter.kinds()));
        self.sink.send(Notice::Watched(self.watches.kinds));
    }
}
