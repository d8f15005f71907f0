//! Sends wake-up datagrams, when the [`Waker`] says.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;
use tokio::sync::Notify;

use crate::config::Settings;
use crate::counters::Counters;
use crate::delivery::Waker;
use crate::model::{Clock, DeviceId};
use crate::queue::{Queue, RETRY_AFTER};
use crate::store::{Job, Request, Wake};

const NOTICES_MAX: usize = 1024;
const WORK_PER_PASS: usize = 256;
const IDLE_WAIT: Duration = Duration::from_secs(3600);
const WARN_EVERY: Duration = Duration::from_secs(60);

pub struct Link {
    pub notices: Arc<Queue<(DeviceId, Wake)>>,
    bell: Arc<Notify>,
    /// For IPv4 and IPv6, each opened when first needed.
    sockets: [Option<UdpSocket>; 2],
    warned_at: Option<Instant>,
}

impl Link {
    pub fn new() -> Self {
        let bell = Arc::new(Notify::new());
        let ringer = bell.clone();
        let notices = Arc::new(Queue::new(NOTICES_MAX, move || ringer.notify_one()));
        Self { notices, bell, sockets: [None, None], warned_at: None }
    }

    pub async fn run(mut self, settings: Arc<Settings>, jobs: Arc<Queue<Job>>, counters: Arc<Counters>) {
        let (mut waker, clock) = (Waker::new(settings), Clock::start());
        // The store may be waiting for room in `notices`, so this must never wait for room in `jobs`.
        let mut unsent = None;
        loop {
            let now = clock.now();
            for _ in 0..WORK_PER_PASS {
                let Some((device, wake)) = self.notices.pop() else { break };
                if let Some(target) = waker.handle(device, wake, now) {
                    match self.send(target).await {
                        Ok(()) => counters.wakeups.add(1),
                        Err(error) => self.warn(target, &error),
                    }
                }
            }
            let claim = |device| Job { request: Request::ClaimWake { device }, ticket: None };
            while let Some(job) = unsent.take().or_else(|| waker.poll_claim(now).map(claim)) {
                if let Err(job) = jobs.push(job) {
                    unsent = Some(job);
                    break;
                }
            }
            jobs.notify();
            let due = waker.next_due(now).map_or(IDLE_WAIT, |due| clock.until(due));
            if self.notices.may_sleep() {
                _ = tokio::time::timeout(
                    if unsent.is_some() { RETRY_AFTER } else { due },
                    self.bell.notified(),
                )
                .await;
            } else {
                tokio::task::yield_now().await;
            }
            self.notices.awake();
        }
    }

    async fn send(&mut self, target: SocketAddr) -> io::Result<()> {
        let any: IpAddr =
            if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = match &mut self.sockets[usize::from(target.is_ipv6())] {
            Some(socket) => socket,
            closed => closed.insert(UdpSocket::bind((any, 0)).await?),
        };
        socket.send_to(format!("NOTIFY {target}").as_bytes(), target).await.map(drop)
    }

    /// A failed datagram counts as a lost one, and is retried like one.
    fn warn(&mut self, target: SocketAddr, error: &io::Error) {
        if self.warned_at.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            self.warned_at = Some(Instant::now());
            tracing::warn!(
                "cannot send a wake-up to {target}: {error}; check this host's route to that network"
            );
        }
    }
}
