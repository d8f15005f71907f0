//! The sockets for wake-ups. This file sends each wake-up when the [`WakeScheduler`] says so, directly or through a carrier's
//! proxy. `proxy_server` is that proxy.

mod networks;
mod proxy_client;
mod proxy_server;
mod rekey;
mod sender;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;

use self::networks::{NetworkCounters, Networks};
pub use self::networks::{NetworkTable, NetworksHandle};
pub use self::proxy_client::ProxySetupError;
pub use self::proxy_server::ProxyServer;
use self::rekey::rekey_sleepers;
use self::sender::{WakeSender, send_tcp};
use super::store_client::StoreClient;
use crate::config::{Settings, WakeProtocol};
use crate::delivery::{CallOutcome, WakeScheduler};
use crate::metrics::{Counters, Metrics};
use crate::model::DeviceId;
use crate::queue::{Queue, RETRY_AFTER};
use crate::store::{Job, Wake};

const NOTICES_MAX: usize = 1024;
const WORK_PER_PASS: usize = 256;
const IDLE_WAIT: Duration = Duration::from_secs(3600);

/// The most concurrent TCP wake-ups to networks that have no proxy, and the timeout for each.
const TCP_WAKEUPS_MAX: usize = 128;
const TCP_WAKEUP_TIMEOUT: Duration = Duration::from_secs(5);

/// The task that sends a server's wake-ups.
pub struct Link {
    /// The store's notices of which devices are owed a wake-up.
    pub notices: Arc<Queue<(DeviceId, Wake)>>,
    pub handle: NetworksHandle,
    networks: Networks,
    replacements: mpsc::UnboundedReceiver<Networks>,
}

impl Link {
    pub fn new(settings: &Arc<Settings>, metrics: &Arc<Metrics>) -> Result<Self, ProxySetupError> {
        let (handle, replacements) = NetworksHandle::new(settings, metrics);
        let notify = handle.notify.clone();
        let notices = Arc::new(Queue::new(NOTICES_MAX, move || notify.notify_one()));
        let networks = handle.prepare(settings)?;
        handle.table.store(networks.table.clone());
        Ok(Self { networks, notices, handle, replacements })
    }

    pub async fn run(mut self, store: StoreClient, counters: Arc<Counters>) {
        tokio::spawn(rekey_sleepers(self.networks.table.settings.clone(), store.clone(), counters.clone()));
        let StoreClient { jobs, clock, .. } = store;
        let notify = self.handle.notify.clone();
        let mut scheduler = WakeScheduler::new(
            self.networks.table.settings.clone(),
            self.networks.table.network_health.clone(),
        );
        self.networks.start_health_checks(&notify);
        let direct = DirectSender::new(counters.clone());
        // The scheduler limits the calls in progress, and so the length of this channel.
        let (finish_call, mut finished_calls) = mpsc::unbounded_channel();
        // The store may be waiting for room in `notices`, so this task must never wait for room in `jobs`.
        let mut unsent_job = None;
        loop {
            let now = clock.now();
            while let Ok(networks) = self.replacements.try_recv() {
                scheduler.reload(networks.table.settings.clone(), networks.table.network_health.clone());
                self.networks.replace(networks, &self.handle);
            }
            while let Ok((call, outcome)) = finished_calls.try_recv() {
                counters.wakeups.add(matches!(outcome, CallOutcome::Accepted).into());
                scheduler.on_call_finished(call, outcome, now);
            }
            let Networks { table, proxies, .. } = &self.networks;
            for _ in 0..WORK_PER_PASS {
                let Some((device, wake)) = self.notices.pop() else { break };
                let Some(dispatch) = scheduler.handle(device, wake, now) else { continue };
                let network_counters = table.counters[dispatch.network].clone();
                let Some(proxy) = proxies[dispatch.network].clone() else {
                    let protocol = table.settings.wakeup.networks[dispatch.network].protocol;
                    direct.send(protocol, dispatch.address.target, network_counters).await;
                    continue;
                };
                let (finish_call, notify) = (finish_call.clone(), notify.clone());
                tokio::spawn(async move {
                    let outcome = proxy.wake(dispatch.address.target).await;
                    network_counters.sent.add(matches!(outcome, CallOutcome::Accepted).into());
                    _ = finish_call.send((dispatch, outcome));
                    notify.notify_one();
                });
            }
            let to_job = |request| Job::new(request, None);
            while let Some(job) = unsent_job.take().or_else(|| scheduler.poll_request(now).map(to_job)) {
                if let Err(job) = jobs.push(job) {
                    unsent_job = Some(job);
                    break;
                }
            }
            jobs.notify();
            let (waking, due_by_network) = scheduler.backlog();
            counters.waking.set(waking);
            for (network_counters, due) in table.counters.iter().zip(due_by_network) {
                network_counters.due.set(due);
            }
            let until_due = scheduler.next_due(now).map_or(IDLE_WAIT, |due| clock.until(due));
            if self.notices.may_sleep() {
                _ = timeout(if unsent_job.is_some() { RETRY_AFTER } else { until_due }, notify.notified())
                    .await;
            } else {
                tokio::task::yield_now().await;
            }
            self.notices.awake();
        }
    }
}

/// Sends wake-ups to networks that have no proxy.
struct DirectSender {
    sender: WakeSender,
    tcp_permits: Arc<Semaphore>,
    counters: Arc<Counters>,
}

impl DirectSender {
    fn new(counters: Arc<Counters>) -> Self {
        let tcp_permits = Arc::new(Semaphore::new(TCP_WAKEUPS_MAX));
        Self { sender: WakeSender::new(counters.clone()), tcp_permits, counters }
    }

    /// A wake-up that fails, or finds no permit, is treated as lost, and is retried like any lost one.
    async fn send(&self, protocol: WakeProtocol, target: SocketAddr, network_counters: Arc<NetworkCounters>) {
        if protocol != WakeProtocol::Tcp {
            let is_sent = self.sender.send_udp(target).await.is_ok();
            network_counters.sent.add(is_sent.into());
        } else if let Ok(permit) = self.tcp_permits.clone().try_acquire_owned() {
            let counters = self.counters.clone();
            tokio::spawn(async move {
                if timeout(TCP_WAKEUP_TIMEOUT, send_tcp(target)).await.is_ok_and(|sent| sent.is_ok()) {
                    network_counters.sent.add(1);
                    counters.wakeups.add(1);
                }
                drop(permit);
            });
        }
    }
}
