//! How far the removal of a mailbox's dropped and expired mail has got, while that takes several steps.

use serde::{Deserialize, Serialize};

use super::records::Entry;
use crate::model::{Address, MessageId, ServiceId, Timestamp};

/// Which mail is dropped.
#[derive(Debug, Deserialize, Serialize)]
pub enum Scope {
    All,
    Service(ServiceId),
    Address(Address),
    /// An app's copies of some topics, which are given by the start of their digests, in order.
    Topics {
        app: String,
        topics: Vec<[u8; 8]>,
    },
}

impl Scope {
    fn includes(&self, entry: &Entry) -> bool {
        match self {
            Self::All => true,
            Self::Service(service) => entry.address.service == *service,
            Self::Address(address) => entry.address == *address,
            Self::Topics { app, topics } => {
                entry.origin.envelope().is_some_and(|envelope| envelope.app == *app)
                    && topics.binary_search(&digest_start(&entry.address)).is_ok()
            }
        }
    }

    /// Only then is the number of its messages known beforehand.
    fn is_whole_subscriptions(&self) -> bool {
        !matches!(self, Self::Topics { .. })
    }
}

/// What stands for an address within one device's record.
pub fn digest_start(address: &Address) -> [u8; 8] {
    std::array::from_fn(|index| address.digest[index])
}

#[derive(Debug, Deserialize, Serialize)]
struct Dropped {
    scope: Scope,
    /// Later mail is for a later subscription.
    through: MessageId,
    /// Whether it was dropped before the pass under way began, which therefore removes all of it.
    is_in_pass: bool,
}

/// One reading of the mailbox, from its oldest message on.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
struct Pass {
    after: MessageId,
    through: MessageId,
    /// Of the mail that it has kept, and of all that has come since it began.
    earliest_expiry: Timestamp,
}

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Cleanup {
    dropped: Vec<Dropped>,
    /// How many stored messages count for no subscription any longer.
    orphans: u32,
    pass: Option<Pass>,
    /// Whether the device's record is kept only until its mail has been removed.
    pub is_forgotten: bool,
}

impl Cleanup {
    pub fn is_done(&self) -> bool {
        self.dropped.is_empty() && self.pass.is_none()
    }

    pub fn orphans(&self) -> u32 {
        self.orphans
    }

    pub fn scopes(&self) -> usize {
        self.dropped.len()
    }

    pub fn add_scope(&mut self, scope: Scope, through: MessageId, orphans: u32) {
        self.dropped.push(Dropped { scope, through, is_in_pass: false });
        self.orphans += orphans;
    }

    /// All the mail of the scope that was added last is known to have been removed.
    pub fn end_last_scope(&mut self) {
        self.dropped.pop();
    }

    fn scopes_of(&self, id: MessageId, entry: &Entry) -> impl Iterator<Item = &Scope> {
        let scopes = self.dropped.iter().filter(move |dropped| id <= dropped.through);
        scopes.map(|dropped| &dropped.scope).filter(|scope| scope.includes(entry))
    }

    pub fn is_dropped(&self, id: MessageId, entry: &Entry) -> bool {
        self.scopes_of(id, entry).next().is_some()
    }

    pub fn count_in(&mut self, entry: &Entry) {
        if let Some(pass) = &mut self.pass {
            pass.earliest_expiry = pass.earliest_expiry.min(entry.expires_at);
        }
    }

    /// Says whether the entry was an orphan.
    pub fn count_out(&mut self, id: MessageId, entry: &Entry) -> bool {
        let is_orphan = self.scopes_of(id, entry).any(Scope::is_whole_subscriptions);
        self.orphans = self.orphans.saturating_sub(is_orphan.into());
        is_orphan
    }

    /// Forgets the scopes that are known to have no mail left.
    pub fn prune(&mut self) {
        if self.orphans == 0 {
            self.dropped.retain(|dropped| !dropped.scope.is_whole_subscriptions());
        } else if !self.dropped.iter().any(|dropped| dropped.scope.is_whole_subscriptions()) {
            self.orphans = 0;
        }
    }

    /// The ids that the pass has yet to read: above the first, and up to the second. A new one ends at `newest`.
    pub fn begin_step(&mut self, newest: MessageId) -> (MessageId, MessageId) {
        let pass = self.pass.get_or_insert_with(|| {
            self.dropped.iter_mut().for_each(|dropped| dropped.is_in_pass = true);
            Pass { after: MessageId(0), through: newest, earliest_expiry: Timestamp::NEVER }
        });
        (pass.after, pass.through)
    }

    /// The step has `stopped_at` an id, or else ended the pass. In that case it gives the mailbox's earliest expiry.
    pub fn end_step(&mut self, stopped_at: Option<MessageId>, earliest_kept: Timestamp) -> Option<Timestamp> {
        let pass = self.pass.take()?;
        let earliest_expiry = pass.earliest_expiry.min(earliest_kept);
        if let Some(after) = stopped_at {
            self.pass = Some(Pass { after, earliest_expiry, ..pass });
            return None;
        }
        self.dropped.retain(|dropped| !dropped.is_in_pass);
        Some(earliest_expiry)
    }
}
