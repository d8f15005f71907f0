//! The wake-up networks that the settings list, and their replacement at a reload.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;

use super::proxy_client::{ProxyClient, ProxySetupError};
use crate::config::{Network, Settings};
use crate::delivery::NetworkHealth;
use crate::metrics::{Counter, Metrics};

/// The networks' settings, health and counters. Each list is in the order of the settings.
pub struct NetworkTable {
    pub settings: Arc<Settings>,
    pub network_health: NetworkHealth,
    pub counters: Vec<Arc<NetworkCounters>>,
}

/// A network's counters, which survive a reload that keeps the network's name.
#[derive(Default)]
pub struct NetworkCounters {
    pub sent: Counter,
    /// The wake-ups that are due, and wait for the network's rate limit or its proxy.
    pub due: Counter,
}

impl NetworkTable {
    fn new(settings: &Arc<Settings>, old: Option<&Self>) -> Self {
        let kept = |network: &Network| {
            let mut olds = old?.settings.wakeup.networks.iter().zip(&old?.counters);
            olds.find(|(old, _)| old.name() == network.name())
                .map(|(_, network_counters)| network_counters.clone())
        };
        let networks = &settings.wakeup.networks;
        let counters = networks.iter().map(|network| kept(network).unwrap_or_default()).collect();
        Self { settings: settings.clone(), network_health: NetworkHealth::new(networks), counters }
    }
}

pub struct Networks {
    pub table: Arc<NetworkTable>,
    /// The client for each network's proxy, if it has one.
    pub(super) proxies: Vec<Option<Arc<ProxyClient>>>,
    /// Dropping this ends the health checks, but not the calls in progress.
    health_checks: JoinSet<()>,
}

/// Reads and replaces the networks of a running link.
#[derive(Clone)]
pub struct NetworksHandle {
    pub(super) notify: Arc<Notify>,
    pub(super) table: Arc<ArcSwap<NetworkTable>>,
    metrics: Arc<Metrics>,
    replacements: mpsc::UnboundedSender<Networks>,
}

impl NetworksHandle {
    pub(super) fn new(
        settings: &Arc<Settings>,
        metrics: &Arc<Metrics>,
    ) -> (Self, mpsc::UnboundedReceiver<Networks>) {
        let (replacements, receiver) = mpsc::unbounded_channel();
        let table = Arc::new(ArcSwap::from_pointee(NetworkTable::new(settings, None)));
        (Self { notify: Arc::default(), table, metrics: metrics.clone(), replacements }, receiver)
    }

    pub fn table(&self) -> Arc<NetworkTable> {
        self.table.load_full()
    }

    /// Builds the networks of new settings and reads their certificates, without installing them. Every proxy
    /// starts as down, so that no device is put to sleep before the token or certificate has been tried.
    pub fn prepare(&self, settings: &Arc<Settings>) -> Result<Networks, ProxySetupError> {
        let table = Arc::new(NetworkTable::new(settings, Some(&self.table())));
        let proxies = settings.wakeup.networks.iter().enumerate().map(|(index, network)| {
            let client = |proxy| {
                ProxyClient::new(index, network, proxy, &table.network_health, &self.metrics).map(Arc::new)
            };
            network.proxy.as_ref().map(client).transpose()
        });
        let proxies = proxies.collect::<Result<_, _>>()?;
        Ok(Networks { table, proxies, health_checks: JoinSet::new() })
    }

    pub fn install(&self, networks: Networks) {
        self.table.store(networks.table.clone());
        _ = self.replacements.send(networks);
        self.notify.notify_one();
    }
}

impl Networks {
    pub(super) fn start_health_checks(&mut self, notify: &Arc<Notify>) {
        for client in self.proxies.iter().flatten() {
            self.health_checks.spawn(client.clone().poll_health(notify.clone()));
        }
    }

    pub(super) fn replace(&mut self, new: Self, handle: &NetworksHandle) {
        let old = std::mem::replace(self, new);
        let is_gone = |old: &&Network| self.proxied().all(|new| new.name() != old.name());
        // A network that has been removed must neither look up, nor raise an alert by looking down.
        for network in old.proxied().filter(is_gone) {
            handle.metrics.networks_up.remove([&network.name()]);
        }
        self.start_health_checks(&handle.notify);
    }

    fn proxied(&self) -> impl Iterator<Item = &Network> {
        self.table.settings.wakeup.networks.iter().filter(|network| network.proxy.is_some())
    }
}
