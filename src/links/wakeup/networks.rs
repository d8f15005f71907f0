//! The networks of one reading of the settings, and the change from one reading to the next.

use std::sync::Arc;

use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;

use super::carrier::{Carrier, Metrics};
use crate::config::{Network, Settings};
use crate::counters::Totals;
use crate::delivery::Coverage;

pub struct Networks {
    pub coverage: Coverage,
    pub(super) settings: Arc<Settings>,
    /// For each network, if it has a proxy.
    pub(super) carriers: Vec<Option<Arc<Carrier>>>,
    /// They end when this is dropped. Calls under way do not.
    polls: JoinSet<()>,
}

/// The way to give a running link other networks.
#[derive(Clone)]
pub struct Switchboard {
    pub(super) bell: Arc<Notify>,
    metrics: Metrics,
    switches: mpsc::UnboundedSender<Networks>,
}

impl Switchboard {
    pub(super) fn new(totals: &Totals) -> (Self, mpsc::UnboundedReceiver<Networks>) {
        let (switches, receiver) = mpsc::unbounded_channel();
        (Self { bell: Arc::default(), metrics: Metrics::register(totals), switches }, receiver)
    }

    /// Reads their certificates, and changes nothing. Every proxy starts as down, so that no device sleeps on
    /// the strength of a token or a certificate that has yet to be tried.
    pub fn prepare(&self, settings: &Arc<Settings>) -> Result<Networks, String> {
        let coverage = Coverage::new(&settings.wakeup.networks);
        let carriers = settings.wakeup.networks.iter().enumerate().map(|(index, network)| {
            let carrier = |proxy| Carrier::new(index, network, proxy, &coverage, &self.metrics).map(Arc::new);
            network.proxy.as_ref().map(carrier).transpose()
        });
        let carriers = carriers.collect::<Result<_, _>>()?;
        Ok(Networks { coverage, settings: settings.clone(), carriers, polls: JoinSet::new() })
    }

    pub fn switch(&self, networks: Networks) {
        _ = self.switches.send(networks);
        self.bell.notify_one();
    }
}

impl Networks {
    pub(super) fn watch(&mut self, bell: &Arc<Notify>) {
        for carrier in self.carriers.iter().flatten() {
            self.polls.spawn(carrier.clone().watch(bell.clone()));
        }
    }

    pub(super) fn replace(&mut self, new: Self, switchboard: &Switchboard) {
        let old = std::mem::replace(self, new);
        let is_gone = |old: &&Network| self.proxied().all(|new| new.name() != old.name());
        old.proxied().filter(is_gone).for_each(|network| switchboard.metrics.retire(network));
        self.watch(&switchboard.bell);
    }

    fn proxied(&self) -> impl Iterator<Item = &Network> {
        self.settings.wakeup.networks.iter().filter(|network| network.proxy.is_some())
    }
}
