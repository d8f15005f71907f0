//! The networks of one reading of the settings, and the change from one reading to the next.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::{Notify, mpsc};
use tokio::task::JoinSet;

use super::carrier::Carrier;
use crate::config::{Network, Settings};
use crate::delivery::Coverage;
use crate::metrics::{Counter, Metrics};

/// The networks as the operator sees them. `coverage` and `tallies` are in the order of the settings.
pub struct Roster {
    pub settings: Arc<Settings>,
    pub coverage: Coverage,
    pub tallies: Vec<Arc<Tally>>,
}

/// It lasts as long as the network keeps its name.
#[derive(Default)]
pub struct Tally {
    pub sent: Counter,
    /// Wake-ups whose time has come, and which wait for the network's rate or its proxy.
    pub due: Counter,
}

impl Roster {
    fn new(settings: &Arc<Settings>, old: Option<&Self>) -> Self {
        let kept = |network: &Network| {
            let mut olds = old?.settings.wakeup.networks.iter().zip(&old?.tallies);
            olds.find(|(old, _)| old.name() == network.name()).map(|(_, tally)| tally.clone())
        };
        let networks = &settings.wakeup.networks;
        let tallies = networks.iter().map(|network| kept(network).unwrap_or_default()).collect();
        Self { settings: settings.clone(), coverage: Coverage::new(networks), tallies }
    }
}

pub struct Networks {
    pub roster: Arc<Roster>,
    /// For each network, if it has a proxy.
    pub(super) carriers: Vec<Option<Arc<Carrier>>>,
    /// They end when this is dropped. Calls under way do not.
    polls: JoinSet<()>,
}

/// The way to give a running link other networks.
#[derive(Clone)]
pub struct Switchboard {
    pub(super) bell: Arc<Notify>,
    pub(super) roster: Arc<ArcSwap<Roster>>,
    metrics: Arc<Metrics>,
    switches: mpsc::UnboundedSender<Networks>,
}

impl Switchboard {
    pub(super) fn new(
        settings: &Arc<Settings>,
        metrics: &Arc<Metrics>,
    ) -> (Self, mpsc::UnboundedReceiver<Networks>) {
        let (switches, receiver) = mpsc::unbounded_channel();
        let roster = Arc::new(ArcSwap::from_pointee(Roster::new(settings, None)));
        (Self { bell: Arc::default(), roster, metrics: metrics.clone(), switches }, receiver)
    }

    pub fn roster(&self) -> Arc<Roster> {
        self.roster.load_full()
    }

    /// Reads their certificates, and changes nothing. Every proxy starts as down, so that no device sleeps on
    /// the strength of a token or a certificate that has yet to be tried.
    pub fn prepare(&self, settings: &Arc<Settings>) -> Result<Networks, String> {
        let roster = Arc::new(Roster::new(settings, Some(&self.roster())));
        let carriers = settings.wakeup.networks.iter().enumerate().map(|(index, network)| {
            let carrier =
                |proxy| Carrier::new(index, network, proxy, &roster.coverage, &self.metrics).map(Arc::new);
            network.proxy.as_ref().map(carrier).transpose()
        });
        let carriers = carriers.collect::<Result<_, _>>()?;
        Ok(Networks { roster, carriers, polls: JoinSet::new() })
    }

    pub fn switch(&self, networks: Networks) {
        self.roster.store(networks.roster.clone());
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
        // A network that has gone must not look as if it were up, nor raise an alarm by being down.
        for network in old.proxied().filter(is_gone) {
            switchboard.metrics.networks_up.remove([&network.name()]);
        }
        self.watch(&switchboard.bell);
    }

    fn proxied(&self) -> impl Iterator<Item = &Network> {
        self.roster.settings.wakeup.networks.iter().filter(|network| network.proxy.is_some())
    }
}
