//! A relay's links: it accepts nodes and services on any of its listeners.

use std::sync::Arc;

use rustls::ServerConfig;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::interval;
use tokio_rustls::TlsAcceptor;

use super::pump::{self, Pump};
use crate::config::Settings;
use crate::links::accept::Socket;
use crate::links::door::Door;
use crate::metrics::Counters;
use crate::model::{Clock, Tick};
use crate::protocols::channel::LinkId;
use crate::protocols::channel::line::Role;
use crate::protocols::channel::relay::Relay;

pub struct Listeners {
    runtime: Handle,
    shared: Arc<Shared>,
}

struct Shared {
    settings: Arc<Settings>,
    relay: watch::Sender<Relay>,
}

impl Listeners {
    pub fn start(runtime: Handle, settings: Arc<Settings>, counters: Arc<Counters>) -> Self {
        let relay = watch::Sender::new(Relay::new(settings.clone(), counters));
        runtime.spawn(keep_time(relay.clone()));
        Self { runtime, shared: Arc::new(Shared { settings, relay }) }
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
    let mut door = Door::new(listener, Default::default())?;
    loop {
        let (socket, mut place) = door.accept().await;
        let Ok(address) = socket.peer_addr() else { continue };
        let (shared, tls) = (shared.clone(), tls.clone());
        tokio::spawn(async move {
            let link = pump::next_link();
            let greeted =
                place.greet(*shared.settings.limits.sign_in_timeout, shared.greet(link, socket, tls)).await;
            drop(place);
            match greeted.unwrap_or_else(|| Err("no hello within limits.sign_in_timeout".into())) {
                Ok((pump, who)) => {
                    tracing::info!("linked to {who} at {address}");
                    let cause = pump.run(link, &shared.relay, None).await;
                    tracing::warn!("the link to {who} at {address} has ended: {cause}");
                }
                // A load balancer's health check says nothing, and is no news.
                Err(cause) if cause == pump::CLOSED => {}
                Err(cause) => tracing::warn!("refused a link from {address}: {cause}"),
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
        let stream: Socket = match tls {
            Some(tls) => Box::new(
                tls.accept(socket)
                    .await
                    .map_err(|error| format!("TLS failed: {}", crate::wire::tls::cause(&error)))?,
            ),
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
}
