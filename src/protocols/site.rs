//! The settings, secrets and fleets that every shard's protocols read.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::channel;
use crate::config::{PublicUrl, Settings};
use crate::model::{FleetId, Secrets};
use crate::store::{FleetNumber, Fleets};
use crate::wire::tls::ClientAuthorities;

/// The configuration that all shards share. A reload replaces it as a whole.
#[derive(Clone)]
pub struct Site {
    pub settings: Arc<Settings>,
    pub secrets: Arc<Secrets>,
    pub fleets: Arc<Fleets>,
    pub authorities: Arc<ClientAuthorities<FleetId>>,
    pub url: PublicUrl,
    pub outside: Arc<channel::Outside>,
    /// A copy of the admin port's readiness, which a shard can read without a lock.
    pub is_ready: Arc<AtomicBool>,
}

impl Site {
    /// Whether a fleet's devices may use the service of this name.
    pub fn may_use(&self, fleet: FleetNumber, service: &str) -> bool {
        self.fleets.numbered(fleet).settings.services.includes(service)
    }
}

#[cfg(any(test, fuzzing))]
impl Site {
    pub fn for_tests(settings: Arc<Settings>) -> Self {
        Self {
            secrets: Secrets::new(&crate::config::SecretKey([7; 32]), None, &[]).into(),
            fleets: crate::store::FleetTable::default().prepare(&settings).unwrap(),
            authorities: Arc::default(),
            url: PublicUrl::of_listener(settings.listen),
            outside: channel::Outside::new(&settings.channel).into(),
            is_ready: Arc::new(true.into()),
            settings,
        }
    }
}
