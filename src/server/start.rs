//! A server's start, by itself or in place of an earlier process. [`Server::start`] lists the steps.

use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use rustls::ServerConfig;
use tokio::runtime::Handle;

use super::access::Access;
use super::error::ServerError;
use super::handover::{Offer, Predecessor};
use super::ports::{self, Ports};
use super::shards::{Backend, Drivers, Threads, choose_drivers, wakers};
use super::store::{Opened, open_store};
use super::store_watch::watch_store;
use super::{CHECK_EVERY, Pauses, Server};
use crate::config::{PublicUrl, Settings};
use crate::io::{Waker, host};
use crate::links::admin::{self, Admin};
use crate::links::census::Census;
use crate::links::channel::Uplinks;
use crate::links::monitor::{self, Monitors};
use crate::links::readiness::{Lifecycle, Readiness};
use crate::links::store_client::{StoreClient, StoreReplies};
use crate::links::udp_push::UdpPush;
use crate::links::wakeup::NetworksHandle;
use crate::links::xmpp::Xmpp;
use crate::links::{self, wakeup};
use crate::metrics::Metrics;
use crate::model::{Layout, Secrets};
use crate::protocols::Site;
use crate::protocols::channel::Outside;
use crate::protocols::channel::line::Role;
use crate::shard::{self, Node, Routes, ShardMessage};
use crate::store::health::Health;
use crate::store::{FleetTable, Store};
use crate::wire::tls::{self, Certificate, Tickets};

impl Server {
    /// Returns once the server is serving, or with `None` if it `is_stopped` while it waits for its peers.
    /// The settings must have passed [`super::preflight::check`]. `on_bound` is called once its ports are open.
    pub fn start(
        settings: Settings,
        certificate: Arc<Certificate>,
        mut predecessor: Option<&mut Predecessor>,
        metrics: Arc<Metrics>,
        on_bound: impl FnOnce(),
        is_stopped: &dyn Fn() -> bool,
    ) -> Result<Option<Self>, ServerError> {
        let offer = predecessor.as_ref().map(|predecessor| &predecessor.offer);
        let (mut setup, drivers) = Setup::new(Arc::new(settings), certificate, metrics, offer)?;
        if let Some(predecessor) = &mut predecessor {
            setup.prepare_take_over(predecessor)?;
        }

        let wakeups = wakeup::Link::new(&setup.settings, &setup.metrics)?;
        let offer = predecessor.as_ref().map(|predecessor| &predecessor.offer);
        let (storage, threads) = setup.start_store(&wakeups, offer)?;
        let mut links = setup.start_links(&storage, wakeups)?;

        if predecessor.is_none() {
            setup.dial_uplinks()?;
        }
        if let Some(uplinks) = &setup.uplinks {
            uplinks.attach(storage.routes.inboxes.clone(), storage.store.jobs()[0].clone());
            if predecessor.is_none() && !setup.settings.channel.inbound_relays.is_empty() {
                links.log_addresses();
                if !await_peers(uplinks, &storage.readiness, is_stopped) {
                    // The store ends with the process. Closing it could wait for ever on shards that never ran.
                    return Ok(None);
                }
            }
        }

        // The public ports open last, so that a server which answers there is ready.
        let public = setup.open_public_ports()?;
        let node = setup.build_node(&storage, &links, public.address);
        drivers.start_shards(threads, &node, &setup.metrics);
        _ = links.admin_node.set(node.clone());
        let mut server = setup.into_server(node, &storage, &links);
        if let Some(predecessor) = predecessor {
            predecessor.take_over(&server, storage.device_tls.clone())?;
        } else if let Some(udp_push) = &server.udp_push {
            udp_push.await_ready()?;
        }

        on_bound();
        let (shards, capacity) = (server.node.layout.shards(), server.backend.capacity.total);
        tracing::info!("{shards} shards on {}, with room for {capacity} connections", server.backend.name());
        links.log_addresses();
        server.begin_serving(public, storage)?;
        Ok(Some(server))
    }

