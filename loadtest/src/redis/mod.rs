//! The Redis that a run starts for its nodes: one server, a Redis Cluster, or a master under Sentinels.

mod bus;
mod failover;
mod member;
mod sentinel;
mod slots;
mod throttle;

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tempfile::TempDir;

use self::bus::Bus;
use self::member::{Member, Sleep};
pub use self::throttle::Throttle;
use crate::port;
use crate::server::write_error;

const MASTERS: usize = 3;
const SLOTS: usize = 16_384;

/// A failover comes far sooner than by default, but not so soon that a busy host causes one.
const CLUSTER_SETTINGS: &str = "cluster-enabled yes\ncluster-node-timeout 2000\nrepl-diskless-sync-delay 0\n";

#[derive(Clone, Copy, PartialEq)]
pub enum Topology {
    Single,
    Masters,
    /// Masters that each serve their own slots even while another is away.
    IndependentMasters,
    MastersWithReplicas,
    /// Masters with replicas, whose cluster bus passes through this process, which can cut it.
    RelayedMastersWithReplicas,
    Sentinels,
}

/// The members are declared first, so that they have ended before their folder is removed.
pub struct Redis {
    /// The masters, and then the replica of each.
    members: Vec<Member>,
    sentinels: Vec<Member>,
    bus: Bus,
    /// The master of each slot that has moved.
    moved: HashMap<usize, usize>,
    folder: TempDir,
}

impl Redis {
    pub fn start(topology: Topology, data_dir: &Path) -> Result<Self> {
        let folder = TempDir::with_prefix_in("rouse-loadtest-", data_dir).map_err(write_error)?;
        let mut redis = Self {
            members: Vec::new(),
            sentinels: Vec::new(),
            bus: Bus::default(),
            moved: HashMap::new(),
            folder,
        };
        let sleep: Sleep = &mut |time| {
            std::thread::sleep(time);
            Ok(())
        };
        match topology {
            Topology::Single => redis.add("", sleep)?,
            Topology::Masters | Topology::IndependentMasters => {
                redis.form_cluster(MASTERS, topology, sleep)?
            }
            Topology::MastersWithReplicas | Topology::RelayedMastersWithReplicas => {
                redis.form_cluster(2 * MASTERS, topology, sleep)?;
            }
            Topology::Sentinels => redis.form_group(sleep)?,
        }
        Ok(redis)
    }

    fn add(&mut self, settings: &str, sleep: Sleep) -> Result<()> {
        self.add_on(port::reserve()?.port(), settings, sleep)
    }

    fn add_on(&mut self, port: u16, settings: &str, sleep: Sleep) -> Result<()> {
        let folder = self.folder.path().join(self.members.len().to_string());
        let mut member = Member::start(folder, port, settings)?;
        member.until("ping", "PONG", sleep)?;
        self.members.push(member);
        Ok(())
    }

    fn form_cluster(&mut self, size: usize, topology: Topology, sleep: Sleep) -> Result<()> {
        let coverage = if topology == Topology::IndependentMasters { "no" } else { "yes" };
        for index in 0..size {
            let (port, bus) = (port::reserve()?.port(), port::reserve()?.port());
            let announced = if topology == Topology::RelayedMastersWithReplicas {
                self.bus
                    .relay(port, bus)
                    .map_err(|error| anyhow!("cannot find a free port: {error}; free some"))?
            } else {
                bus
            };
            let settings = format!(
                "{CLUSTER_SETTINGS}cluster-require-full-coverage {coverage}\ncluster-port {bus}\n\
                 cluster-announce-bus-port {announced}\n"
            );
            self.add_on(port, &settings, sleep)?;
            let (member, earlier) = (&self.members[index], &self.members[..index]);
            member.query(&format!("cluster set-config-epoch {}", index + 1))?;
            if index < MASTERS {
                let (first, last) = (first_slot(index), first_slot(index + 1) - 1);
                member.query(&format!("cluster addslotsrange {first} {last}"))?;
            }
            // Gossip would introduce them too, but takes seconds.
            for other in earlier {
                other.query(&format!("cluster meet 127.0.0.1 {port} {announced}"))?;
            }
        }
        for replica in MASTERS..size {
            self.attach(replica, replica - MASTERS, sleep)?;
        }
        self.until_serving(sleep)
    }

    fn until_serving(&mut self, sleep: Sleep) -> Result<()> {
        self.members.iter_mut().try_for_each(|member| member.until("cluster info", "cluster_state:ok", sleep))
    }

    /// The value of `store`.
    pub fn url(&self) -> String {
        let list = |servers: &[Member]| {
            Vec::from_iter(servers.iter().map(|server| format!("127.0.0.1:{}", server.port))).join(",")
        };
        if !self.sentinels.is_empty() {
            return format!("redis+sentinel://{}/{}", list(&self.sentinels), sentinel::MASTER_NAME);
        }
        format!("redis{}://{}", if self.members.len() > 1 { "+cluster" } else { "" }, list(&self.members))
    }

    /// Starts a relay to the first member, whose bandwidth can be limited.
    pub fn throttle(&self) -> Result<Throttle> {
        Throttle::before(self.members[0].port)
            .map_err(|error| anyhow!("cannot find a free port: {error}; free some"))
    }

    pub fn used_bytes(&self) -> Result<f64> {
        self.members.iter().map(|member| member.sum("info memory", &["used_memory"])).sum()
    }

    /// The CPU time of all members, with that of the child processes that have rewritten their files.
    pub fn cpu(&self) -> Result<Duration> {
        let names = ["used_cpu_user", "used_cpu_sys", "used_cpu_user_children", "used_cpu_sys_children"];
        self.members.iter().map(|member| member.sum("info cpu", &names).map(Duration::from_secs_f64)).sum()
    }

    /// Kills the first member without warning, and starts it again on its files after `absence`.
    pub fn crash(&mut self, absence: Duration, sleep: Sleep) -> Result<()> {
        self.members[0].kill();
        sleep(absence)?;
        self.members[0].restart(sleep)
    }

    /// The slot of one of rouse's hash tags, and the master that has it.
    fn locate(&self, bucket: u8) -> Result<(usize, usize)> {
        let slot = self.members[0].query(&format!("cluster keyslot {{rouse:{bucket}}}"))?;
        let slot = slot.parse().map_err(|_| anyhow!("Redis gave {slot:?} as a slot; use 7.0 or later"))?;
        let first_master = (1..MASTERS).filter(|master| first_slot(*master) <= slot).count();
        Ok((slot, self.moved.get(&slot).copied().unwrap_or(first_master)))
    }
}

/// A value for `secrets`, which a server on Redis has to be given.
pub fn make_secret() -> Result<String> {
    let mut secret = [0; 32];
    aws_lc_rs::rand::fill(&mut secret).map_err(|error| anyhow!("cannot make a secret: {error}"))?;
    Ok(hex::encode(secret))
}

fn first_slot(master: usize) -> usize {
    master * SLOTS / MASTERS
}
