//! A master and its replicas, under Sentinels.

use std::time::Duration;

use anyhow::Result;

use super::Redis;
use super::member::{Member, Sleep};
use crate::clock;

pub const MASTER_NAME: &str = "rouse";

const SENTINELS: usize = 3;

/// With two replicas, `redis.replicas = 1` can still be met after a failover. The lower priority is promoted.
const REPLICA_PRIORITIES: [u8; 2] = [1, 2];

/// A failover comes far sooner than by default, but not so soon that a busy host causes one.
const TIMEOUTS_MS: [(&str, u32); 2] = [("down-after-milliseconds", 2000), ("failover-timeout", 3000)];

impl Redis {
    pub(super) fn form_group(&mut self, sleep: Sleep) -> Result<()> {
        const SETTINGS: &str = "repl-diskless-sync-delay 0\n";
        self.add(SETTINGS, sleep)?;
        let master = self.members[0].port;
        for (index, priority) in REPLICA_PRIORITIES.iter().enumerate() {
            self.add(
                &format!("{SETTINGS}replicaof 127.0.0.1 {master}\nreplica-priority {priority}\n"),
                sleep,
            )?;
            self.members[index + 1].until("info replication", "master_link_status:up", sleep)?;
        }
        let mut settings =
            format!("sentinel monitor {MASTER_NAME} 127.0.0.1 {master} {}\n", SENTINELS / 2 + 1);
        settings.extend(TIMEOUTS_MS.map(|(name, value)| format!("sentinel {name} {MASTER_NAME} {value}\n")));
        for index in 0..SENTINELS {
            let folder = self.folder.path().join(format!("sentinel-{index}"));
            self.sentinels.push(Member::start_sentinel(folder, &settings)?);
        }
        let known = format!("slaves={},sentinels={SENTINELS}", REPLICA_PRIORITIES.len());
        self.sentinels.iter_mut().try_for_each(|sentinel| sentinel.until("info sentinel", &known, sleep))
    }

    /// Kills the master for good, with its replicas `lag` behind. Returns how long a takeover took.
    pub fn fail_over_by_sentinel(&mut self, lag: Duration, sleep: Sleep) -> Result<Duration> {
        // The one that will be promoted is cut off last, so it has all that the other has confirmed.
        self.members[1..].iter().rev().try_for_each(Member::stop_replicating)?;
        sleep(lag)?;
        self.members[0].kill();
        let killed_at = clock::now();
        self.members[1..].iter().try_for_each(Member::resume_replicating)?;
        self.members[1].until("info replication", "role:master", sleep)?;
        let takeover = clock::now() - killed_at;
        self.until_replicated(1, sleep).map(|()| takeover)
    }
}
