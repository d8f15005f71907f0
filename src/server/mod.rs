//! Puts the store, the shards and the links together, and takes them down again.

mod access;
mod ports;
pub mod preflight;
mod reload;
mod shards;
mod store;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::{Duration, Instant};

use self::access::Access;
use self::ports::bind_link;
pub use self::ports::{bind, bind_admin};
use self::shards::{Threads, choose_drivers};
use self::store::{Opened, open_store};
use crate::config::{PublicUrl, Settings};
use crate::counters::Totals;
use crate::io::{Bell, host};
use crate::links::admin::{self, Admin};
use crate::links::census::Census;
use crate::links::channel::Uplinks;
use crate::links::monitor::{self, Monitors};
use crate::links::store_client::{StoreClient, Waiting};
use crate::links::udp_push::UdpPush;
use crate::links::xmpp::Xmpp;
use crate::links::{self, wakeup};
use crate::protocols::Site;
use crate::protocols::channel::Outside;
use crate::protocols::channel::line::Role;
use crate::shard::{self, Node, Routes, ShardMessage};
use crate::store::FleetTable;
use crate::wire::tls::{self, Certificate, Tickets};

/// How often a start or a stop that waits looks at what it waits for.
pub const CHECK_EVERY: Duration = Duration::from_millis(20);

pub struct Server {
    node: Arc<Node>,
    admin: Arc<Admin>,
    uplinks: Option<Uplinks>,
    xmpp: Option<Xmpp>,
    runtime: tokio::runtime::Handle,
    certificate: Arc<Certificate>,
    tickets: Tickets,
    /// Copies of the shards' listeners, by which to stop them.
    listeners: Vec<TcpListener>,
}

