//! Tracks the removal of a mailbox's dropped and expired mail, which can take several steps.

use serde::{Deserialize, Serialize};

use super::entry::Entry;
use crate::model::{Address, MessageId, ServiceId, Timestamp};

/// Which mail is dropped.
#[derive(Debug, Deserialize, Serialize)]
pub enum Scope {
    All,
    Service(ServiceId),
    Address(Address),
    /// One app's copies of some topics. `topics` is the sorted [`digest_prefix`] of each.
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
                    && topics.binary_search(&digest_prefix(&entry.address)).is_ok()
            }
        }
    }

    /// Whether the scope covers whole subscriptions. Only then is its number of messages known in advance.
    fn is_whole_subscriptions(&self) -> bool {
        !matches!(self, Self::Topics { .. })
    }
}

/// The first bytes of an address's digest, which identify the address within one device's record.
pub fn digest_prefix(address: &Address) -> [u8; 8] {
    std::array::from_fn(|index| address.digest[index])
}

#[derive(Debug, Deserialize, Serialize)]
struct Dropped {
    scope: Scope,
    /// The scope covers mail up to this id. Later mail belongs to a new subscription.
    through: MessageId,
    /// Whether the scope was dropped before the current pass began. If so, that pass removes all of its mail.
    is_in_pass: bool,
}

/// One scan of the mailbox, starting at its oldest message.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
struct Pass {
    after: MessageId,
    through: MessageId,
    /// The earliest expiry among the mail that the pass has kept, and the mail that has arrived since it began.
    earliest_expiry: Timestamp,
}

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Cleanup {
    dropped: Vec<Dropped>,
    /// How many stored messages belong to subscriptions that have ended.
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

    /// Forgets the scope that was added last, once all its mail is known to have been removed.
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

    /// Accounts for a message that was added to the mailbox.
    pub fn count_in(&mut self, entry: &Entry) {
        if let Some(pass) = &mut self.pass {
            pass.earliest_expiry = pass.earliest_expiry.min(entry.expires_at);
        }
    }

    /// Accounts for a message that was removed from the mailbox. Returns whether it was an orphan.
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

    /// Returns the ids that the pass has yet to read, as `(after, through)`. If no pass is under way, it starts one
    /// that ends at `newest`.
    pub fn begin_step(&mut self, newest: MessageId) -> (MessageId, MessageId) {
        let pass = self.pass.get_or_insert_with(|| {
            for dropped in &mut self.dropped {
                dropped.is_in_pass = true;
            }
            Pass { after: MessageId(0), through: newest, earliest_expiry: Timestamp::NEVER }
        });
        (pass.after, pass.through)
    }

    /// Records where a step has stopped. `None` ends the pass, and then this returns the mailbox's earliest expiry.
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
