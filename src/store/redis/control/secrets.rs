//! Compares this node's secrets with those that the other nodes make credentials with, and tracks a rotation.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::leases::Leases;
use crate::mailbox::metadata::CurrentSecret;
use crate::model::{SecretId, Secrets, Timestamp};
use crate::store::Metadata;
use crate::store::redis::error::OpenError;
use crate::store::redis::node::Node;

pub struct SecretsCheck {
    /// A command has no secrets.
    secrets: Option<Arc<Secrets>>,
    leases: Rc<Leases>,
    /// The current secret, as last read from the metadata.
    stored: Cell<Option<CurrentSecret>>,
}

impl SecretsCheck {
    pub fn new(secrets: Option<Arc<Secrets>>, leases: Rc<Leases>) -> Self {
        Self { secrets, leases, stored: Cell::new(None) }
    }

    /// Fails unless this node has the secret that the store's credentials were made with.
    pub fn admit(&self, metadata: &mut Metadata, time: Timestamp) -> Result<(), OpenError> {
        let Some(secrets) = &self.secrets else { return Ok(()) };
        metadata.admit(secrets, time).map_err(OpenError::UnknownSecret)
    }

    pub fn note_stored(&self, metadata: &Metadata) {
        self.stored.set(metadata.secret);
        self.compare();
    }

    /// Marks this node's secrets as incomplete if it lacks the stored secret, or one that a living node has.
    pub fn compare(&self) {
        let Some(secrets) = &self.secrets else { return };
        let living = self.leases.living();
        let other = living.values().find(|lease| !lease.secret_ids.iter().all(|id| secrets.includes(*id)));
        let lacks_stored = self.stored.get().is_some_and(|stored| !secrets.includes(stored.id));
        // With no living nodes this one has yet to take its lease, and `admit` is about to refuse its start.
        let is_incomplete = other.is_some() || lacks_stored && !living.is_empty();
        if is_incomplete && !secrets.is_incomplete() {
            tracing::warn!(
                "{} has a secret that this one lacks; until they agree, whoever shows a token or URL that does not \
                 open here is asked to try again",
                other.map_or("another node".into(), |other| format!("the node {}", other.name))
            );
        }
        secrets.set_incomplete(is_incomplete);
    }

    /// Brings the metadata up to date with the secret that the living nodes use.
    pub fn update(&self, metadata: &mut Metadata, time: Timestamp, lease: Duration) {
        let Some(secrets) = &self.secrets else { return };
        match &mut metadata.secret {
            // A rotation is under way, and the old secret may be used until the next renewal at least.
            Some(stored) if !self.all_use(secrets.current_id()) => stored.since = time + lease,
            // Credentials made with the stored secret are still in use, though the node that had it has gone.
            Some(stored) if !secrets.includes(stored.id) => {}
            _ => metadata.note_secret(secrets.current_id(), time),
        }
    }

    /// Returns since when every node has made credentials with the stored secret. Only the oldest node gets `Some`.
    pub fn rotated_at(&self, node: &Node) -> Option<Timestamp> {
        let oldest =
            self.leases.living().iter().find(|(_, lease)| !lease.secret_ids.is_empty()).map(|(id, _)| *id);
        if oldest != Some(node.view.load().nodes.own) {
            return None;
        }
        let stored = self.stored.get()?;
        (self.all_use(stored.id) && stored.since <= node.now().time).then_some(stored.since)
    }

    fn all_use(&self, secret: SecretId) -> bool {
        self.leases.living().values().all(|lease| lease.secret_ids.first().is_none_or(|id| *id == secret))
    }
}
