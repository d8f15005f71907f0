//! A node's links: it dials each relay and router for ever.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsConnector;

use super::courier::{Courier, Inboxes};
use super::pump::{self, Pump};
use crate::config::{Peer, Settings};
use crate::links::accept::Socket;
use crate::metrics::Counters;
use crate::model::Layout;
use crate::protocols::channel::line::{Hello, Line, Role};
use crate::protocols::channel::node::Hub;
use crate::protocols::channel::{Outside, Upward};
use crate::queue::Queue;
use crate::store::Job;
use crate::wire::{json, tls};

const UPWARD_MAX: usize = 1024;

/// More than any line of news or order has.
const LINE_NESTING: usize = 4;

/// The gap before a redial doubles from the first to the last, and is then cut by up to half at random.
const REDIAL_AFTER: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));

/// While a peer keeps failing in the same way, that is logged this often.
const WARN_EVERY: Duration = Duration::from_secs(60);

pub struct Uplinks {
    pub upward: Arc<Queue<Upward>>,
    hub: watch::Sender<Hub>,
    wakes: Arc<AtomicBool>,
    /// Rings for `upward`.
    bell: Arc<Notify>,
    runtime: Handle,
}

impl Uplinks {
    /// Nothing passes between it and the shards until it is attached.
    pub fn start(
        runtime: &Handle,
        settings: &Arc<Settings>,
        outside: &Arc<Outside>,
        layout: Layout,
        counters: Arc<Counters>,
    ) -> Result<Self, String> {
        let channel = &settings.channel;
        let relays = channel.inbound_relays.iter().map(|peer| (Role::Inbound, peer));
        let peers: Vec<_> =
            relays.chain(channel.outbound_routers.iter().map(|peer| (Role::Outbound, peer))).collect();
        if peers.is_empty() {
            tracing::warn!("channel.services can be reached through no relay; set channel.inbound_relays");
        }
        let authority = channel.ca.as_deref().map(|path| ("channel.ca", path));
        let tls = TlsConnector::from(Arc::new(tls::client_config(
            authority,
            peers.iter().any(|(_, peer)| peer.is_tls),
        )?));
        let host =
            || format!("{}-{}", rustix::system::uname().nodename().to_string_lossy(), std::process::id());
        let node = channel.node.clone().unwrap_or_else(host);

        let hub = watch::Sender::new(Hub::new(outside.clone(), layout, counters));
        for (role, peer) in peers {
            let (peer, node, settings, tls, hub) =
                (peer.clone(), node.clone(), settings.clone(), tls.clone(), hub.clone());
            runtime.spawn(Dialler { role, peer, node, settings, tls, hub }.run());
        }
        let bell = Arc::new(Notify::new());
        let ringer = bell.clone();
        let upward = Arc::new(Queue::new(UPWARD_MAX, move || ringer.notify_one()));
        let wakes = Arc::new(AtomicBool::new(!settings.wakeup.networks.is_empty()));
        Ok(Self { upward, hub, wakes, bell, runtime: runtime.clone() })
    }

    pub fn attach(&self, inboxes: Inboxes, jobs: Arc<Queue<Job>>) {
        let (upward, bell, wakes) = (self.upward.clone(), self.bell.clone(), self.wakes.clone());
        self.runtime
            .spawn(Courier { upward, bell, inboxes, jobs, wakes, refused: None }.run(self.hub.clone()));
    }

    /// While it is paused, routers are told of no more devices, and their orders wait.
    pub fn set_paused(&self, is_paused: bool) {
        self.hub.send_modify(|hub| hub.set_paused(is_paused));
    }

    /// While it has one, only the orders that it inherits are started.
    pub fn set_has_predecessor(&self, has_predecessor: bool) {
        self.hub.send_modify(|hub| hub.set_has_predecessor(has_predecessor));
    }

    /// Whether it has something for a shard.
    pub fn has_tasks(&self) -> bool {
        self.hub.borrow().has_tasks()
    }

    /// Whether each router knows of every device.
    pub fn is_listed(&self) -> bool {
        self.hub.borrow().is_listed()
    }

