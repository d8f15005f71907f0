//! Gives a running server new settings, all or nothing.

use std::sync::Arc;

use super::access::Access;
use super::error::ServerError;
use super::{CHECK_EVERY, Server};
use crate::config::Settings;
use crate::protocols::Site;
use crate::shard::{Reload, ShardMessage};

impl Server {
    /// Returns once every new request and handshake uses the new settings.
    pub fn reload(&self, settings: Settings) -> Result<(), ServerError> {
        let settings = Arc::new(settings);
        let networks = self.networks.prepare(&settings)?;
        let access = Access::prepare(&settings, &self.node.fleets)?;
        let tls = access.tls_config(&settings, &self.certificate, &self.tickets)?;

        // Nothing fails from here on.
        let Access { fleets, authorities } = access;
        self.node.fleets.switch(fleets.clone());
        let site = Arc::new(Site {
            settings: settings.clone(),
            fleets,
            authorities,
            ..Site::clone(&self.node.site)
        });
        let reload = Arc::new(Reload {
            site: site.clone(),
            network_health: networks.table.network_health.clone(),
            tls,
        });
        self.networks.install(networks);
        if let Some(uplinks) = &self.uplinks {
            uplinks.reload(&settings);
        }
        if let Some(xmpp) = &self.xmpp {
            xmpp.reload(site.clone());
        }
        self.monitors.reload(&self.runtime, settings);
        *self.site.lock() = site;
        self.node.broadcast(|| ShardMessage::Reload(reload.clone()));
        // A shard drops its message once it has acted on it.
        while Arc::strong_count(&reload) > 1 {
            std::thread::sleep(CHECK_EVERY);
        }
        Ok(())
    }
}
