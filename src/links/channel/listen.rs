//! A relay's links: it accepts nodes and services on any of its listeners.

use std::io;
use std::sync::Arc;

use rustls::ServerConfig;

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::interval;

use super::pump::{self, Pump, PumpError};
use crate::config::Settings;
use crate::links::accept::{Acceptor, Incoming, Unauthenticated};
use crate::metrics::Counters;
use crate::model::{Clock, Tick};
use crate::protocols::channel::LinkId;
use crate::protocols::channel::line::Role;
use crate::protocols::channel::relay::Relay;
use crate::wire::tls;

/// Why a connection did not become a link.
#[derive(Debug, thiserror::Error)]
enum JoinError {
    #[error("TLS failed: {}", tls::cause(.0))]
    Tls(io::Error),
    #[error("no hello within limits.sign_in_timeout")]
    TimedOut,
    #[error(transparent)]
    Pump(#[from] PumpError),
}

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
        runtime.spawn(tick_relay(relay.clone()));
        Self { runtime, shared: Arc::new(Shared { settings, relay }) }
    }

    pub fn add(&self, listener: std::net::TcpListener, tls: Option<Arc<ServerConfig>>) {
        let shared = self.shared.clone();
        let serve = move |incoming, unauthenticated| shared.clone().serve(incoming, unauthenticated);
        self.runtime.spawn(Acceptor::new(listener, tls).run(serve));
    }
}

async fn tick_relay(relay: watch::Sender<Relay>) {
    let (clock, mut ticks) = (Clock::start(), interval(Tick::LENGTH));
    loop {
        ticks.tick().await;
        relay.send_if_modified(|relay| relay.set_time(clock.now().tick));
    }
}

impl Shared {
    async fn serve(self: Arc<Self>, incoming: Incoming, mut unauthenticated: Unauthenticated) {
        let (link, address) = (pump::next_link(), unauthenticated.peer);
        let joined =
            unauthenticated.within(*self.settings.limits.sign_in_timeout, self.join(link, incoming)).await;
        drop(unauthenticated);
        match joined.unwrap_or(Err(JoinError::TimedOut)) {
            Ok((pump, peer)) => {
                tracing::info!("linked to {peer} at {address}");
                let cause = pump.run(link, &self.relay, None).await;
                tracing::warn!("the link to {peer} at {address} has ended: {cause}");
            }
            // A load balancer's health check closes without sending anything, and is not worth logging.
            Err(JoinError::Pump(PumpError::Closed)) => {}
            Err(error) => tracing::warn!("refused a link from {address}: {error}"),
        }
    }

    /// Reads the peer's hello and adds its link to the relay. Also returns a description of the peer, for the log.
    async fn join(&self, link: LinkId, incoming: Incoming) -> Result<(Pump, String), JoinError> {
        pump::set_socket_options(&incoming.tcp, &self.settings).map_err(PumpError::Io)?;
        let established = incoming.establish().await.map_err(JoinError::Tls)?;
        let mut pump = Pump::new(established.socket, &self.settings);
        let joining = pump.await_hello(|hello| {
            let mut outcome = Ok(());
            self.relay.send_modify(|relay| outcome = relay.join(link, hello));
            outcome.map(|()| match hello.role {
                Some(role @ (Role::Inbound | Role::Outbound)) => {
                    format!("the node {:?} ({})", hello.node, role.name())
                }
                _ => format!("the service {}", hello.service),
            })
        });
        let peer = joining.await?;
        Ok((pump, peer))
    }
}