    /// Reports the server as ready, and starts accepting on every port.
    fn begin_serving(&mut self, public: PublicPorts, storage: Storage) -> Result<(), ServerError> {
        let Storage { client, health, device_tls, .. } = storage;
        let site = self.node.site.clone();
        if let Some(XmppPort { address, listener, tls, runtime }) = public.xmpp {
            tracing::info!("XMPP on tls://{address}");
            let counters = self.metrics.add_writer();
            self.xmpp = Some(Xmpp::start(&runtime, (listener, &tls), site.clone(), client.clone(), counters));
        }
        self.readiness.set_lifecycle(Lifecycle::Serving);
        self.runtime.spawn(watch_store(client, self.readiness.clone(), health, self.metrics.clone()));
        self.pauses.ports.set(false);
        if let Some(address) = public.tls_address {
            self.listen_on_shards(ports::TLS, device_tls)?;
            tracing::info!("TLS on https://{address}");
        }
        self.listen_on_shards(ports::PLAIN, None)?;
        let settings = &site.settings;
        if settings.public_url.is_none()
            && (public.address.ip().is_unspecified() || settings.tls.listen.is_some())
        {
            tracing::warn!("push URLs start with {}; set public_url to what senders use", site.url.as_str());
        }
        tracing::info!("listening on http://{}", public.address);
        Ok(())
    }

    fn listen_on_shards(&mut self, setting: &str, tls: Option<Arc<ServerConfig>>) -> Result<(), ServerError> {
        let shards = (0..self.node.layout.shards()).cycle();
        for (listener, shard) in self.ports.shards_listeners(setting)?.into_iter().zip(shards) {
            self.node.send(shard, ShardMessage::Listen(listener, tls.clone()));
        }
        Ok(())
    }
}

/// The parts of a server that need no store.
struct Setup {
    settings: Arc<Settings>,
    certificate: Arc<Certificate>,
    metrics: Arc<Metrics>,
    layout: Layout,
    xmpp_tls: Option<Arc<ServerConfig>>,
    fleets: Arc<FleetTable>,
    access: Access,
    wakers: Vec<Waker>,
    backend: Backend,
    ports: Ports,
    pauses: Pauses,
    outside: Arc<Outside>,
    uplinks: Option<Arc<Uplinks>>,
}

/// The open store, the ways to reach it, and what is made from its secrets.
struct Storage {
    store: Arc<dyn Store>,
    client: StoreClient,
    routes: Routes,
    health: Arc<Health>,
    readiness: Arc<Readiness>,
    secrets: Arc<Secrets>,
    tickets: Tickets,
    device_tls: Option<Arc<ServerConfig>>,
}

/// What runs on the links' thread.
struct Links {
    runtime: Handle,
    monitors: Arc<Monitors>,
    networks: NetworksHandle,
    udp_push: Option<Arc<UdpPush>>,
    /// Where the admin port finds the shards, once they run.
    admin_node: Arc<OnceLock<Arc<Node>>>,
    /// The log's lines about the open ports. They are held back, so that a start that fails prints only its error.
    unlogged_addresses: Vec<String>,
}

/// The ports for devices and senders, open but not yet accepting.
struct PublicPorts {
    address: SocketAddr,
    tls_address: Option<SocketAddr>,
    xmpp: Option<XmppPort>,
}

struct XmppPort {
    address: SocketAddr,
    listener: TcpListener,
    tls: Arc<ServerConfig>,
    runtime: Handle,
}

impl Setup {
    /// Reads the fleets' CA certificates, and creates the shards' I/O drivers.
    fn new(
        settings: Arc<Settings>,
        certificate: Arc<Certificate>,
        metrics: Arc<Metrics>,
        offer: Option<&Offer>,
    ) -> Result<(Self, Drivers), ServerError> {
        let layout = host::layout(&settings);
        let xmpp_tls =
            settings.gcm.xmpp_listen.map(|_| tls::server_config(&certificate, None)).transpose()?;
        let fleets = Arc::<FleetTable>::default();
        let access = Access::prepare(&settings, &fleets)?;
        fleets.switch(access.fleets.clone());
        let open_files = host::raise_open_files();
        let wakers = wakers(layout.shards())?;
        let may_fall_back = offer.is_none_or(|offer| !offer.uses_io_uring);
        let (drivers, backend) = choose_drivers(&settings, &wakers, open_files, may_fall_back)?;
        let setup = Self {
            ports: Ports::new(settings.clone(), layout.shards()),
            pauses: Pauses::default(),
            outside: Arc::new(Outside::new(&settings.channel)),
            uplinks: None,
            settings,
            certificate,
            metrics,
            layout,
            xmpp_tls,
            fleets,
            access,
            wakers,
            backend,
        };
        Ok((setup, drivers))
    }

