//! New settings, as a shard takes them.

use std::sync::Arc;

use super::Shard;
use super::connection::Connection;
use super::context::Context;
use super::session::Asked;
use crate::delivery::Coverage;
use crate::io::Driver;
use crate::model::DeviceId;
use crate::protocols::Site;
use crate::store::Request;

pub struct Reload {
    pub site: Arc<Site>,
    pub coverage: Coverage,
    /// For `tls.listen`.
    pub tls: Option<Arc<rustls::ServerConfig>>,
}

impl<D: Driver> Shard<D> {
    /// Only devices that may no longer sign in are closed. A device's network is looked up again when it is next due to sleep.
    pub(super) fn on_reload(&mut self, Reload { site, coverage, tls }: &Reload) {
        (self.cx.settings, self.cx.coverage) = (site.settings.clone(), coverage.clone());
        let old = std::mem::replace(&mut self.cx.protocols.site, site.clone());
        self.cx.whereabouts.forget(self.slots_used);
        self.listeners.iter_mut().filter(|config| config.is_some()).for_each(|config| config.clone_from(tls));
        self.start_eviction(site.authorities.distrusts(&old.authorities.fingerprints()));
    }
}

impl Connection {
    /// Lets an idle device sleep if its network can wake it.
    pub(super) fn offer_sleep(&mut self, cx: &mut Context, device: DeviceId) {
        match cx.whereabouts.of(cx.current.slot()) {
            Some(network) if cx.coverage.is_up(network) => {
                self.ask(cx, Request::Sleep { device }, Asked::Sleep)
            }
            Some(_) => {}
            // Only the store has its address.
            None => self.ask(cx, Request::Inspect { device, page_bytes: 0 }, Asked::Whereabouts),
        }
    }
}
