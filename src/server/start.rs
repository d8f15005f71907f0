//! A server's start, by itself or in the place of an earlier process.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32};

use rustls::ServerConfig;

use super::access::Access;
use super::handover::Predecessor;
use super::ports::{self, Ports, link_listener};
use super::shards::{Threads, bells, choose_drivers};
use super::store::{Opened, open_store};
use super::{CHECK_EVERY, Pauses, Server, out_of_resources};
use crate::config::{PublicUrl, Settings};
use crate::io::host;
use crate::links::admin::{self, Admin};
use crate::links::census::Census;
use crate::links::channel::Uplinks;
use crate::links::monitor::{self, Monitors};
use crate::links::store_client::{StoreClient, Waiting};
use crate::links::udp_push::UdpPush;
use crate::links::xmpp::Xmpp;
use crate::links::{self, Pause, wakeup};
use crate::metrics::Metrics;
use crate::protocols::Site;
use crate::protocols::channel::Outside;
use crate::protocols::channel::line::Role;
use crate::shard::{self, Node, Routes, ShardMessage};
use crate::store::FleetTable;
use crate::wire::tls::{self, Certificate, Tickets};

impl Server {
    /// Returns once the server is serving, or with `None` if it `is_stopped` while it waits for its peers.
    /// The settings must have passed [`super::preflight::check`]. `on_bound` is called once its ports are open.
    /// The error is one line, with the cause and the cure.
    pub fn start(
        settings: Settings,
        certificate: Arc<Certificate>,
        mut predecessor: Option<&mut Predecessor>,
        metrics: Arc<Metrics>,
        on_bound: impl FnOnce(),
        is_stopped: &dyn Fn() -> bool,
    ) -> Result<Option<Self>, String> {
        let settings = Arc::new(settings);
        let layout = host::layout(&settings);
        let xmpp_tls =
            settings.gcm.xmpp_listen.map(|_| tls::server_config(&certificate, None)).transpose()?;
        let fleets = Arc::<FleetTable>::default();
        let access = Access::prepare(&settings, &fleets)?;
        fleets.switch(access.fleets.clone());
        let open_files = host::raise_open_files();
        let bells = bells(layout.shards())?;
        let may_fall_back = predecessor.as_ref().is_none_or(|predecessor| !predecessor.offer.uses_io_uring);
        let (drivers, backend) = choose_drivers(&settings, &bells, open_files, may_fall_back)?;

        let (mut ports, pauses) = (Ports::new(settings.clone(), layout.shards()), Pauses::default());
        let outside = Arc::new(Outside::new(&settings.channel));
        let dial = || {
            let runtime = links::start_pool("channel", layout.threads()).map_err(out_of_resources)?;
            Uplinks::start(&runtime, &settings, &outside, layout, metrics.add_writer()).map(Arc::new)
        };
        let mut uplinks = None;
        if let Some(predecessor) = &mut predecessor {
            // All that needs no store is done while the last process still serves.
            pauses.ports.set(true);
            pauses.udp_push.set(true);
            predecessor.check(&settings, &backend)?;
            ports.inherit(predecessor.take_ports())?;
            uplinks = settings.channel.reaches_outside().then(dial).transpose()?;
            uplinks.iter().try_for_each(|uplinks| predecessor.await_peers(&settings, uplinks))?;
            predecessor.await_store_to_open()?;
        }

        let inboxes: Arc<[_]> = bells.iter().cloned().map(shard::inbox).collect();
        let waker = wakeup::Link::new(&settings, &metrics)?;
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
        let offer = predecessor.as_ref().map(|predecessor| &predecessor.offer);
        let Opened { store, health, secrets, workers } =
            open_store(&settings, &metrics, &fleets, &routes, &bells, offer)?;
        let tickets = if settings.tls.shared_tickets {
            Tickets::shared(secrets.clone())
        } else {
            Tickets::of_this_process()?
        };
        let device_tls = access.tls_config(&settings, &certificate, &tickets)?;
        let threads = Threads::spawn(&settings, layout, workers, store.clock())?;
        let asker = StoreClient::new(waiting, &*store, &settings.limits);
        let runtime = links::start().map_err(out_of_resources)?;
        runtime.spawn(waker.run(asker.clone(), metrics.add_writer()));

        let census = Arc::new(Census::new(&settings, layout, fleets.clone(), asker.clone()));
        runtime.spawn(census.clone().refresh_usage());

        let jobs = store.jobs().to_vec();
        let start_udp_push = |socket| {
            UdpPush::start(&runtime, &settings, socket, pauses.udp_push.clone(), &asker, metrics.add_writer())
        };
        let admin = Arc::new(Admin {
            token: settings.admin.token.clone(),
            asker: asker.clone(),
            census,
            monitors: Monitors::start(&runtime, settings.clone(), asker.clone(), metrics.add_writer())?,
            metrics: metrics.clone(),
            store,
            health,
            secrets: secrets.clone(),
            wakeups,
            udp_push: ports.udp()?.map(start_udp_push).transpose()?,
            node: Default::default(),
            closed: Some("starting\n").into(),
        });
        // Logged no sooner than they are of use, so that a start that fails prints its error alone.
        let mut link_lines =
            serve_links(&runtime, &admin, &mut ports, &settings, &certificate, &pauses.ports)?;
        let mut log_links = || link_lines.drain(..).for_each(|line| tracing::info!("{line}"));

        if predecessor.is_none() {
            uplinks = settings.channel.reaches_outside().then(dial).transpose()?;
        }
        if let Some(uplinks) = &uplinks {
            uplinks.attach(inboxes.clone(), jobs[0].clone());
            if predecessor.is_none() && !settings.channel.inbound_relays.is_empty() {
                log_links();
                if !await_peers(uplinks, &admin, is_stopped) {
                    // The store ends with the process. Closing it could wait for ever on shards that never ran.
                    return Ok(None);
                }
            }
        }

        // `listen` opens last, so that a server which answers there is ready.
        let xmpp = ports.tcp(ports::XMPP)?.zip(xmpp_tls);
        let tls_address = ports.open(ports::TLS)?;
        let address = ports.open(ports::PLAIN)?.unwrap_or(settings.listen);

        let site = Arc::new(Site {
            settings: settings.clone(),
            secrets,
            fleets: access.fleets.clone(),
            authorities: access.authorities.clone(),
            url: settings.public_url.clone().unwrap_or_else(|| PublicUrl::of_listener(address)),
            outside,
            is_ready: Arc::default(),
        });
        let node = Arc::new(Node {
            site: site.clone(),
            fleets,
            layout,
            jobs,
            clock: asker.clock.clone(),
            inboxes,
            upward: uplinks.as_ref().map(|uplinks| uplinks.upward.clone()),
            has_channels: AtomicBool::new(uplinks.is_some() || !settings.channel.redirect.is_empty()),
            coverage,
            admission: shard::Admission::new(&settings),
            watched,
            capacity: backend.capacity,
            connections: Default::default(),
            buffered_bytes: Default::default(),
            store_queue_bytes: Default::default(),
        });
        drivers.start_shards(threads, &node, &metrics);
        _ = admin.node.set(node.clone());
        let xmpp_runtime = xmpp.as_ref().map(|_| links::start_pool("xmpp", layout.threads()));
        let xmpp = xmpp.zip(xmpp_runtime.transpose().map_err(out_of_resources)?);
        let mut server = Self {
            node,
            site: site.clone().into(),
            backend,
            admin: admin.clone(),
            uplinks,
            xmpp: None,
            runtime,
            certificate,
            tickets,
            ports,
            pauses,
        };
        match &mut predecessor {
            Some(predecessor) => predecessor.take_over(&server, device_tls.clone())?,
            None => admin.udp_push.iter().try_for_each(UdpPush::await_ready)?,
        }

        on_bound();
        let (shards, room) = (layout.shards(), backend.capacity.in_all);
        tracing::info!("{shards} shards on {}, with room for {room} connections", backend.name());
        log_links();
        server.xmpp = xmpp.map(|(((address, listener), tls), runtime)| {
            tracing::info!("XMPP on tls://{address}");
            Xmpp::start(&runtime, (listener, &tls), site.clone(), asker, metrics.add_writer())
        });
        admin.set_closed(None);
        server.runtime.spawn(admin.clone().watch_store());
        server.pauses.ports.set(false);
        if let Some(address) = tls_address {
            server.listen(ports::TLS, device_tls)?;
            tracing::info!("TLS on https://{address}");
        }
        server.listen(ports::PLAIN, None)?;
        if settings.public_url.is_none() && (address.ip().is_unspecified() || settings.tls.listen.is_some()) {
            tracing::warn!("push URLs start with {}; set public_url to what senders use", site.url.as_str());
        }
        tracing::info!("listening on http://{address}");
        Ok(Some(server))
    }

