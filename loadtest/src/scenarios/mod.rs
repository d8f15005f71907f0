//! The scenarios, a file each.

mod backlog;
mod broadcast;
mod cluster;
mod fleet;
mod idle;
mod monitor;
mod overload;
mod peers;
mod ping;
mod push;
mod quotas;
mod reload;
mod restart;
mod scale;
mod storm;
mod upgrade;
mod wake;

use crate::orders::Dialect;
use crate::report::Report;

#[derive(clap::Subcommand)]
pub enum Scenario {
    /// Hold devices that only ping, and weigh them
    Idle(idle::Idle),
    /// Ping as fast as the server answers, for the CPU that a ping takes
    Ping(ping::Ping),
    /// Push to connected devices, at a fixed rate or as fast as the server accepts
    Push(push::Push),
    /// Send one message to a URL that all devices share
    Broadcast(broadcast::Broadcast),
    /// Push to absent devices, then let them return for their mail
    Backlog(backlog::Backlog),
    /// Cut off many devices at once, and push to the rest while they return
    Storm(storm::Storm),
    /// Drain the server with SIGTERM and start it again, while pushing
    Restart(restart::Restart),
    /// Change its certificate with SIGHUP, while pushing
    Reload(reload::Reload),
    /// Hand the server over to a new process with SIGUSR2, while pushing
    Upgrade(upgrade::Upgrade),
    /// Let devices sleep, and push to each so that a datagram wakes it
    Wake(wake::Wake),
    /// Follow every sign-in with a monitor, and count the events
    Monitor(monitor::Monitor),
    /// Push across nodes that share a Redis, while a node or Redis fails
    Cluster(cluster::Cluster),
    /// Slow the store, offer up to ten times what it can then do, and measure the useful rate
    Overload(overload::Overload),
    /// Compare the cost of a start, a sign-in and a push in a store and in one ten times its size
    Scale(scale::Scale),
    /// Enrol named devices, page through their inventory, and trace and recall a message to all of them
    Fleet(fleet::Fleet),
    /// Push steadily to one fleet, while another is driven past its quotas
    Quotas(quotas::Quotas),
    /// Compare rouse with uWebSockets and Nchan under the same loads
    Peers(peers::Peers),
}

impl Scenario {
    /// What is wrong with flags that are each right alone.
    pub fn misuse(&self) -> Option<&'static str> {
        let (setup, is_sending, own) = match self {
            Self::Peers(_) => return None,
            Self::Idle(idle::Idle { setup, .. }) | Self::Ping(ping::Ping { setup, .. }) => {
                (setup, false, None)
            }
            Self::Push(push::Push { setup, .. })
            | Self::Backlog(backlog::Backlog { setup, .. })
            | Self::Storm(storm::Storm { setup, .. }) => (setup, true, None),
            Self::Broadcast(broadcast) => (&broadcast.setup, true, broadcast.misuse()),
            Self::Cluster(cluster) => (&cluster.push.setup, true, cluster.misuse()),
            Self::Restart(restart) => (&restart.setup, true, restart.misuse()),
            Self::Reload(reload) => (&reload.setup, true, reload.misuse()),
            Self::Upgrade(upgrade) => (&upgrade.setup, true, upgrade.misuse()),
            Self::Monitor(monitor) => (&monitor.setup, false, monitor.misuse()),
            Self::Overload(overload) => (&overload.setup, true, overload.misuse()),
            Self::Scale(scale) => (&scale.setup, true, scale.misuse()),
            Self::Fleet(fleet) => (&fleet.setup, true, fleet.misuse()),
            Self::Quotas(quotas) => (&quotas.setup, true, quotas.misuse()),
            Self::Wake(wake) => (&wake.setup, true, wake.misuse()),
        };
        if is_sending && setup.subscriptions == Some(0) {
            Some("a message needs a subscription; give --subscriptions 1 or more")
        } else if setup.dialect == Some(Dialect::Gcm)
            && (setup.target.is_some() || matches!(self, Self::Wake(_)))
        {
            Some("gcm needs the run's own server, and devices that stay awake; use another --dialect")
        } else {
            own
        }
    }

    pub fn perform(&self) -> Result<Report, String> {
        match self {
            Self::Idle(idle) => idle.perform(),
            Self::Ping(ping) => ping.perform(),
            Self::Push(push) => push.perform(),
            Self::Broadcast(broadcast) => broadcast.perform(),
            Self::Backlog(backlog) => backlog.perform(),
            Self::Storm(storm) => storm.perform(),
            Self::Restart(restart) => restart.perform(),
            Self::Reload(reload) => reload.perform(),
            Self::Upgrade(upgrade) => upgrade.perform(),
            Self::Wake(wake) => wake.perform(),
            Self::Monitor(monitor) => monitor.perform(),
            Self::Cluster(cluster) => cluster.perform(),
            Self::Overload(overload) => overload.perform(),
            Self::Scale(scale) => scale.perform(),
            Self::Fleet(fleet) => fleet.perform(),
            Self::Quotas(quotas) => quotas.perform(),
            Self::Peers(peers) => peers.perform(),
        }
    }
}
