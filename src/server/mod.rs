//! Puts the store, the shards and the links together, hands them to a new process, and takes them down again.

mod access;
pub mod control;
mod error;
pub mod handover;
mod ports;
pub mod preflight;
mod reload;
mod shards;
mod start;
mod stop;
mod store;
mod store_watch;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;

pub use self::error::ServerError;
use self::ports::Ports;
pub use self::ports::{bind, bind_admin};
use self::shards::Backend;
pub use self::shards::check_host;
use crate::links::Pause;
use crate::links::channel::Uplinks;
use crate::links::monitor::Monitors;
use crate::links::readiness::Readiness;
use crate::links::udp_push::UdpPush;
use crate::links::wakeup::NetworksHandle;
use crate::links::xmpp::Xmpp;
use crate::metrics::Metrics;
use crate::protocols::Site;
use crate::shard::{Node, ShardMessage};
use crate::store::Store;
use crate::wire::tls::{Certificate, Tickets};

/// The polling interval of a start, a reload or a stop that is waiting for something.
pub const CHECK_EVERY: Duration = Duration::from_millis(20);

/// A running push server. It owns the store, the shards, the links and the ports.
pub struct Server {
    store: Arc<dyn Store>,
    readiness: Arc<Readiness>,
    metrics: Arc<Metrics>,
    node: Arc<Node>,
    /// The site as of the last reload. `node.site` stays as it was at the start.
    site: Mutex<Arc<Site>>,
    backend: Backend,
    /// The runtime of the admin port, monitors, wake-ups and UDP push.
    runtime: tokio::runtime::Handle,
    monitors: Arc<Monitors>,
    networks: NetworksHandle,
    udp_push: Option<Arc<UdpPush>>,
    uplinks: Option<Arc<Uplinks>>,
    xmpp: Option<Xmpp>,
    certificate: Arc<Certificate>,
    tickets: Tickets,
    ports: Ports,
    pauses: Pauses,
}

/// In a handover UDP push pauses after the admin and monitor ports, since its events come by the admin port.
#[derive(Default)]
struct Pauses {
    ports: Pause,
    udp_push: Pause,
}

impl Server {
    pub fn connections(&self) -> usize {
        self.node.connections.load(Ordering::Relaxed) + self.xmpp.as_ref().map_or(0, Xmpp::connections)
    }

    pub fn devices(&self) -> u64 {
        self.metrics.sum(|all| &all.devices)
    }
}

impl Node {
    /// Sends a shard a message, and blocks while its inbox is full.
    fn send(&self, shard: usize, message: ShardMessage) {
        self.inboxes[shard].push_or_wait(message);
        self.inboxes[shard].notify();
    }

    fn broadcast(&self, mut message: impl FnMut() -> ShardMessage) {
        for shard in 0..self.inboxes.len() {
            self.send(shard, message());
        }
    }
}
