//! Reads a monitor's stream, no faster than its blocks are taken.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::context::{Context, STORE_RETRY_AFTER};
use super::entry::Entry;
use crate::model::{Position, Stream};
use crate::protocols::monitor::{Batcher, Block};
use crate::store::{Answer, Refusal, Request};

const EVENTS_PER_READ: usize = 1024;

/// Each read costs a sync, so a monitor whose events may wait lets a burst gather for this long.
const GATHER_FOR: Duration = Duration::from_millis(10);

pub struct Reader {
    context: Arc<Context>,
    stream: Stream,
    appended: Arc<Notify>,
    batcher: Batcher,
    gathers: bool,
    next: Position,
    has_more: bool,
}

impl Reader {
    /// Opens a monitor's stream. With `replays`, the events that it already holds are marked as a replay.
    pub async fn open(context: &Arc<Context>, entry: &Entry, replays: bool) -> Result<Self, Refusal> {
        let (stream, definition) = (entry.stream(), entry.definition());
        let live_from = if replays { context.measure(stream).await?.end } else { 0 };
        Ok(Self {
            context: context.clone(),
            stream,
            appended: context.store.subscribe(stream),
            batcher: Batcher::new(&definition, live_from),
            gathers: definition.batch_seconds > 0 && definition.batch_size > 1,
            next: 0,
            has_more: true,
        })
    }

    pub async fn next_block(&mut self) -> Block {
        let clock = self.context.clock.clone();
        // However much is ready, the thread's other tasks get a turn between blocks.
        tokio::task::yield_now().await;
        loop {
            if let Some(block) = self.batcher.poll_block(clock.now()) {
                return block;
            } else if self.has_more {
                self.read().await;
            } else {
                let until_due = self.batcher.due().map_or(Duration::MAX, |due| clock.until(due));
                self.has_more = timeout(until_due, self.appended.notified()).await.is_ok();
                if self.has_more && self.gathers {
                    sleep(GATHER_FOR).await;
                }
            }
        }
    }

    async fn read(&mut self) {
        let request = Request::Read { stream: self.stream, from: self.next, limit: EVENTS_PER_READ };
        let Ok(Answer::Items(run)) = self.context.store.request(request).await else {
            return sleep(STORE_RETRY_AFTER).await;
        };
        // An empty read is not synced, so its end position could still be lost if the store fails.
        if !run.items.is_empty() {
            self.next = run.next;
        }
        self.has_more = run.more;
        self.batcher.take(run);
    }
}