    /// Gives up all that is spooled, that the shards have sent or that routers have ordered, as links' lines.
    pub fn hand_over(&self) -> Vec<Vec<u8>> {
        let mut lines = Vec::new();
        self.hub.send_modify(|hub| {
            std::iter::from_fn(|| self.upward.pop()).for_each(|upward| hub.handle(upward));
            lines = hub.hand_over();
        });
        lines
    }

    pub fn inherit(&self, lines: Vec<Vec<u8>>) {
        let mut parser = json::Parser::new(LINE_NESTING);
        self.hub.send_modify(|hub| {
            for mut text in lines {
                let document = parser.object(&mut text);
                let line = document.as_ref().and_then(|document| Line::read(document.root()).ok());
                hub.inherit(line.unwrap_or(Line::Unknown));
            }
        });
    }

    pub fn reload(&self, settings: &Settings) {
        self.wakes.store(!settings.wakeup.networks.is_empty(), Ordering::Relaxed);
    }

    /// The kind of peer that the node has none of.
    pub fn lacks(&self) -> Option<Role> {
        self.hub.borrow().lacks()
    }

    pub fn spooled_bytes(&self) -> usize {
        self.hub.borrow().spooled_bytes()
    }
}

struct Dialler {
    role: Role,
    peer: Peer,
    node: String,
    settings: Arc<Settings>,
    tls: TlsConnector,
    hub: watch::Sender<Hub>,
}

impl Dialler {
    async fn run(self) {
        let kind = if self.role == Role::Inbound { "inbound relay" } else { "outbound router" };
        let (patience, peer) = (*self.settings.channel.link_timeout, &self.peer);
        let (mut gap, mut warned) = (REDIAL_AFTER.0, None);
        loop {
            let greeted = timeout(patience, self.connect()).await;
            match greeted.unwrap_or_else(|_| Err("no hello within channel.link_timeout".into())) {
                Ok((pump, hints)) => {
                    tracing::info!("linked to the {kind} {peer}");
                    let (link, since) = (pump::next_link(), Instant::now());
                    self.hub.send_modify(|hub| hub.join(link, self.role, hints));
                    let cause = pump.run(link, &self.hub, Some(patience)).await;
                    tracing::warn!("the link to the {kind} {peer} has ended: {cause}");
                    warned = None;
                    if since.elapsed() > REDIAL_AFTER.1 {
                        gap = REDIAL_AFTER.0;
                    }
                }
                Err(cause) => {
                    let is_known =
                        |(said, at): &(String, Instant)| *said == cause && at.elapsed() < WARN_EVERY;
                    if !warned.as_ref().is_some_and(is_known) {
                        tracing::warn!("cannot link to the {kind} {peer}: {cause}; still trying");
                        warned = Some((cause, Instant::now()));
                    }
                }
            }
            sleep(gap.mul_f64(1.0 - fastrand::f64() / 2.0)).await;
            gap = REDIAL_AFTER.1.min(2 * gap);
        }
    }

    /// Also says whether the peer gives hints.
    async fn connect(&self) -> Result<(Pump, bool), String> {
        let mut pump = Pump::new(self.open().await.map_err(|error| tls::cause(&error))?, &self.settings);
        let token = self.settings.channel.token.expose();
        pump.say_hello(Hello { role: Some(self.role), node: &self.node, service: "", token, hints: true })
            .await?;
        match pump.await_hello(|hello| Ok(hello.hints)).await {
            Err(cause) if cause == pump::CLOSED => {
                Err("it closed the link at our hello, as it would for a wrong token; check channel.token"
                    .into())
            }
            hints => Ok((pump, hints?)),
        }
    }

    async fn open(&self) -> std::io::Result<Socket> {
        let socket = TcpStream::connect((self.peer.host.as_str(), self.peer.port)).await?;
        pump::prepare(&socket, &self.settings)?;
        if !self.peer.is_tls {
            return Ok(Box::new(socket));
        }
        let name = ServerName::try_from(self.peer.host.clone()).map_err(std::io::Error::other)?;
        Ok(Box::new(self.tls.connect(name, socket).await?))
    }
}
