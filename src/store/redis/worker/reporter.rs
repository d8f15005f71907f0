//! Acts on what the rules have signalled, once their changes have been committed.

use std::rc::Rc;
use std::sync::Arc;

use super::sweep::Sweeper;
use super::usage::UsageByBucket;
use crate::log::LogThrottle;
use crate::mailbox::{Operation, Signal};
use crate::metrics::Counters;
use crate::store::Notice;
use crate::store::redis::keys::Bucket;
use crate::store::redis::node::Node;
use crate::store::redis::notifier::Notifier;
use crate::store::redis::records::{fan_outs_document, stream_document};

pub struct Reporter {
    node: Arc<Node>,
    notifier: Rc<Notifier>,
    sweeper: Rc<Sweeper>,
    pub counters: Arc<Counters>,
    /// Throttles the warning about dropped events.
    drops: LogThrottle,
    usage: UsageByBucket,
}

impl Reporter {
    pub fn new(
        node: Arc<Node>,
        notifier: Rc<Notifier>,
        sweeper: Rc<Sweeper>,
        counters: Arc<Counters>,
    ) -> Self {
        let usage = UsageByBucket::new(node.fleets.clone());
        Self { node, notifier, sweeper, counters, drops: LogThrottle::default(), usage }
    }

    pub fn handle_signal(&self, bucket: Bucket, signal: Signal) {
        match signal {
            Signal::Hint(_, hint) => self.notifier.send_hint(hint),
            Signal::Wake(device, wake) => self.notifier.send(Notice::Wake(device, wake)),
            Signal::Appended(stream) => self.notifier.send(Notice::Appended(stream)),
            Signal::Count(outcome, count) => self.counters.messages(outcome).add(count),
            Signal::Usage(fleet, measure, change) => {
                self.usage.on_change(bucket, fleet, measure, change, self.node.now().time)
            }
            Signal::Census(tallies) => self.usage.on_reading(bucket, &tallies, self.node.now().time),
            Signal::OverQuota(fleet, quota) => self.node.fleets.count_refusal(fleet, quota),
            Signal::EventRecorded => self.counters.monitors.recorded.add(1),
            Signal::EventsDropped { monitor, count, cause, .. } => {
                self.counters.monitors.dropped.add(count);
                if self.drops.is_due() {
                    tracing::warn!("monitor {monitor} has dropped events: {cause}");
                }
            }
            Signal::GiveUpAt(time, device, attempts) => self
                .sweeper
                .submit_after(time.since(self.node.now().time), Operation::GiveUp { device, attempts }),
            Signal::FanOutStarted { fan_out, .. } => {
                self.sweeper.work_on(bucket, fan_outs_document(&fan_out.address))
            }
            Signal::FanOutWaiting(address) => self.sweeper.work_on(bucket, fan_outs_document(&address)),
            Signal::Unswept(stream) => self.sweeper.work_on(bucket, stream_document(stream)),
            // The commit has stored these, or else the control thread learns of them as it does on every other node.
            Signal::WakingNodeChanged { .. }
            | Signal::References(..)
            | Signal::Add(..)
            | Signal::KeepUntil(..)
            | Signal::Stored(..)
            | Signal::Versions(_)
            | Signal::Metadata(..) => {}
            // These are only for the embedded store.
            Signal::Mail(..)
            | Signal::Disconnect(..)
            | Signal::MoreExpiredRecords(..)
            | Signal::BroadcastAccepted { .. }
            | Signal::FanOutFinished(_)
            | Signal::Emptied(_)
            | Signal::EventBytes(_) => {}
        }
    }
}
