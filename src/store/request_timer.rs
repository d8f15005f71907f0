//! Records the latency and the refusals of senders' requests, in the same way for every protocol and back end.

use std::time::Instant;

use super::{Answer, AppAction, FleetRequest, Refusal, Reply, Request};
use crate::metrics::{Counters, RefusalReason};

/// When a sender's request began. Only a request that carries a message is timed.
#[derive(Clone, Copy)]
pub struct RequestTimer(Option<Instant>);

impl RequestTimer {
    pub fn begin(request: &Request) -> Self {
        let is_message = match request {
            Request::Publish { .. } | Request::Send { .. } | Request::PublishToTopic(_) => true,
            Request::Fleet(request) => matches!(&**request, FleetRequest::ForName { task, .. }
                if matches!(task.action, AppAction::Send { is_dry_run: false, .. })),
            Request::Multicast(multicast) => !multicast.is_dry_run,
            _ => false,
        };
        Self(is_message.then(Instant::now))
    }

    pub fn end(self, reply: &Reply, counters: &Counters) {
        let is_accepted = match reply {
            Ok(Answer::Each(results)) => {
                for refusal in results.iter().filter_map(|result| result.err()) {
                    refusal.count(counters);
                }
                results.iter().any(Result::is_ok)
            }
            Ok(_) => true,
            Err(refusal) => {
                refusal.count(counters);
                false
            }
        };
        if is_accepted && let Some(began) = self.0 {
            counters.accept_time.observe(began.elapsed());
        }
    }
}

impl Refusal {
    pub fn count(self, counters: &Counters) {
        let denial = match self {
            Self::Unknown | Self::UnknownName | Self::AmbiguousName => RefusalReason::NotSubscribed,
            Self::FleetStored | Self::FleetRate => RefusalReason::FleetQuota,
            // An access denial is counted where it is reported to the device.
            Self::AccessDenied(_) => return,
            Self::SubscriptionFull => RefusalReason::SubscriptionMessages,
            Self::DeviceFull => RefusalReason::DeviceMessages,
            Self::FanOutBehind => RefusalReason::FanOutBehind,
            Self::StreamFull => RefusalReason::UpstreamMessages,
            Self::TooManySubscriptions | Self::TooManyFollowers => RefusalReason::DeviceSubscriptions,
            Self::OverQuota | Self::NearlyFull => RefusalReason::StoreSize,
            Self::DiskLow => RefusalReason::DiskReserve,
            Self::Overloaded => RefusalReason::StoreBehind,
            Self::Damaged => RefusalReason::StoreDamaged,
            Self::ReadOnly | Self::Unavailable => RefusalReason::StoreUnavailable,
            // These never refuse a sender's message.
            Self::Replaced | Self::TooManyVersions | Self::MailWaiting => return,
        };
        counters.refusals(denial).add(1);
    }
}
