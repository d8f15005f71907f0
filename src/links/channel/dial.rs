//! A node's links: it dials each relay and router, and redials whenever a link ends.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsConnector;

use super::pump::{self, Pump, PumpError};
use super::shard_bridge::{Inboxes, ShardBridge};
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

/// Deeper than the JSON of any event or command.
const LINE_NESTING: usize = 4;

/// The wait before a redial doubles from the minimum to the maximum. Each wait is shortened by up to half at
/// random.
const BACKOFF_MIN: Duration = Duration::from_millis(50);
const BACKOFF_MAX: Duration = Duration::from_secs(2);

/// While a peer keeps failing in the same way, that is logged this often.
const WARN_EVERY: Duration = Duration::from_secs(60);

/// Why an attempt to link to a peer has failed.
#[derive(Debug, thiserror::Error)]
enum DialError {
    #[error("{}", tls::cause(.0))]
    Connect(std::io::Error),
    #[error("no hello within channel.link_timeout")]
    TimedOut,
    #[error("it closed the link at our hello, as it would for a wrong token; check channel.token")]
    ClosedAtHello,
    #[error(transparent)]
    Pump(#[from] PumpError),
}

/// A node's handle on its hub, and on the links to its relays and routers.
pub struct Uplinks {
    pub upward: Arc<Queue<Upward>>,
    hub: watch::Sender<Hub>,
    has_wakeup_networks: Arc<AtomicBool>,
    /// Notified when a shard pushes to `upward`.
    upward_ready: Arc<Notify>,
    runtime: Handle,
}

impl Uplinks {
    /// Starts dialling. Nothing passes between the hub and the shards until [`Self::attach`].
    pub fn start(
        runtime: &Handle,
        settings: &Arc<Settings>,
        outside: &Arc<Outside>,
        layout: Layout,
        counters: Arc<Counters>,
    ) -> Result<Self, tls::SetupError> {
        let channel = &settings.channel;
        let relays = channel.inbound_relays.iter().map(|peer| (Role::Inbound, peer));
        let peers: Vec<_> =
            relays.chain(channel.outbound_routers.iter().map(|peer| (Role::Outbound, peer))).collect();
        if peers.is_empty() {
            tracing::warn!("channel.services can be reached through no relay; set channel.inbound_relays");
        }
        let ca = channel.ca.as_deref().map(|path| ("channel.ca", path));
        let needs_tls = peers.iter().any(|(_, peer)| peer.is_tls);
        let tls = TlsConnector::from(Arc::new(tls::client_config(ca, needs_tls)?));
        let host =
            || format!("{}-{}", rustix::system::uname().nodename().to_string_lossy(), std::process::id());
        let node = channel.node.clone().unwrap_or_else(host);

        let hub = watch::Sender::new(Hub::new(outside.clone(), layout, counters));
        for (role, peer) in peers {
            let (peer, node, settings, tls, hub) =
                (peer.clone(), node.clone(), settings.clone(), tls.clone(), hub.clone());
            runtime.spawn(Dialer { role, peer, node, settings, tls, hub }.run());
        }
        let upward_ready = Arc::new(Notify::new());
        let on_push = upward_ready.clone();
        let upward = Arc::new(Queue::new(UPWARD_MAX, move || on_push.notify_one()));
        let has_wakeup_networks = Arc::new(AtomicBool::new(!settings.wakeup.networks.is_empty()));
        Ok(Self { upward, hub, has_wakeup_networks, upward_ready, runtime: runtime.clone() })
    }

    pub fn attach(&self, inboxes: Inboxes, jobs: Arc<Queue<Job>>) {
        let (upward, upward_ready, has_wakeup_networks) =
            (self.upward.clone(), self.upward_ready.clone(), self.has_wakeup_networks.clone());
        self.runtime.spawn(
            ShardBridge { upward, upward_ready, inboxes, jobs, has_wakeup_networks, refused: None }
                .run(self.hub.clone()),
        );
    }

    /// While the hub is paused, routers are told of no more devices, and their commands wait.
    pub fn set_paused(&self, is_paused: bool) {
        self.hub.send_modify(|hub| hub.set_paused(is_paused));
    }

