//! A relay's links: it accepts nodes and services on any of its listeners.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::ServerConfig;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, interval, sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::pump::{self, Pump, Stream};
use crate::config::Settings;
use crate::counters::Counters;
use crate::model::{Clock, Tick};
use crate::protocols::channel::LinkId;
use crate::protocols::channel::line::Role;
use crate::protocols::channel::relay::Relay;

/// Sockets that have yet to say hello. Further ones wait in the kernel's backlog.
const STRANGERS_MAX: usize = 1024;

/// How long a listener is left alone after an accept fails for want of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Anyone who can connect can be refused, so refusals are logged at this rate at most.
const REFUSALS_A_SECOND: u32 = 20;

pub struct Listeners {
    runtime: Handle,
    shared: Arc<Shared>,
}

struct Shared {
    settings: Arc<Settings>,
    relay: watch::Sender<Relay>,
    strangers: Arc<Semaphore>,
    /// When the current second began, and the refusals in it.
    refusals: Mutex<(Instant, u32)>,
}

impl Listeners {
    pub fn start(runtime: Handle, settings: Arc<Settings>, counters: Arc<Counters>) -> Self {
        let relay = watch::Sender::new(Relay::new(settings.clone(), counters));
        runtime.spawn(keep_time(relay.clone()));
        let (strangers, refusals) = (Semaphore::new(STRANGERS_MAX).into(), Mutex::new((Instant::now(), 0)));
        Self { runtime, shared: Arc::new(Shared { settings, relay, strangers, refusals }) }
    }

    pub fn add(&self, listener: std::net::TcpListener, tls: Option<Arc<ServerConfig>>) {
        self.runtime.spawn(accept(listener, tls.map(TlsAcceptor::from), self.shared.clone()));
    }
}

async fn keep_time(relay: watch::Sender<Relay>) {
    let (clock, mut ticks) = (Clock::start(), interval(Tick::LENGTH));
    loop {
        ticks.tick().await;
        relay.send_if_modified(|relay| relay.set_time(clock.now().tick));
    }
}

async fn accept(
    listener: std::net::TcpListener,
    tls: Option<TlsAcceptor>,
    shared: Arc<Shared>,
) -> std::io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    loop {
        let permit = shared.strangers.clone().acquire_owned().await;
        let Ok((socket, address)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (shared, tls) = (shared.clone(), tls.clone());
        tokio::spawn(async move {
            let link = pump::next_link();
            let greeted =
                timeout(*shared.settings.limits.sign_in_timeout, shared.greet(link, socket, tls)).await;
            drop(permit);
            match greeted.unwrap_or_else(|_| Err("no hello within limits.sign_in_timeout".into())) {
                Ok((pump, who)) => {
                    tracing::info!("linked to {who} at {address}");
                    let cause = pump.run(link, &shared.relay, None).await;
                    tracing::warn!("the link to {who} at {address} has ended: {cause}");
                }
                Err(cause) => shared.log_refusal(address, &cause),
            }
        });
    }
}

impl Shared {
    /// Joins the peer to the relay, and says who it is.
    async fn greet(
        &self,
        link: LinkId,
        socket: TcpStream,
        tls: Option<TlsAcceptor>,
    ) -> Result<(Pump, String), String> {
        pump::prepare(&socket, &self.settings).map_err(|error| error.to_string())?;
        let stream: Box<dyn Stream> = match tls {
            Some(tls) => Box::new(tls.accept(socket).await.map_err(|error| format!("TLS failed: {error}"))?),
            None => Box::new(socket),
        };
        let mut pump = Pump::new(stream, &self.settings);
        let greeted = pump.await_hello(|hello| {
            let mut outcome = Ok(());
            self.relay.send_modify(|relay| outcome = relay.join(link, hello));
            outcome.map(|()| match hello.role {
                Some(role @ (Role::Inbound | Role::Outbound)) => {
                    format!("the node {:?} ({})", hello.node, role.name())
                }
                _ => format!("the service {}", hello.service),
            })
        });
        let who = greeted.await?;
        Ok((pump, who))
    }

    fn log_refusal(&self, address: SocketAddr, cause: &str) {
        // A load balancer's health check says nothing, and is no news.
        if cause == pump::CLOSED {
            return;
        }
        let (since, count) = &mut *self.refusals.lock();
        if since.elapsed() >= Duration::from_secs(1) {
            (*since, *count) = (Instant::now(), 0);
        }
        *count += 1;
        if *count <= REFUSALS_A_SECOND {
            tracing::warn!("refused a link from {address}: {cause}");
        }
    }
}