    fn listen(&mut self, setting: &str, tls: Option<Arc<ServerConfig>>) -> Result<(), String> {
        let shards = (0..self.node.layout.shards()).cycle();
        for (listener, shard) in self.ports.shards_listeners(setting)?.into_iter().zip(shards) {
            self.node.tell(shard, ShardMessage::Listen(listener, tls.clone()));
        }
        Ok(())
    }
}

/// Opens the admin port and the monitors', and gives the log's lines for them.
fn serve_links(
    runtime: &tokio::runtime::Handle,
    admin: &Arc<Admin>,
    ports: &mut Ports,
    settings: &Settings,
    certificate: &Arc<Certificate>,
    pause: &Pause,
) -> Result<Vec<String>, String> {
    let listener =
        |socket, is_tls: bool| link_listener(socket, is_tls.then_some(certificate), settings, pause.clone());
    let (mut lines, admin_port) = (Vec::new(), ports.tcp(ports::ADMIN)?);
    for (setting, scheme) in [(ports::MONITOR, "tcp"), (ports::MONITOR_TLS, "tls")] {
        if let Some((address, socket)) = ports.tcp(setting)? {
            runtime.spawn(monitor::listen(admin.monitors.clone(), listener(socket, scheme == "tls")?));
            lines.push(format!("monitors on {scheme}://{address}"));
        }
    }
    if let Some((address, socket)) = admin_port {
        runtime.spawn(admin::serve(listener(socket, settings.admin.tls)?, admin.clone()));
        lines.push(format!("admin on {}", ports::admin_url(address, settings)));
    }
    Ok(lines)
}

/// Waits until the node has a peer of each kind, and says so, unless it `is_stopped` first.
fn await_peers(uplinks: &Uplinks, admin: &Admin, is_stopped: &dyn Fn() -> bool) -> bool {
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
