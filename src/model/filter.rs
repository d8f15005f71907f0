//! Which events a monitor wants.

use std::cell::OnceCell;

use serde::{Deserialize, Serialize};

use super::{Event, EventKinds};

/// Matches an event if any of its topics does. The default matches nothing.
#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq, Eq)]
pub struct Filter(pub Vec<Topic>);

/// Matches events of some kinds.
#[derive(Clone, Debug, Deserialize, Serialize, PartialEq, Eq)]
pub struct Topic {
    pub kinds: EventKinds,
    /// The event's subtopic must start with this.
    pub prefix: String,
}

impl Filter {
    /// A filter that matches every event of these kinds.
    #[cfg(test)]
    pub fn of(kinds: &[super::EventKind]) -> Self {
        Self(vec![Topic {
            kinds: EventKinds::such_that(|kind| kinds.contains(&kind)),
            prefix: String::new(),
        }])
    }

    /// The kinds of event that this filter can match.
    pub fn kinds(&self) -> EventKinds {
        EventKinds::union(self.0.iter().map(|topic| topic.kinds))
    }

    /// `subtopic` caches the event's subtopic, so that several filters compute it at most once.
    pub fn matches(&self, event: &Event, subtopic: &OnceCell<String>) -> bool {
        self.0.iter().any(|Topic { kinds, prefix }| {
            kinds.includes(event.kind)
                && (prefix.is_empty() || subtopic.get_or_init(|| event.subtopic()).starts_with(prefix))
        })
    }
}
