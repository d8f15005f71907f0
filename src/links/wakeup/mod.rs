//! Wake-ups' sockets. This file sends them when the [`Waker`] says, by datagram or through a carrier's proxy.
//! `listen` is that proxy.

mod carrier;
mod listen;
mod networks;
mod radio;
mod rekey;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};

pub use self::listen::Station;
use self::networks::Networks;
pub use self::networks::{Roster, Switchboard};
use self::radio::Radio;
use self::rekey::rekey_sleepers;
use super::store_client::StoreClient;
use crate::config::{Settings, WakeProtocol};
use crate::delivery::{Verdict, Waker};
use crate::metrics::{Counters, Metrics};
use crate::model::DeviceId;
use crate::queue::{Queue, RETRY_AFTER};
use crate::store::{Job, Wake};

const NOTICES_MAX: usize = 1024;
const WORK_PER_PASS: usize = 256;
const IDLE_WAIT: Duration = Duration::from_secs(3600);

/// TCP wake-ups under way at once, to networks that have no proxy, and the time that each has.
const KNOCKS_MAX: usize = 128;
const KNOCK_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Link {
    pub notices: Arc<Queue<(DeviceId, Wake)>>,
    pub networks: Networks,
    pub switchboard: Switchboard,
    switches: mpsc::UnboundedReceiver<Networks>,
}

impl Link {
    pub fn new(settings: &Arc<Settings>, metrics: &Arc<Metrics>) -> Result<Self, String> {
        let (switchboard, switches) = Switchboard::new(settings, metrics);
        let ringer = switchboard.bell.clone();
        let notices = Arc::new(Queue::new(NOTICES_MAX, move || ringer.notify_one()));
        let networks = switchboard.prepare(settings)?;
        switchboard.roster.store(networks.roster.clone());
        Ok(Self { networks, notices, switchboard, switches })
    }

    pub async fn run(mut self, asker: StoreClient, counters: Arc<Counters>) {
        tokio::spawn(rekey_sleepers(self.networks.roster.settings.clone(), asker.clone(), counters.clone()));
        let StoreClient { jobs, clock, .. } = asker;
        let bell = self.switchboard.bell.clone();
        let mut waker =
            Waker::new(self.networks.roster.settings.clone(), self.networks.roster.coverage.clone());
        self.networks.watch(&bell);
        let (radio, knocks) = (Radio::new(counters.clone()), Arc::new(Semaphore::new(KNOCKS_MAX)));
        // The waker bounds the calls under way, and so this too.
        let (ends, mut ended) = mpsc::unbounded_channel();
        // The store may be waiting for room in `notices`, so this must never wait for room in `jobs`.
        let mut unsent = None;
        loop {
            let now = clock.now();
            while let Ok(networks) = self.switches.try_recv() {
                waker.reload(networks.roster.settings.clone(), networks.roster.coverage.clone());
                self.networks.replace(networks, &self.switchboard);
            }
            while let Ok((call, verdict)) = ended.try_recv() {
                counters.wakeups.add(matches!(verdict, Verdict::Accepted).into());
                waker.conclude(call, verdict, now);
            }
            for _ in 0..WORK_PER_PASS {
                let Some((device, wake)) = self.notices.pop() else { break };
                let Some(dispatch) = waker.handle(device, wake, now) else { continue };
                let tally = self.networks.roster.tallies[dispatch.network].clone();
                let Some(carrier) = self.networks.carriers[dispatch.network].clone() else {
                    if self.networks.roster.settings.wakeup.networks[dispatch.network].protocol
                        == WakeProtocol::Tcp
                    {
                        // With no room it counts as lost too.
                        if let Ok(permit) = knocks.clone().try_acquire_owned() {
                            let (knock, counters) = (radio::knock(dispatch.address.target), counters.clone());
                            tokio::spawn(async move {
                                let is_sent =
                                    matches!(tokio::time::timeout(KNOCK_TIMEOUT, knock).await, Ok(Ok(())));
                                tally.sent.add(is_sent.into());
                                counters.wakeups.add(is_sent.into());
                                drop(permit);
                            });
                        }
                        continue;
                    }
                    // A failed datagram counts as a lost one, and is retried like one.
                    let sent = radio.send(dispatch.address.target).await;
                    tally.sent.add(sent.is_ok().into());
                    continue;
                };
                let (ends, bell) = (ends.clone(), bell.clone());
                tokio::spawn(async move {
                    let verdict = carrier.wake(dispatch.address.target).await;
                    tally.sent.add(matches!(verdict, Verdict::Accepted).into());
                    _ = ends.send((dispatch, verdict));
                    bell.notify_one();
                });
            }
            let job = |request| Job::new(request, None);
            while let Some(job) = unsent.take().or_else(|| waker.poll_request(now).map(job)) {
                if let Err(job) = jobs.push(job) {
                    unsent = Some(job);
                    break;
                }
            }
            jobs.notify();
            let (waking, lanes) = waker.backlog();
            counters.waking.set(waking);
            self.networks.roster.tallies.iter().zip(lanes).for_each(|(tally, due)| tally.due.set(due));
            let due = waker.next_due(now).map_or(IDLE_WAIT, |due| clock.until(due));
            if self.notices.may_sleep() {
                _ = tokio::time::timeout(if unsent.is_some() { RETRY_AFTER } else { due }, bell.notified())
                    .await;
            } else {
                tokio::task::yield_now().await;
            }
            self.notices.awake();
        }
    }
}
