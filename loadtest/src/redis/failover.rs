//! Gives a cluster's masters their replicas, and takes one master away.

use std::time::Duration;

use anyhow::Result;

use super::member::Sleep;
use super::{MASTERS, Redis};
use crate::clock;

impl Redis {
    pub(super) fn attach(&mut self, replica: usize, master: usize, sleep: Sleep) -> Result<()> {
        let (own_id, id) =
            (self.members[replica].query("cluster myid")?, self.members[master].query("cluster myid")?);
        // The replica refuses until it has met that master.
        self.members[replica].until(&format!("cluster replicate {id}"), "OK", sleep)?;
        self.until_replicated(master, sleep)?;
        // A master votes only for what it knows to be a replica.
        let mut voters = self.members[..MASTERS].iter_mut();
        voters.try_for_each(|voter| voter.until(&format!("cluster replicas {id}"), &own_id, sleep))
    }

    /// Kills the master that has the nodes' leases, with its replica `lag` behind. Once that has taken over,
    /// the old master returns as its replica, without which `redis.replicas` could never be met again.
    /// Returns how long the takeover took.
    pub fn fail_over(&mut self, lag: Duration, sleep: Sleep) -> Result<Duration> {
        let (_, master) = self.locate(0)?;
        let replica = master + MASTERS;
        self.members[replica].stop_replicating()?;
        sleep(lag)?;
        self.members[master].kill();
        let killed_at = clock::now();
        self.members[replica].until("info replication", "role:master", sleep)?;
        let takeover = clock::now() - killed_at;
        self.members[master].restart(sleep)?;
        self.until_replicated(replica, sleep).map(|()| takeover)
    }

    /// Cuts the master that has the nodes' leases off from every member, but not from the nodes. Returns how long
    /// its replica took to take over.
    pub fn partition(&mut self, sleep: Sleep) -> Result<Duration> {
        let (_, master) = self.locate(0)?;
        self.members[master + MASTERS].stop_replicating()?;
        self.bus.isolate(self.members[master].port);
        let cut_at = clock::now();
        self.members[master + MASTERS].until("info replication", "role:master", sleep)?;
        Ok(clock::now() - cut_at)
    }

    /// Ends a partition. The old master drops what only it had, and becomes the new one's replica.
    pub fn heal(&mut self, sleep: Sleep) -> Result<()> {
        let (_, master) = self.locate(0)?;
        self.bus.heal();
        self.until_replicated(master + MASTERS, sleep)
    }

    /// Kills the master that has the nodes' leases.
    pub fn kill_master(&mut self) -> Result<()> {
        let (_, master) = self.locate(0)?;
        self.members[master].kill();
        Ok(())
    }

    /// Starts on its files each member that is dead, and waits until the cluster serves every slot.
    pub fn revive(&mut self, sleep: Sleep) -> Result<()> {
        for member in &mut self.members {
            if member.is_dead() {
                member.restart(sleep)?;
            }
        }
        self.until_serving(sleep)
    }

    pub(super) fn until_replicated(&mut self, master: usize, sleep: Sleep) -> Result<()> {
        self.members[master].until("info replication", "state=online", sleep)
    }
}