    /// While the previous process still runs, only the commands that it passes on are started.
    pub fn set_has_predecessor(&self, has_predecessor: bool) {
        self.hub.send_modify(|hub| hub.set_has_predecessor(has_predecessor));
    }

    /// Whether the hub has work for a shard or the store.
    pub fn has_tasks(&self) -> bool {
        self.hub.borrow().has_tasks()
    }

    /// Whether each router knows of every device.
    pub fn is_listed(&self) -> bool {
        self.hub.borrow().is_listed()
    }

    /// Removes all that is spooled, that the shards have sent or that routers have queued, and returns it as lines.
    pub fn hand_over(&self) -> Vec<Vec<u8>> {
        let mut lines = Vec::new();
        self.hub.send_modify(|hub| {
            while let Some(upward) = self.upward.pop() {
                hub.handle(upward);
            }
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
        self.has_wakeup_networks.store(!settings.wakeup.networks.is_empty(), Ordering::Relaxed);
    }

    /// Returns a role for which the node has no link, if there is one.
    pub fn missing_peer(&self) -> Option<Role> {
        self.hub.borrow().missing_peer()
    }

    pub fn spooled_bytes(&self) -> usize {
        self.hub.borrow().spooled_bytes()
    }
}

struct Dialer {
    role: Role,
    peer: Peer,
    node: String,
    settings: Arc<Settings>,
    tls: TlsConnector,
    hub: watch::Sender<Hub>,
}

impl Dialer {
    async fn run(self) {
        let kind = if self.role == Role::Inbound { "inbound relay" } else { "outbound router" };
        let (link_timeout, peer) = (*self.settings.channel.link_timeout, &self.peer);
        let (mut backoff, mut last_warning) = (BACKOFF_MIN, None);
        loop {
            let connected = timeout(link_timeout, self.connect()).await;
            match connected.unwrap_or(Err(DialError::TimedOut)) {
                Ok((pump, hints)) => {
                    tracing::info!("linked to the {kind} {peer}");
                    let (link, since) = (pump::next_link(), Instant::now());
                    self.hub.send_modify(|hub| hub.join(link, self.role, hints));
                    let cause = pump.run(link, &self.hub, Some(link_timeout)).await;
                    tracing::warn!("the link to the {kind} {peer} has ended: {cause}");
                    last_warning = None;
                    if since.elapsed() > BACKOFF_MAX {
                        backoff = BACKOFF_MIN;
                    }
                }
                Err(error) => {
                    let cause = error.to_string();
                    let is_repeat =
                        |(logged, at): &(String, Instant)| *logged == cause && at.elapsed() < WARN_EVERY;
                    if !last_warning.as_ref().is_some_and(is_repeat) {
                        tracing::warn!("cannot link to the {kind} {peer}: {cause}; still trying");
                        last_warning = Some((cause, Instant::now()));
                    }
                }
            }
            sleep(backoff.mul_f64(1.0 - fastrand::f64() / 2.0)).await;
            backoff = BACKOFF_MAX.min(2 * backoff);
        }
    }

    /// Connects and exchanges hellos. Also returns whether the peer gives hints.
    async fn connect(&self) -> Result<(Pump, bool), DialError> {
        let mut pump = Pump::new(self.open().await.map_err(DialError::Connect)?, &self.settings);
        let token = self.settings.channel.token.expose();
        pump.send_hello(Hello { role: Some(self.role), node: &self.node, service: "", token, hints: true })
            .await?;
        match pump.await_hello(|hello| Ok(hello.hints)).await {
            Ok(hints) => Ok((pump, hints)),
            Err(PumpError::Closed) => Err(DialError::ClosedAtHello),
            Err(error) => Err(error.into()),
        }
    }

    async fn open(&self) -> std::io::Result<Socket> {
        let socket = TcpStream::connect((self.peer.host.as_str(), self.peer.port)).await?;
        pump::set_socket_options(&socket, &self.settings)?;
        if !self.peer.is_tls {
            return Ok(Box::new(socket));
        }
        let name = ServerName::try_from(self.peer.host.clone()).map_err(std::io::Error::other)?;
        Ok(Box::new(self.tls.connect(name, socket).await?))
    }
}
