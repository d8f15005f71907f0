//! The steps of a stop, in order.

use std::time::{Duration, Instant};

use super::{CHECK_EVERY, Server};
use crate::links::readiness::Lifecycle;
use crate::protocols::channel::line::Role;
use crate::shard::ShardMessage;

impl Server {
    /// Makes `/readyz` fail, while the server goes on serving.
    pub fn announce_stop(&self) {
        self.readiness.set_lifecycle(Lifecycle::Stopping);
    }

    /// Has the shards disconnect their devices at random times within `spread`, and refuse new sign-ins. Senders'
    /// mail is still accepted.
    pub fn drain_devices(&self, spread: Duration) {
        if let Some(udp_push) = &self.udp_push {
            udp_push.drain();
        }
        self.node.broadcast(|| ShardMessage::Drain(spread));
    }

    /// Stops accepting, and closes each sender's connection once it has had its answers. XMPP senders are told to
    /// move, and have `grace` to do so.
    pub fn drain_senders(&self, grace: Duration) {
        if let Some(xmpp) = &self.xmpp {
            xmpp.drain(grace);
        }
        self.node.broadcast(|| ShardMessage::CloseSenders);
        self.ports.shut_down_public();
    }

    /// Waits a while for relays to take what is spooled, unless the stop `is_hurried`, and closes the store. The
    /// process is expected to exit next.
    pub fn stop(self, mut is_hurried: impl FnMut() -> bool) {
        if let Some(uplinks) = &self.uplinks {
            // The last connection's lines may still be on their way from its shard.
            std::thread::sleep(CHECK_EVERY);
            let give_up_at = Instant::now() + *self.node.site.settings.channel.link_timeout;
            let is_sending = || uplinks.spooled_bytes() > 0 && uplinks.missing_peer() != Some(Role::Inbound);
            if is_sending() {
                tracing::info!("waiting for a relay to take {} bytes", uplinks.spooled_bytes());
            }
            while is_sending() && !is_hurried() && Instant::now() < give_up_at {
                std::thread::sleep(CHECK_EVERY);
            }
            if uplinks.spooled_bytes() > 0 {
                tracing::warn!("{} bytes that no relay has acknowledged are lost", uplinks.spooled_bytes());
            }
        }
        if let Some(udp_push) = &self.udp_push {
            udp_push.finish();
        }
        self.store.close();
    }
}
