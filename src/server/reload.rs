//! Gives a running server new settings, all or nothing.

use std::sync::Arc;

use super::access::Access;
use super::{CHECK_EVERY, Server};
use crate::config::Settings;
use crate::protocols::Site;
use crate::shard::{Reload, ShardMessage};

impl Server {
    /// Returns once no new request or handshake can meet the old settings.
    pub fn reload(&self, settings: Settings) -> Result<(), String> {
        let settings = Arc::new(settings);
        let networks = self.admin.wakeups.prepare(&settings)?;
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
        let reload = Arc::new(Reload { site: site.clone(), coverage: networks.roster.coverage.clone(), tls });
        self.admin.wakeups.switch(networks);
        self.uplinks.iter().for_each(|uplinks| uplinks.reload(&settings));
        self.xmpp.iter().for_each(|xmpp| xmpp.reload(site.clone()));
        self.admin.monitors.reload(&self.runtime, settings);
        *self.site.lock() = site;
        self.node.tell_all(|| ShardMessage::Reload(reload.clone()));
        // A shard drops its message once it has acted on it.
        while Arc::strong_count(&reload) > 1 {
            std::thread::sleep(CHECK_EVERY);
        }
        Ok(())
    }
}
