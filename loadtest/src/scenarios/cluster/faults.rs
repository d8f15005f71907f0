//! What can go wrong under a load, and what the nodes must have done about it.

use std::time::Duration;

use anyhow::{Result, anyhow};

use super::{Cluster, master};
use crate::clock;
use crate::control::{Command, Extent, Load, Operation};
use crate::redis::{Redis, Topology};
use crate::report::Value;
use crate::run::Run;
use crate::tally::{Count, LatencyKind};

/// The fraction of devices that stays away, so that their mail must come from Redis. A connected device gets its
/// mail straight from the nodes, whatever Redis then forgets. Pushes take the devices in order, and by default are
/// halfway through them at the fault.
const ABSENT: f64 = 0.75;

/// Longer than a node holds a push back in the hope that Redis returns.
const REDIS_ABSENCE: Duration = Duration::from_secs(2);
const REPLICA_LAG: Duration = Duration::from_secs(1);
/// How long the old master stays cut off after its replica has taken over, with `--replicas 1`.
const PARTITION_AFTER_TAKEOVER: Duration = Duration::from_secs(2);
const BETWEEN_MOVES: Duration = Duration::from_millis(20);

/// The nodes have recovered once they have accepted every push for this long.
const CALM: Duration = Duration::from_secs(1);
const RECOVERY_MAX: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Fault {
    /// Nothing; measure CPU and memory instead
    None,
    /// One node is killed, and stays dead
    Node,
    /// Redis is killed, and started again on its files
    Redis,
    /// Slots keep moving between the masters of a Redis Cluster
    Slot,
    /// A master is killed while its replica is behind
    Failover,
    /// A master is cut off from its peers and its replica, but not from the nodes, and is replaced
    Partition,
    /// One of three masters, with no replica, is killed, and started again on its files
    Master,
    /// A master under Sentinels is killed while its replicas are behind
    Sentinel,
}

impl Fault {
    pub fn topology(self) -> Topology {
        match self {
            Self::None | Self::Node | Self::Redis => Topology::Single,
            Self::Slot => Topology::Masters,
            Self::Failover => Topology::MastersWithReplicas,
            Self::Partition => Topology::RelayedMastersWithReplicas,
            Self::Master => Topology::IndependentMasters,
            Self::Sentinel => Topology::Sentinels,
        }
    }

    pub fn promotes_a_replica(self) -> bool {
        matches!(self, Self::Failover | Self::Partition | Self::Sentinel)
    }
}

impl Cluster {
    pub(super) fn push_through_fault(&self, run: &mut Run, redis: &mut Redis) -> Result<()> {
        run.join()?;
        super::send_away(run, ABSENT)?;
        run.phase("pushing before the fault");
        let (duration, pace) = (self.push.duration, self.push.pace());
        // The load is stopped below, since the fault's length is not known in advance.
        let extent = Extent::Lasting(duration + run.setup.timeout);
        let ends_at = run.start(Load::new(Operation::Push, pace, extent))? + duration;
        run.hold(duration / 2)?;
        run.keep_latencies(&[(LatencyKind::Acceptance, "to_accept_before")])?;

        self.inject_fault(run, redis, ends_at)?;
        run.phase("pushing after the fault");
        until_recovered(run)?;
        run.hold(ends_at.saturating_sub(clock::now()))?;
        run.command(Command::Stop)?;
        run.until_answered(Operation::Push)?;
        let refused_for = run.status.refusals.length();
        run.report.add("refused_for", "Senders were refused for", Value::Time(refused_for));
        run.keep_latencies(&[(LatencyKind::Acceptance, "to_accept_after")])?;

        super::let_absent_return(run)?;
        match run.drain() {
            Err(_) if run.lost > 0 && self.fault.promotes_a_replica() && self.replicas == 0 => {
                run.report.note("What the replica lacked is lost, as it may be without --replicas 1.");
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn inject_fault(&self, run: &mut Run, redis: &mut Redis, ends_at: Duration) -> Result<()> {
        match self.fault {
            Fault::None => {}
            Fault::Node => run.kill_node(),
            Fault::Redis => {
                run.phase("killing and restarting Redis");
                redis.crash(REDIS_ABSENCE, &mut |time| run.hold(time))?;
            }
            Fault::Slot => move_slots(run, redis, ends_at)?,
            Fault::Failover => {
                run.phase("cutting a replica off, and killing its master");
                let takeover = redis.fail_over(REPLICA_LAG, &mut |time| run.hold(time))?;
                report_failover(run, takeover);
            }
            Fault::Partition => self.partition(run, redis)?,
            Fault::Master => master::kill_and_restart(run, redis, self.push.duration / 2)?,
            Fault::Sentinel => {
                run.phase("cutting the replicas off, and killing their master");
                let takeover = redis.fail_over_by_sentinel(REPLICA_LAG, &mut |time| run.hold(time))?;
                report_failover(run, takeover);
            }
        }
        Ok(())
    }

    fn partition(&self, run: &mut Run, redis: &mut Redis) -> Result<()> {
        run.phase("cutting a master off from its peers");
        let takeover = redis.partition(&mut |time| run.hold(time))?;
        run.report.add("takeover", "Its replica took over after", Value::Time(takeover));
        if self.replicas == 0 {
            // The nodes must recover before the healing, after which the old master would redirect them itself.
            until_recovered(run)?;
        } else {
            // The new master has no replica until the healing, so it cannot accept pushes before that.
            run.hold(PARTITION_AFTER_TAKEOVER)?;
        }
        run.phase("healing the partition");
        redis.heal(&mut |time| run.hold(time))
    }
}

fn report_failover(run: &mut Run, takeover: Duration) {
    run.report.add("replica_lag", "The replica was behind by", Value::Time(REPLICA_LAG));
    run.report.add("takeover", "It took over after", Value::Time(takeover));
}

fn move_slots(run: &mut Run, redis: &mut Redis, ends_at: Duration) -> Result<()> {
    run.phase("moving slots");
    let (mut slots, mut keys) = (0, 0);
    while slots == 0 || clock::now() < ends_at {
        // There are 256 hash tags, so this goes round them.
        keys += redis.move_slot(slots as u8, &mut |time| run.hold(time))?;
        slots += 1;
        run.hold(BETWEEN_MOVES)?;
    }
    run.report.add("slots_moved", "Slots moved", Value::Count(slots));
    run.report.add("keys_moved", "  with keys", Value::Count(keys));
    Ok(())
}

/// Refusals fail no audit, so without this a node that never recovered would pass.
fn until_recovered(run: &mut Run) -> Result<()> {
    let deadline = clock::now() + RECOVERY_MAX;
    while clock::now() < deadline {
        let start = run.totals();
        run.hold(CALM)?;
        let counts = run.since(start).counts;
        if counts[Count::Accepted] > 0 && counts[Count::Refused] + counts[Count::Unanswered] == 0 {
            return Ok(());
        }
    }
    Err(anyhow!("senders were still refused long after the fault: {}", run.last_error()))
}
