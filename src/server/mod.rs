//! Puts the store, the shards and the links together, hands them to a new process, and takes them down again.

mod access;
pub mod control;
pub mod handover;
mod ports;
pub mod preflight;
mod reload;
mod shards;
mod start;
mod stop;
mod store;

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use parking_lot::Mutex;

use self::ports::Ports;
pub use self::ports::{bind, bind_admin};
use self::shards::Backend;
pub use self::shards::check_host;
use crate::links::Pause;
use crate::links::admin::Admin;
use crate::links::channel::Uplinks;
use crate::links::xmpp::Xmpp;
use crate::protocols::Site;
use crate::shard::{Node, ShardMessage};
use crate::store::Store;
use crate::wire::tls::{Certificate, Tickets};

/// How often a start or a stop that waits looks at what it waits for.
pub const CHECK_EVERY: Duration = Duration::from_millis(20);

pub struct Server {
    node: Arc<Node>,
    /// As of the last reload.
    site: Mutex<Arc<Site>>,
    backend: Backend,
    admin: Arc<Admin>,
    uplinks: Option<Arc<Uplinks>>,
    xmpp: Option<Xmpp>,
    runtime: tokio::runtime::Handle,
    certificate: Arc<Certificate>,
    tickets: Tickets,
    ports: Ports,
    pauses: Pauses,
}

/// UDP push pauses later than the ports, since its events come by the admin port.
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
        self.admin.metrics.sum(|all| &all.devices)
    }

    fn store(&self) -> &dyn Store {
        &*self.admin.store
    }
}

impl Node {
    fn tell(&self, shard: usize, message: ShardMessage) {
        self.inboxes[shard].push_or_wait(message);
        self.inboxes[shard].notify();
    }

    fn tell_all(&self, mut message: impl FnMut() -> ShardMessage) {
        (0..self.inboxes.len()).for_each(|shard| self.tell(shard, message()));
    }
}

pub fn out_of_resources(error: std::io::Error) -> String {
    format!("cannot start: {error}; raise the limits on open files and threads, or use fewer shards")
}