impl Server {
    /// Returns once the server is serving, or with `None` if it `is_stopped` while it waits for its peers.
    /// The settings must have passed [`preflight::check`]. `on_bound` is called once its ports are open.
    /// The error is one line, with the cause and the cure.
    pub fn start(
        settings: Settings,
        certificate: Arc<Certificate>,
        on_bound: impl FnOnce(&Totals),
        is_stopped: impl FnMut() -> bool,
    ) -> Result<Option<Self>, String> {
        let settings = Arc::new(settings);
        let layout = host::layout(&settings);
        let shards = layout.shards();
        let xmpp_tls =
            settings.gcm.xmpp_listen.map(|_| tls::server_config(&certificate, None)).transpose()?;
        let fleets = Arc::<FleetTable>::default();
        let access = Access::prepare(&settings, &fleets)?;
        fleets.switch(access.fleets.clone());
        let open_files = host::raise_open_files();
        let bells = bells(shards)?;
        let (drivers, capacity) = choose_drivers(&settings, &bells, open_files)?;

        let totals = Arc::new(Totals::default());
        let inboxes: Arc<[_]> = bells.iter().cloned().map(shard::inbox).collect();
        let waker = wakeup::Link::new(&settings, &totals)?;
        let (coverage, wakeups) = (waker.networks.roster.coverage.clone(), waker.switchboard.clone());
        let waiting = Arc::new(Waiting::default());
        let (watched, wakes) = (Arc::<AtomicU32>::default(), waker.notices.clone());
        let routes = Routes {
            layout,
            inboxes: inboxes.clone(),
            wakes,
            links: waiting.clone(),
            watched: watched.clone(),
        };
        let Opened { store, health, secrets, workers } =
            open_store(&settings, &totals, &fleets, &routes, &bells)?;
        let tickets = if settings.tls.shared_tickets {
            Tickets::shared(secrets.clone())
        } else {
            Tickets::of_this_process()?
        };
        let device_tls = access.tls_config(&settings, &certificate, &tickets)?;
        let threads = Threads::spawn(&settings, layout, workers, store.clock())?;
        let asker = StoreClient::new(waiting, &*store, &settings.limits);
        let runtime = links::start().map_err(out_of_resources)?;
        runtime.spawn(waker.run(asker.clone(), totals.enrol()));

        let census = Arc::new(Census::new(&settings, layout, fleets.clone(), asker.clone()));
        runtime.spawn(census.clone().refresh_usage());

        let jobs = store.jobs().to_vec();
        let admin = Arc::new(Admin {
            token: settings.admin.token.clone(),
            asker: asker.clone(),
            census,
            monitors: Monitors::start(&runtime, settings.clone(), asker.clone(), totals.enrol())?,
            totals: totals.clone(),
            store,
            health,
            wakeups,
            udp_push: UdpPush::start(&runtime, &settings, &asker, totals.enrol())?,
            node: Default::default(),
            closed: Some("starting\n").into(),
        });
        let (admin_url, listener) = bind_admin(settings.admin.of_server(), &settings, &certificate)?;
        runtime.spawn(admin::serve(listener, admin.clone()));
        let mut monitor_urls = Vec::new();
        for (setting, address, scheme) in [
            ("monitor.listen", settings.monitor.listen, "tcp"),
            ("monitor.tls_listen", settings.monitor.tls_listen, "tls"),
        ] {
            let Some(address) = address else { continue };
            let (address, listener) =
                bind_link(setting, address, (scheme == "tls").then_some(&certificate), &settings)?;
            runtime.spawn(monitor::listen(admin.monitors.clone(), listener));
            monitor_urls.push(format!("{scheme}://{address}"));
        }
        // Logged no sooner than it is of use, so that a start that fails prints its error alone.
        let log_admin = || {
            monitor_urls.iter().for_each(|url| tracing::info!("monitors on {url}"));
            tracing::info!("admin on {admin_url}");
        };

        let outside = Arc::new(Outside::new(&settings.channel));
        let start = || {
            let runtime = links::start_pool("channel", layout.threads()).map_err(out_of_resources)?;
            Uplinks::start(&runtime, &settings, &outside, (layout, &inboxes, &jobs[0]), totals.enrol())
        };
        let uplinks = settings.channel.reaches_outside().then(start).transpose()?;
        let awaited = uplinks.as_ref().filter(|_| !settings.channel.inbound_relays.is_empty());
        if let Some(uplinks) = awaited {
            log_admin();
            if !await_peers(uplinks, &admin, is_stopped) {
                // The store ends with the process. Closing it could wait for ever on shards that never ran.
                return Ok(None);
            }
        }

        // `listen` opens last, so that a server which answers there is ready.
        let bind_secure = |setting, address: Option<SocketAddr>, tls, count| match address.zip(tls) {
            Some((address, tls)) => bind(setting, address, count, &settings).map(|bound| Some((bound, tls))),
            None => Ok(None),
        };
        let xmpp = bind_secure("gcm.xmpp_listen", settings.gcm.xmpp_listen, xmpp_tls, 1)?;
        let secure = bind_secure("tls.listen", settings.tls.listen, device_tls, shards)?;
        let (address, plain) = bind("listen", settings.listen, shards, &settings)?;

        let url = settings.public_url.clone().unwrap_or_else(|| PublicUrl::of_listener(address));
        let node = Arc::new(Node {
            site: Arc::new(Site {
                settings: settings.clone(),
                secrets,
                fleets: access.fleets.clone(),
                authorities: access.authorities.clone(),
                url,
                outside,
                is_ready: Arc::default(),
            }),
            fleets,
            layout,
            jobs,
            clock: asker.clock.clone(),
            inboxes,
            upward: uplinks.as_ref().map(|uplinks| uplinks.upward.clone()),
            has_channels: AtomicBool::new(uplinks.is_some() || !settings.channel.redirect.is_empty()),
            coverage,
            admission: shard::Admission::new(&settings, &totals),
            watched,
            capacity,
            connections: Default::default(),
            buffered_bytes: Default::default(),
            store_queue_bytes: Default::default(),
        });
        let backend = drivers.start_shards(threads, &node, &totals);
        _ = admin.node.set(node.clone());
        admin.udp_push.iter().try_for_each(UdpPush::await_ready)?;
        on_bound(&totals);
        tracing::info!("{shards} shards on {backend}, with room for {} connections", capacity.in_all);

        if awaited.is_none() {
            log_admin();
        }
        let xmpp = xmpp.map(|((address, mut listener), tls)| {
            tracing::info!("XMPP on tls://{address}");
            let runtime = links::start_pool("xmpp", layout.threads()).map_err(out_of_resources)?;
            Ok::<_, String>(Xmpp::start(
                &runtime,
                (listener.remove(0), &tls),
                node.site.clone(),
                asker,
                totals.enrol(),
            ))
        });
        let xmpp = xmpp.transpose()?;
        admin.set_closed(None);
        runtime.spawn(admin.clone().watch_store());
        let mut server =
            Self { node, admin, uplinks, xmpp, runtime, certificate, tickets, listeners: Vec::new() };
        if let Some(((address, listeners), config)) = secure {
            server.hand_out(listeners, Some(&config))?;
            tracing::info!("TLS on https://{address}");
        }
        server.hand_out(plain, None)?;
        if settings.public_url.is_none() && (address.ip().is_unspecified() || settings.tls.listen.is_some()) {
            tracing::warn!(
                "push URLs start with {}; set public_url to what senders use",
                server.node.site.url.as_str()
            );
        }
        tracing::info!("listening on http://{address}");
        Ok(Some(server))
    }