    /// Does all that needs no store while the old process still serves. Returns once the store can be opened.
    fn prepare_take_over(&mut self, predecessor: &mut Predecessor) -> Result<(), ServerError> {
        self.pauses.ports.set(true);
        self.pauses.udp_push.set(true);
        predecessor.check(&self.settings, &self.backend)?;
        self.ports.inherit(predecessor.take_ports())?;
        self.dial_uplinks()?;
        if let Some(uplinks) = &self.uplinks {
            predecessor.await_peers(&self.settings, uplinks)?;
        }
        Ok(predecessor.await_store_to_open()?)
    }

    /// Starts dialling the Channel Service's relays and routers, if the settings call for that.
    fn dial_uplinks(&mut self) -> Result<(), ServerError> {
        if self.settings.channel.has_outside_links() {
            let runtime =
                links::start_pool("channel", self.layout.threads()).map_err(ServerError::OutOfResources)?;
            let counters = self.metrics.add_writer();
            let uplinks = Uplinks::start(&runtime, &self.settings, &self.outside, self.layout, counters)?;
            self.uplinks = Some(Arc::new(uplinks));
        }
        Ok(())
    }

    /// Opens the store, and spawns the shards' threads. Those run only the embedded store until the shards start.
    fn start_store(
        &self,
        wakeups: &wakeup::Link,
        offer: Option<&Offer>,
    ) -> Result<(Storage, Threads), ServerError> {
        let settings = &self.settings;
        let replies = Arc::new(StoreReplies::default());
        let routes = Routes {
            layout: self.layout,
            inboxes: self.wakers.iter().cloned().map(shard::inbox).collect(),
            wakes: wakeups.notices.clone(),
            links: replies.clone(),
            watched: Arc::default(),
        };
        let Opened { store, health, secrets, workers } =
            open_store(settings, &self.metrics, &self.fleets, &routes, &self.wakers, offer)?;
        let tickets = if settings.tls.shared_tickets {
            Tickets::shared(secrets.clone())
        } else {
            Tickets::of_this_process()?
        };
        let device_tls = self.access.tls_config(settings, &self.certificate, &tickets)?;
        let threads = Threads::spawn(settings, self.layout, workers, store.clock())?;
        let client = StoreClient::new(replies, &*store, &settings.limits);
        let readiness = Arc::new(Readiness::new(store.clone(), health.clone()));
        Ok((Storage { store, client, routes, health, readiness, secrets, tickets, device_tls }, threads))
    }

    /// Starts the links' thread, with wake-ups, monitors, UDP push and the admin port.
    fn start_links(&mut self, storage: &Storage, wakeups: wakeup::Link) -> Result<Links, ServerError> {
        let (settings, metrics, client) = (&self.settings, &self.metrics, &storage.client);
        let runtime = links::start().map_err(ServerError::OutOfResources)?;
        let networks = wakeups.handle.clone();
        runtime.spawn(wakeups.run(client.clone(), metrics.add_writer()));
        let census = Arc::new(Census::new(settings, self.layout, self.fleets.clone(), client.clone()));
        runtime.spawn(census.clone().refresh_usage());
        let monitors = Monitors::start(&runtime, settings.clone(), client.clone(), metrics.add_writer())?;
        let mut udp_push = None;
        if let Some(socket) = self.ports.udp()? {
            let pause = self.pauses.udp_push.clone();
            udp_push = Some(Arc::new(UdpPush::start(
                &runtime,
                settings,
                socket,
                pause,
                client,
                metrics.add_writer(),
            )?));
        }
        let admin_node = Arc::new(OnceLock::new());
        let admin = Admin {
            token: settings.admin.token.clone(),
            store: client.clone(),
            census,
            monitors: monitors.clone(),
            metrics: metrics.clone(),
            readiness: storage.readiness.clone(),
            secrets: storage.secrets.clone(),
            networks: networks.clone(),
            udp_push: udp_push.clone(),
            node: admin_node.clone(),
        };
        let unlogged_addresses = self.serve_link_ports(&runtime, admin)?;
        Ok(Links { runtime, monitors, networks, udp_push, admin_node, unlogged_addresses })
    }

