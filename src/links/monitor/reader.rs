//! Reads a monitor's stream, no faster than its blocks are taken.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Monitors;
use super::entry::Entry;
use super::register::ASK_AGAIN_AFTER;
use crate::model::{Position, Stream};
use crate::protocols::monitor::{Batcher, Block};
use crate::store::{Answer, Refusal, Request};

const EVENTS_PER_READ: usize = 1024;

/// Each read costs a sync, so a monitor whose events may wait lets a burst gather for this long.
const GATHER_FOR: Duration = Duration::from_millis(10);

pub struct Reader {
    monitors: Arc<Monitors>,
    stream: Stream,
    bell: Arc<Notify>,
    batcher: Batcher,
    gathers: bool,
    next: Position,
    has_more: bool,
}

impl Reader {
    /// If it `replays`, what the stream holds by now is marked as such.
    pub async fn open(monitors: &Arc<Monitors>, entry: &Entry, replays: bool) -> Result<Self, Refusal> {
        let (stream, definition) = (entry.stream(), entry.definition());
        let live_from = if replays { monitors.measure(stream).await?.end } else { 0 };
        Ok(Self {
            monitors: monitors.clone(),
            stream,
            bell: monitors.asker.bell(stream),
            batcher: Batcher::new(&definition, live_from),
            gathers: definition.batch_seconds > 0 && definition.batch_size > 1,
            next: 0,
            has_more: true,
        })
    }

    pub async fn next_block(&mut self) -> Block {
        let clock = self.monitors.clock.clone();
        // However much is ready, the thread's other tasks get a turn between blocks.
        tokio::task::yield_now().await;
        loop {
            if let Some(block) = self.batcher.poll_block(clock.now()) {
                return block;
            } else if self.has_more {
                self.read().await;
            } else {
                let patience = self.batcher.due().map_or(Duration::MAX, |due| clock.until(due));
                self.has_more = timeout(patience, self.bell.notified()).await.is_ok();
                if self.has_more && self.gathers {
                    sleep(GATHER_FOR).await;
                }
            }
        }
    }

    async fn read(&mut self) {
        let request = Request::Read { stream: self.stream, from: self.next, most: EVENTS_PER_READ };
        let Ok(Answer::Run(run)) = self.monitors.asker.ask(request).await else {
            return sleep(ASK_AGAIN_AFTER).await;
        };
        // An empty run is not synced, so a store that fails could yet go back on where it ends.
        if !run.items.is_empty() {
            self.next = run.next;
        }
        self.has_more = run.more;
        self.batcher.take(run);
    }
}
