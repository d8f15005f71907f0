//! Gives masters their replicas, and makes one take over.

use std::time::Duration;

use super::member::Pause;
use super::{MASTERS, Redis};
use crate::clock;

impl Redis {
    pub(super) fn attach(&mut self, replica: usize, master: usize, pause: Pause) -> Result<(), String> {
        let (own_id, id) =
            (self.members[replica].ask("cluster myid")?, self.members[master].ask("cluster myid")?);
        // It refuses until it has met that master.
        self.members[replica].until(&format!("cluster replicate {id}"), "OK", pause)?;
        self.until_replicated(master, pause)?;
        // A master votes only for what it knows to be a replica.
        let mut voters = self.members[..MASTERS].iter_mut();
        voters.try_for_each(|voter| voter.until(&format!("cluster replicas {id}"), &own_id, pause))
    }

    /// Kills the master that has the nodes' leases, with its replica `lag` behind. Once that has taken over,
    /// the old master returns as its replica, without which `redis.replicas` could never be met again.
    /// Returns how long the takeover took.
    pub fn fail_over(&mut self, lag: Duration, pause: Pause) -> Result<Duration, String> {
        let (_, master) = self.locate(0)?;
        let replica = master + MASTERS;
        // A stopped replica would find the writes in its socket afterwards. A wrong password keeps it out.
        self.members[replica].ask("config set masteruser nobody masterauth wrong")?;
        self.members[replica].ask("client kill type master")?;
        pause(lag)?;
        self.members[master].kill();
        let killed_at = clock::now();
        self.members[replica].until("info replication", "role:master", pause)?;
        let takeover = clock::now() - killed_at;
        self.members[master].restart(pause)?;
        self.until_replicated(replica, pause).map(|()| takeover)
    }

    fn until_replicated(&mut self, master: usize, pause: Pause) -> Result<(), String> {
        self.members[master].until("info replication", "state=online", pause)
    }
}
