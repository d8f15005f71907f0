//! The sockets of Open-Xchange UDP push. One task owns the hub, and moves its bytes.

mod pump;

mod sockets;

use std::io;
use std::net::{SocketAddr, SocketAddrV4, UdpSocket};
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
use crate::metrics::udp_push::Rejection;
use crate::protocols::udp_push::{Event, RaiseError};
use crate::store::Refusal;

/// The most events that may be queued between the admin API and the hub.
const SUBMISSIONS_MAX: usize = 256;

/// How long a server that stops waits for its events to go out.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

type ReplySender = oneshot::Sender<Result<(), RaiseError>>;

/// Why UDP push cannot start. Each message is one line, with the cause and the cure.
#[derive(Debug, thiserror::Error)]
pub enum UdpPushError {
    #[error(
        "cannot join {group}: {error}; set udp_push.multicast.interface to this host's address on the servers' \
         network, and leave the group's port free"
    )]
    Join { group: SocketAddrV4, error: io::Error },
    #[error("cannot watch udp_push.listen: {0}; raise fs.epoll.max_user_watches")]
    Register(io::Error),
    #[error("cannot read UDP push's registrations: {}; check the disk", .0.cause())]
    Restore(Refusal),
}

/// Why an event from the admin API was not accepted.
#[derive(Debug, thiserror::Error)]
pub enum SubmitError {
    #[error("users alone is over udp_push.event_memory; split it, or raise that")]
    TooLarge,
    #[error("waiting events are at udp_push.event_memory; try again later")]
    Full,
    #[error("too many events are on their way to the store; try again later")]
    Busy,
    #[error("{}; try again later", .0.cause())]
    Store(Refusal),
}

#[derive(Clone, PartialEq, Eq)]
enum Stage {
    Restoring,
    Failed(Refusal),
    Serving,
    Stopping,
    /// The task has been told to stop, and has sent every event.
    Done,
}

/// A handle on the task that owns the hub.
pub struct UdpPush {
    address: SocketAddr,
    settings: Arc<Settings>,
    counters: Arc<Counters>,
    runtime: Handle,
    submissions: mpsc::Sender<(Event, ReplySender)>,
    stage: watch::Sender<Stage>,
}

impl UdpPush {
    /// Starts the task. While `pause` is on, datagrams wait in the socket.
    pub fn start(
        runtime: &Handle,
        settings: &Arc<Settings>,
        socket: (SocketAddr, UdpSocket),
        pause: Pause,
        store: &StoreClient,
        counters: Arc<Counters>,
    ) -> Result<Self, UdpPushError> {
        let sockets = Sockets::open(socket, &settings.udp_push)?;
        let (address, stage) = (sockets.address, watch::Sender::new(Stage::Restoring));
        let _entered = runtime.enter();
        let pump = Pump::new(sockets, &settings.udp_push, store.clone(), counters.clone())
            .map_err(UdpPushError::Register)?;
        let (submissions, receiver) = mpsc::channel(SUBMISSIONS_MAX);
        runtime.spawn(pump.run(receiver, stage.clone(), pause));
        Ok(Self {
            address,
            settings: settings.clone(),
            counters,
            runtime: runtime.clone(),
            submissions,
            stage,
        })
    }

    /// Waits until the stored records have been loaded. The shards must be running, since the store may be waiting
    /// for them.
    pub fn await_ready(&self) -> Result<(), UdpPushError> {
        if let Some(Stage::Failed(refusal)) =
            self.await_stage(|stage| *stage != Stage::Restoring, Duration::MAX)
        {
            return Err(UdpPushError::Restore(refusal));
        }
        let own = &self.settings.udp_push;
        if own.distribution == Distribution::Register && own.client_ranges.is_empty() {
            tracing::warn!("peers can register only their own addresses; set udp_push.client_ranges");
        }
        tracing::info!("UDP push on udp://{}", self.address);
        Ok(())
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Passes an event to the hub, and waits until the hub has accepted or declined it.
    pub async fn submit(&self, event: Event) -> Result<(), SubmitError> {
        let refused = &self.counters.udp_push.refused;
        if event.bytes() > self.settings.udp_push.event_memory.bytes() {
            refused[Rejection::EventsFull as usize].add(1);
            return Err(SubmitError::TooLarge);
        }
        let (reply_to, reply) = oneshot::channel();
        if self.submissions.try_send((event, reply_to)).is_err() {
            refused[Rejection::Busy as usize].add(1);
            return Err(SubmitError::Busy);
        }
        reply.await.unwrap_or(Err(RaiseError::Busy)).map_err(|declined| match declined {
            RaiseError::Full => SubmitError::Full,
            RaiseError::Busy => SubmitError::Busy,
            RaiseError::Store(refusal) => SubmitError::Store(refusal),
        })
    }

    /// Has the hub send its waiting events now, and any later ones without delay.
    pub fn drain(&self) {
        self.stage.send_replace(Stage::Stopping);
    }

    /// Waits a while for a drain to end. Stored events that are still unsent go out at the next start.
    pub fn finish(&self) {
        if self.await_stage(|stage| *stage == Stage::Done, STOP_TIMEOUT).is_none() {
            tracing::warn!(
                "some UDP push events are not yet sent; those that are stored go at the next start"
            );
        }
    }

    fn await_stage(&self, is_awaited: fn(&Stage) -> bool, timeout: Duration) -> Option<Stage> {
        let mut stage = self.stage.subscribe();
        self.runtime.block_on(async {
            Some(tokio::time::timeout(timeout, stage.wait_for(is_awaited)).await.ok()?.ok()?.clone())
        })
    }
}
