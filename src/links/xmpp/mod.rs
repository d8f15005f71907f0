//! GCM's XMPP port, the Cloud Connection Server. There is a task for each connection, and one for each sender's
//! upstream messages.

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

use self::outbox::Outbox;
use super::Pause;
use super::accept::Acceptor;
use super::store_client::StoreClient;
use crate::config::Sender;
use crate::metrics::Counters;
use crate::protocols::Site;
use crate::protocols::gcm::stream_of;

pub struct Xmpp(Arc<Shared>);

struct Shared {
    /// Replaced at each reload.
    site: watch::Sender<Arc<Site>>,
    store: StoreClient,
    counters: Arc<Counters>,

    /// By sender id. An outbox outlives its sender's removal from the settings, so that a stream never has two
    /// readers.
    outboxes: Mutex<HashMap<String, Arc<Outbox>>>,
    /// On during a drain, so that no connection is accepted.
    pause: Pause,
    /// During a drain, the time at which the remaining connections are closed.
    closes_at: watch::Sender<Option<Instant>>,
}

impl Xmpp {
    pub fn start(
        runtime: &Handle,
        (listener, tls): (std::net::TcpListener, &ServerConfig),
        site: Arc<Site>,
        store: StoreClient,
        counters: Arc<Counters>,
    ) -> Self {
        let (site, outboxes) = (watch::Sender::new(site), Mutex::default());
        // With ALPN on, a client that offers only other protocols would be refused.
        let mut tls = tls.clone();
        tls.alpn_protocols.clear();

        let shared = Arc::new(Shared {
            site,
            store,
            counters,
            outboxes,
            pause: Pause::default(),
            closes_at: watch::Sender::new(None),
        });
        let acceptor = Acceptor::new(listener, Some(Arc::new(tls))).with_pause(shared.pause.clone());
        let xmpp = Self(shared.clone());
        runtime.spawn(acceptor.run(move |incoming, unauthenticated| {
            connection::run(incoming, unauthenticated, shared.clone())
        }));
        xmpp
    }

    /// Ends the streams of senders whose id and key are no longer listed.
    pub fn reload(&self, site: Arc<Site>) {
        self.0.site.send_replace(site);
    }

    /// Stops accepting, tells senders to move, and closes the connections that remain after `spread`.
    pub fn drain(&self, spread: Duration) {
        self.0.pause.set(true);
        self.0.closes_at.send_replace(Some(Instant::now() + spread));
    }

    /// Accepts connections again. Those that have been told to move are still closed.
    pub fn resume(&self) {
        self.0.closes_at.send_replace(None);
        self.0.pause.set(false);
    }

    /// Counts the connections that have signed in.
    pub fn connections(&self) -> usize {
        self.0.connections()
    }
}

impl Shared {
    fn connections(&self) -> usize {
        self.outboxes.lock().values().map(|outbox| outbox.connections()).sum()
    }

    /// Sets the gauge under the lock, so that an older count cannot overwrite a newer one.
    fn publish_connection_count(&self) {
        let outboxes = self.outboxes.lock();
        self.counters.xmpp_connections.set(outboxes.values().map(|outbox| outbox.connections()).sum());
    }

    /// Returns the sender's outbox, which is started at the sender's first sign-in.
    fn outbox(&self, sender: &Sender, window: usize) -> Arc<Outbox> {
        let ttl = *self.site.borrow().settings.limits.ttl;
        let start = || {
            Outbox::start(&Handle::current(), stream_of(sender), window, ttl, self.store.on_random_queue())
        };
        self.outboxes.lock().entry(sender.id.clone()).or_insert_with(start).clone()
    }
}
