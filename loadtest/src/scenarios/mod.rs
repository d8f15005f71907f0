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
mod rehearse;
mod reload;
mod restart;
mod scale;
mod storm;
mod topic;
mod upgrade;
mod wake;

use anyhow::Result;

use crate::control::Dialect;
use crate::report::Report;

#[derive(clap::Subcommand)]
pub enum Scenario {
    /// Hold devices that only ping, and measure their memory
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
    /// Rehearse a fleet on your running server: enrol, register with GCM, and send a topic to sleepers
    Rehearse(rehearse::Rehearse),
    /// Push steadily to one fleet, while another is driven past its quotas
    Quotas(quotas::Quotas),
    /// Compare rouse with uWebSockets and Nchan under the same loads
    Peers(peers::Peers),
}

impl Scenario {
    /// Why the flags do not fit together, if they do not.
    pub fn usage_error(&self) -> Option<&'static str> {
        let (setup, is_sending, own) = match self {
            Self::Peers(_) => return None,
            Self::Idle(idle::Idle { setup, .. }) | Self::Ping(ping::Ping { setup, .. }) => {
                (setup, false, None)
            }
            Self::Push(push::Push { setup, .. })
            | Self::Backlog(backlog::Backlog { setup, .. })
            | Self::Storm(storm::Storm { setup, .. }) => (setup, true, None),
            Self::Broadcast(broadcast) => (&broadcast.setup, true, broadcast.usage_error()),
            Self::Cluster(cluster) => (&cluster.push.setup, true, cluster.usage_error()),
            Self::Restart(restart) => (&restart.setup, true, restart.usage_error()),
            Self::Reload(reload) => (&reload.setup, true, reload.usage_error()),
            Self::Upgrade(upgrade) => (&upgrade.setup, true, upgrade.usage_error()),
            Self::Monitor(monitor) => (&monitor.setup, false, monitor.usage_error()),
            Self::Overload(overload) => (&overload.setup, true, overload.usage_error()),
            Self::Scale(scale) => (&scale.setup, true, scale.usage_error()),
            Self::Fleet(fleet) => (&fleet.setup, true, fleet.usage_error()),
            Self::Rehearse(rehearse) => (&rehearse.setup, true, rehearse.usage_error()),
            Self::Quotas(quotas) => (&quotas.setup, true, quotas.usage_error()),
            Self::Wake(wake) => (&wake.setup, true, wake.usage_error()),
        };
        if is_sending && setup.subscriptions == Some(0) {
            Some("a message needs a subscription; give --subscriptions 1 or more")
        } else if setup.dialect == Some(Dialect::Gcm)
            && !matches!(self, Self::Rehearse(_))
            && (setup.target.is_some() || matches!(self, Self::Wake(_)))
        {
            Some("gcm needs the run's own server, and devices that stay awake; use another --dialect")
        } else {
            own
        }
    }

    pub fn execute(&self) -> Result<Report> {
        match self {
            Self::Idle(idle) => idle.execute(),
            Self::Ping(ping) => ping.execute(),
            Self::Push(push) => push.execute(),
            Self::Broadcast(broadcast) => broadcast.execute(),
            Self::Backlog(backlog) => backlog.execute(),
            Self::Storm(storm) => storm.execute(),
            Self::Restart(restart) => restart.execute(),
            Self::Reload(reload) => reload.execute(),
            Self::Upgrade(upgrade) => upgrade.execute(),
            Self::Wake(wake) => wake.execute(),
            Self::Monitor(monitor) => monitor.execute(),
            Self::Cluster(cluster) => cluster.execute(),
            Self::Overload(overload) => overload.execute(),
            Self::Scale(scale) => scale.execute(),
            Self::Fleet(fleet) => fleet.execute(),
            Self::Rehearse(rehearse) => rehearse.execute(),
            Self::Quotas(quotas) => quotas.execute(),
            Self::Peers(peers) => peers.execute(),
        }
    }
}
