//! The sockets and the HTTP route of Open-Xchange UDP push. One task owns the hub, and moves its bytes.

mod pump;
pub mod route;
mod sockets;

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot, watch};

use self::pump::Pump;
use self::sockets::Sockets;
pub use self::sockets::bind;
use super::Pause;
use super::store_client::StoreClient;
use crate::config::{Distribution, Settings};
use crate::metrics::Counters;
use crate::protocols::udp_push::{Declined, Event};

/// Events on their way from the route to the hub.
const RAISED_MAX: usize = 256;

/// How long a server that stops waits for its events to go out.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

type Raiser = oneshot::Sender<Result<(), Declined>>;

#[derive(Clone, PartialEq, Eq)]
enum Stage {
    Restoring,
    Failed(String),
    Serving,
    Stopping,
    /// It has been told to stop, and has sent every event.
    Done,
}

/// The way to the task.
pub struct UdpPush {
    address: SocketAddr,
    settings: Arc<Settings>,
    counters: Arc<Counters>,
    runtime: Handle,
    raised: mpsc::Sender<(Event, Raiser)>,
    stage: watch::Sender<Stage>,
}

impl UdpPush {
    /// While the `pause` is on, datagrams wait in the socket. The error is one line, with the cause and the cure.
    pub fn start(
        runtime: &Handle,
        settings: &Arc<Settings>,
        socket: (SocketAddr, UdpSocket),
        pause: Pause,
        asker: &StoreClient,
        counters: Arc<Counters>,
    ) -> Result<Self, String> {
        let sockets = Sockets::open(socket, &settings.udp_push)?;
        let (address, stage) = (sockets.address, watch::Sender::new(Stage::Restoring));
        let _entered = runtime.enter();
        let pump =
            Pump::new(sockets, &settings.udp_push, asker.clone(), counters.clone()).map_err(|error| {
                format!("cannot watch udp_push.listen: {error}; raise fs.epoll.max_user_watches")
            })?;
        let (raised, to_hub) = mpsc::channel(RAISED_MAX);
        runtime.spawn(pump.run(to_hub, stage.clone(), pause));
        Ok(Self { address, settings: settings.clone(), counters, runtime: runtime.clone(), raised, stage })
    }

    /// Waits until what was stored is back. The shards must be running, since the store may be waiting on them.
    pub fn await_ready(&self) -> Result<(), String> {
        if let Some(Stage::Failed(cause)) =
            self.await_stage(|stage| *stage != Stage::Restoring, Duration::MAX)
        {
            return Err(cause);
        }
        let own = &self.settings.udp_push;
        if own.distribution == Distribution::Register && own.client_ranges.is_empty() {
            tracing::warn!("peers can register only their own addresses; set udp_push.client_ranges");
        }
        tracing::info!("UDP push on udp://{}", self.address);
        Ok(())
    }

    /// Has waiting events sent now, and later ones at once.
    pub fn drain(&self) {
        self.stage.send_replace(Stage::Stopping);
    }

    /// Waits a while for them to be sent. What is not stays in the store for the next start.
    pub fn finish(&self) {
        if self.await_stage(|stage| *stage == Stage::Done, STOP_PATIENCE).is_none() {
            tracing::warn!(
                "some UDP push events are not yet sent; those that are stored go at the next start"
            );
        }
    }

    fn await_stage(&self, is_awaited: fn(&Stage) -> bool, patience: Duration) -> Option<Stage> {
        let mut stage = self.stage.subscribe();
        self.runtime.block_on(async {
            Some(tokio::time::timeout(patience, stage.wait_for(is_awaited)).await.ok()?.ok()?.clone())
        })
    }
}
