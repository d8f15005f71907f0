//! The steps of a stop, in order.

use std::time::{Duration, Instant};

use super::{CHECK_EVERY, Server};
use crate::links::udp_push::UdpPush;
use crate::protocols::channel::line::Role;
use crate::shard::ShardMessage;

impl Server {
    /// Fails `/readyz`, and goes on serving.
    pub fn announce_stop(&self) {
        self.admin.set_closed(Some("stopping\n"));
    }

    /// Has the shards close their devices at random over `spread`, and sign no more in. Senders' mail is still taken.
    pub fn drain_devices(&self, spread: Duration) {
        self.admin.udp_push.iter().for_each(UdpPush::drain);
        self.node.tell_all(|| ShardMessage::Drain(spread));
    }

    /// Stops accepting, and closes each sender's connection once it has had its answers. Those on XMPP are told to
    /// move, and have the `grace` to do so.
    pub fn drain_senders(&self, grace: Duration) {
        self.xmpp.iter().for_each(|xmpp| xmpp.drain(grace));
        self.node.tell_all(|| ShardMessage::CloseSenders);
        self.ports.shut_down_public();
    }

    /// Gives relays a while to take what is spooled, unless it `is_hurried`, and syncs the store. The process
    /// is expected to end next.
    pub fn stop(self, mut is_hurried: impl FnMut() -> bool) {
        if let Some(uplinks) = &self.uplinks {
            // The last connection's lines may still be on their way from its shard.
            std::thread::sleep(CHECK_EVERY);
            let give_up_at = Instant::now() + *self.node.site.settings.channel.link_timeout;
            let is_sending = || uplinks.spooled_bytes() > 0 && uplinks.lacks() != Some(Role::Inbound);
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
        self.admin.udp_push.iter().for_each(UdpPush::finish);
        self.store().close();
    }
}