    /// Opens and serves the admin port and the monitors' ports. Returns the log's line for each.
    fn serve_link_ports(&mut self, runtime: &Handle, admin: Admin) -> Result<Vec<String>, ServerError> {
        let Self { settings, certificate, ports, pauses, .. } = self;
        let admin_port = ports.tcp(ports::ADMIN)?;
        let mut lines = Vec::new();
        for (setting, scheme, is_tls) in [(ports::MONITOR, "tcp", false), (ports::MONITOR_TLS, "tls", true)] {
            if let Some((address, socket)) = ports.tcp(setting)? {
                let acceptor = ports::acceptor(socket, is_tls.then_some(certificate), pauses.ports.clone())?;
                runtime.spawn(monitor::listen(admin.monitors.clone(), acceptor));
                lines.push(format!("monitors on {scheme}://{address}"));
            }
        }
        if let Some((address, socket)) = admin_port {
            let listener = ports::admin_listener(socket, settings, certificate, pauses.ports.clone())?;
            runtime.spawn(admin::serve(listener, Arc::new(admin)));
            lines.push(format!("admin on {}", ports::admin_url(address, settings)));
        }
        Ok(lines)
    }

    fn open_public_ports(&mut self) -> Result<PublicPorts, ServerError> {
        let xmpp_port = self.ports.tcp(ports::XMPP)?.zip(self.xmpp_tls.take());
        let tls_address = self.ports.open(ports::TLS)?;
        let address = self.ports.open(ports::PLAIN)?.unwrap_or(self.settings.listen);
        let mut xmpp = None;
        if let Some(((address, listener), tls)) = xmpp_port {
            let runtime =
                links::start_pool("xmpp", self.layout.threads()).map_err(ServerError::OutOfResources)?;
            xmpp = Some(XmppPort { address, listener, tls, runtime });
        }
        Ok(PublicPorts { address, tls_address, xmpp })
    }

    /// Builds the state that the shards share. `address` is where `listen` is bound.
    fn build_node(&self, storage: &Storage, links: &Links, address: SocketAddr) -> Arc<Node> {
        let settings = &self.settings;
        let site = Arc::new(Site {
            settings: settings.clone(),
            secrets: storage.secrets.clone(),
            fleets: self.access.fleets.clone(),
            authorities: self.access.authorities.clone(),
            url: settings.public_url.clone().unwrap_or_else(|| PublicUrl::of_listener(address)),
            outside: self.outside.clone(),
            is_ready: storage.readiness.flag(),
        });
        Arc::new(Node {
            site,
            fleets: self.fleets.clone(),
            layout: self.layout,
            jobs: storage.store.jobs().to_vec(),
            clock: storage.client.clock.clone(),
            inboxes: storage.routes.inboxes.clone(),
            upward: self.uplinks.as_ref().map(|uplinks| uplinks.upward.clone()),
            has_channels: AtomicBool::new(self.uplinks.is_some() || !settings.channel.redirect.is_empty()),
            network_health: links.networks.table().network_health.clone(),
            address_limits: shard::AddressLimits::new(settings),
            watched: storage.routes.watched.clone(),
            capacity: self.backend.capacity,
            connections: Default::default(),
            buffered_bytes: Default::default(),
            store_queue_bytes: Default::default(),
        })
    }

    fn into_server(self, node: Arc<Node>, storage: &Storage, links: &Links) -> Server {
        Server {
            store: storage.store.clone(),
            readiness: storage.readiness.clone(),
            metrics: self.metrics,
            site: node.site.clone().into(),
            node,
            backend: self.backend,
            runtime: links.runtime.clone(),
            monitors: links.monitors.clone(),
            networks: links.networks.clone(),
            udp_push: links.udp_push.clone(),
            uplinks: self.uplinks,
            xmpp: None,
            certificate: self.certificate,
            tickets: storage.tickets.clone(),
            ports: self.ports,
            pauses: self.pauses,
        }
    }
}

impl Links {
    /// Logs where the admin port and the monitors' ports are, unless that has been done.
    fn log_addresses(&mut self) {
        for line in self.unlogged_addresses.drain(..) {
            tracing::info!("{line}");
        }
    }
}

/// Waits until the node has both an inbound relay and an outbound router. Returns false if it `is_stopped` first.
fn await_peers(uplinks: &Uplinks, readiness: &Readiness, is_stopped: &dyn Fn() -> bool) -> bool {
    tracing::info!("waiting for an inbound relay and an outbound router");
    while let Some(role) = uplinks.missing_peer() {
        readiness.set_lifecycle(if role == Role::Inbound {
            Lifecycle::AwaitingRelay
        } else {
            Lifecycle::AwaitingRouter
        });
        if is_stopped() {
            return false;
        }
        std::thread::sleep(CHECK_EVERY);
    }
    true
}
