//! The Cloud Connection Server's sockets: a task for each connection, and one for each sender's stream.

mod connection;
mod outbox;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::ServerConfig;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_rustls::TlsAcceptor;

use self::outbox::Outbox;
use super::Pause;
use super::door::Door;
use super::store_client::StoreClient;
use crate::config::Sender;
use crate::metrics::Counters;
use crate::protocols::Site;
use crate::protocols::gcm::stream_of;

pub struct Xmpp(Arc<Shared>);

struct Shared {
    /// Replaced at each reload.
    site: watch::Sender<Arc<Site>>,
    asker: StoreClient,
    counters: Arc<Counters>,
    tls: TlsAcceptor,
    /// By id. One outlives its sender's removal, so that a stream never has two.
    outboxes: Mutex<HashMap<String, Arc<Outbox>>>,
    /// On while it drains.
    pause: Pause,
    /// While it drains: when the connections that are left will be closed.
    closes_at: watch::Sender<Option<Instant>>,
}

impl Xmpp {
    pub fn start(
        runtime: &Handle,
        (listener, tls): (std::net::TcpListener, &ServerConfig),
        site: Arc<Site>,
        asker: StoreClient,
        counters: Arc<Counters>,
    ) -> Self {
        let (site, outboxes) = (watch::Sender::new(site), Mutex::default());
        // A client that offers protocols, none of them the server's, would be refused.
        let mut tls = tls.clone();
        tls.alpn_protocols.clear();
        let tls = Arc::new(tls).into();
        let shared = Arc::new(Shared {
            site,
            asker,
            counters,
            tls,
            outboxes,
            pause: Pause::default(),
            closes_at: watch::Sender::new(None),
        });
        runtime.spawn(accept(listener, shared.clone()));
        Self(shared)
    }

    /// Ends the streams of senders whose id and key are no longer listed.
    pub fn reload(&self, site: Arc<Site>) {
        self.0.site.send_replace(site);
    }

    /// Stops accepting, tells senders to move, and closes those that are still here after `spread`.
    pub fn drain(&self, spread: Duration) {
        self.0.pause.set(true);
        self.0.closes_at.send_replace(Some(Instant::now() + spread));
    }

    /// Accepts again. Those that have been told to move are still closed.
    pub fn resume(&self) {
        self.0.closes_at.send_replace(None);
        self.0.pause.set(false);
    }

    /// Those that have signed in.
    pub fn connections(&self) -> usize {
        self.0.connections()
    }
}

impl Shared {
    fn connections(&self) -> usize {
        self.outboxes.lock().values().map(|outbox| outbox.connections()).sum()
    }

    /// Under the lock, so that a count cannot replace a later one.
    fn count_connections(&self) {
        let outboxes = self.outboxes.lock();
        self.counters.xmpp_connections.set(outboxes.values().map(|outbox| outbox.connections()).sum());
    }

    /// It starts when its sender first signs in.
    fn outbox(&self, sender: &Sender, window: usize) -> Arc<Outbox> {
        let ttl = *self.site.borrow().settings.limits.ttl;
        let start = || Outbox::start(&Handle::current(), stream_of(sender), window, ttl, self.asker.spread());
        self.outboxes.lock().entry(sender.id.clone()).or_insert_with(start).clone()
    }
}

async fn accept(listener: std::net::TcpListener, shared: Arc<Shared>) -> std::io::Result<()> {
    let mut door = Door::new(listener, shared.pause.clone())?;
    loop {
        let (socket, stranger) = door.accept().await;
        tokio::spawn(connection::run(socket, stranger, shared.clone()));
    }
}