    fn hand_out(
        &mut self,
        listeners: Vec<TcpListener>,
        tls: Option<&Arc<rustls::ServerConfig>>,
    ) -> Result<(), String> {
        for (listener, inbox) in listeners.into_iter().zip(self.node.inboxes.iter()) {
            self.listeners.push(listener.try_clone().map_err(out_of_resources)?);
            inbox.push_or_wait(ShardMessage::Listen(listener, tls.cloned()));
            inbox.notify();
        }
        Ok(())
    }

    /// Fails `/readyz`, and goes on serving.
    pub fn announce_stop(&self) {
        self.admin.set_closed(Some("stopping\n"));
    }

    /// Stops accepting, and has the shards close their devices at random over `spread`.
    pub fn drain(&self, spread: Duration) {
        self.xmpp.iter().for_each(|xmpp| xmpp.drain(spread));
        self.admin.udp_push.iter().for_each(UdpPush::drain);
        for listener in &self.listeners {
            _ = socket2::SockRef::from(listener).shutdown(std::net::Shutdown::Read);
        }
        for inbox in self.node.inboxes.iter() {
            inbox.push_or_wait(ShardMessage::Drain(spread));
            inbox.notify();
        }
    }

    pub fn connections(&self) -> usize {
        self.node.connections.load(Ordering::Relaxed) + self.xmpp.as_ref().map_or(0, Xmpp::connections)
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
        self.admin.store.close();
    }
}

/// Whether the kernel allows the shards that the settings ask for. It makes their drivers, as a start does.
pub fn check_host(settings: &Settings) -> Result<(), String> {
    let open_files = host::raise_open_files();
    choose_drivers(settings, &bells(host::layout(settings).shards())?, open_files).map(drop)
}

fn bells(shards: usize) -> Result<Vec<Bell>, String> {
    (0..shards).map(|_| Bell::new()).collect::<Result<_, _>>().map_err(out_of_resources)
}

/// Waits until the node has a peer of each kind, and says so, unless it `is_stopped` first.
fn await_peers(uplinks: &Uplinks, admin: &Admin, mut is_stopped: impl FnMut() -> bool) -> bool {
    tracing::info!("waiting for an inbound relay and an outbound router");
    while let Some(role) = uplinks.lacks() {
        admin.set_closed(Some(match role {
            Role::Inbound => "waiting for one of channel.inbound_relays\n",
            _ => "waiting for one of channel.outbound_routers\n",
        }));
        if is_stopped() {
            return false;
        }
        std::thread::sleep(CHECK_EVERY);
    }
    true
}

pub fn out_of_resources(error: std::io::Error) -> String {
    format!("cannot start: {error}; raise the limits on open files and threads, or use fewer shards")
}
