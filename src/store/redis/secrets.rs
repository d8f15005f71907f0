//! What a node knows of the secrets that others make credentials with.

use super::Node;
use crate::mailbox::metadata::CurrentSecret;
use crate::model::Timestamp;
use crate::store::{Answer, Metadata};

impl Node {
    pub(super) fn note_stored_secret(&self, metadata: &Metadata) {
        self.stored_secret.set(metadata.secret);
        self.compare_secrets();
    }

    /// Finds out whether this node lacks the stored secret, or one of a living node's.
    pub(super) fn compare_secrets(&self) {
        let Some(secrets) = &self.secrets else { return };
        let living = self.living.borrow();
        let other = living.nodes.iter().find(|node| !node.secret_ids.iter().all(|id| secrets.includes(*id)));
        let lacks_stored = self.stored_secret.get().is_some_and(|stored| !secrets.includes(stored.id));
        // A node that has yet to take its lease is about to refuse to start.
        let is_incomplete = other.is_some() || lacks_stored && !living.nodes.is_empty();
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
    pub(super) fn note_secret(&self, metadata: &mut Metadata, time: Timestamp) {
        let Some(secrets) = &self.secrets else { return };
        match &mut metadata.secret {
            // A rotation is under way, and the old secret may be used until the next renewal at least.
            Some(stored) if !self.living.borrow().all_use(secrets.current_id()) => {
                stored.since = time + *self.settings.redis.lease;
            }
            // What that made is still out there, though its node has gone.
            Some(stored) if !secrets.includes(stored.id) => {}
            _ => metadata.note_secret(secrets.current_id(), time),
        }
    }

    /// The oldest node is the one that is told.
    pub(super) fn rotation(&self) -> Answer {
        let living = self.living.borrow();
        let oldest =
            living.nodes.iter().filter(|node| !node.secret_ids.is_empty()).map(|node| node.epoch).min();
        let is_settled =
            |secret: &CurrentSecret| living.all_use(secret.id) && secret.since <= self.clock.now().time;
        let settled =
            self.stored_secret.get().filter(is_settled).filter(|_| oldest == Some(self.epoch.get()));
        Answer::Rotation(settled.map(|secret| secret.since))
    }
}
