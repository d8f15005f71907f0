//! Finds each bucket's master, and looks at its state. Each server is probed by itself, so one that hangs delays no other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::cluster::{self, SlotMap};
use super::connection::{Connection, Endpoint};
use super::fitness::{self, Fitness, Spell};
use super::routes::{Master, Routes, Topology};
use super::sentinel::Nomination;
use crate::config::RedisMode;
use crate::mailbox::Room;
use crate::store::redis::backend::Status;
use crate::store::redis::keys::{BUCKETS, Bucket, all_buckets};

const PROBE_EVERY: Duration = Duration::from_secs(1);
const PROBE_IN_TROUBLE_EVERY: Duration = Duration::from_millis(250);
const PROBE_AT_MOST_EVERY: Duration = Duration::from_millis(50);

/// A slot that has been moving for this long has been left half moved, or is large.
const MOVE_PATIENCE: Duration = Duration::from_secs(2);

/// Monitors' events are dropped at this share of what may be used.
const SPARE_UNTIL: f64 = 0.8;

/// Why a server is probed.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// It should have this bucket, and perhaps others.
    Master(Bucket),
    /// For what it knows of the cluster.
    Member,
    Sentinel,
}

#[derive(Default)]
struct Report {
    fitness: Option<Fitness>,
    slots: Option<SlotMap>,
    nomination: Option<Nomination>,
    trouble: Option<String>,
}

/// What lasts from one probe of a server to the next.
#[derive(Default)]
struct Contact {
    connection: Option<Connection>,
    spell: Option<Spell>,
}

struct Server {
    /// There is none while a probe has it.
    contact: Option<Contact>,
    /// With the role that it was probed for.
    report: Option<(Role, Report)>,
}

pub struct Survey {
    topology: Arc<Topology>,
    slots: Vec<u16>,
    /// Each bucket's master, as last heard.
    owners: Vec<Option<Endpoint>>,
    /// Every server that the cluster was last known to have.
    members: Vec<Endpoint>,
    /// The highest that any Sentinel has given.
    sentinel_epoch: u64,
    /// By their addresses.
    servers: BTreeMap<String, Server>,
    probes: JoinSet<(String, Role, Contact, Report)>,
    moving_since: BTreeMap<u16, Instant>,
}

impl Survey {
    /// Returns once every server that it knows of has been tried. It fails if no bucket can be served.
    pub async fn start(topology: Arc<Topology>) -> Result<Self, String> {
        let only = topology.url.servers.first().filter(|_| topology.url.mode == RedisMode::Single);
        let (owners, slots) =
            (vec![only.cloned().map(Endpoint::from); BUCKETS], cluster::slots(&topology.keys));
        let (members, sentinel_epoch, servers, probes, moving_since) = Default::default();
        let mut survey =
            Self { topology, slots, owners, members, sentinel_epoch, servers, probes, moving_since };
        loop {
            survey.begin_probes(false);
            let Some(ended) = survey.probes.join_next().await else { break };
            survey.end_probe(ended.map_err(|error| error.to_string())?);
        }
        let status = survey.topology.routes.borrow().status.clone();
        match &status.trouble {
            Some(cause) if status.troubled.count() == BUCKETS as u64 => Err(cause.clone()),
            _ => Ok(survey),
        }
    }

    pub async fn keep(mut self) {
        let (topology, mut probed_at, mut is_urgent) = (self.topology.clone(), Instant::now(), false);
        loop {
            let pause = match self.has_trouble() {
                _ if is_urgent => PROBE_AT_MOST_EVERY,
                true => PROBE_IN_TROUBLE_EVERY,
                false => PROBE_EVERY,
            };
            tokio::select! {
                () = topology.survey_soon.notified(), if !is_urgent => is_urgent = true,
                () = sleep_until(probed_at + pause) => {
                    (probed_at, is_urgent) = (Instant::now(), false);
                    self.begin_probes(true);
                }
                Some(Ok(ended)) = self.probes.join_next() => {
                    self.end_probe(ended);
                    self.begin_probes(false);
                }
            }
        }
    }

    fn has_trouble(&self) -> bool {
        let routes = self.topology.routes.borrow();
        routes.by_bucket.is_empty() || routes.status.trouble.is_some()
    }

    /// The masters, and whoever can say who those are.
    fn wanted(&self) -> BTreeMap<String, (Endpoint, Role)> {
        let (url, mut wanted) = (&self.topology.url, BTreeMap::new());
        let mut add = |endpoint: &Endpoint, role| {
            _ = wanted.entry(endpoint.peer.to_string()).or_insert((endpoint.clone(), role))
        };
        for (bucket, owner) in all_buckets().zip(&self.owners) {
            if let Some(owner) = owner {
                add(owner, Role::Master(bucket));
            }
        }
        let seeds = url.servers.iter().cloned().map(Endpoint::from);
        match url.mode {
            RedisMode::Sentinel(_) => seeds.for_each(|seed| add(&seed, Role::Sentinel)),
            RedisMode::Cluster if self.has_trouble() => {
                seeds.chain(self.members.clone()).for_each(|other| add(&other, Role::Member))
            }
            _ => {}
        }
        wanted
    }

    /// Probes each server that is new or has a new role, or else all of them `again`.
    fn begin_probes(&mut self, again: bool) {
        let wanted = self.wanted();
        self.servers.retain(|address, server| wanted.contains_key(address) || server.contact.is_none());
        for (address, (endpoint, role)) in wanted {
            let server = self
                .servers
                .entry(address.clone())
                .or_insert_with(|| Server { contact: Some(Contact::default()), report: None });
            let is_known = server
                .report
                .as_ref()
                .is_some_and(|(old, _)| matches!(old, Role::Master(_)) || !matches!(role, Role::Master(_)));
            if let Some(mut contact) = server.contact.take_if(|_| again || !is_known) {
                let topology = self.topology.clone();
                self.probes.spawn_local(async move {
                    let report = contact.probe(&topology, &endpoint, role).await;
                    (address, role, contact, report)
                });
            }
        }
    }

    fn end_probe(&mut self, (address, role, contact, report): (String, Role, Contact, Report)) {
        self.servers.insert(address, Server { contact: Some(contact), report: Some((role, report)) });
        self.choose_owners();
        let routes = self.routes();
        self.topology.routes.send_replace(routes.into());
    }

    fn reports(&self) -> impl Iterator<Item = &Report> {
        self.servers.values().filter_map(|server| Some(&server.report.as_ref()?.1))
    }

    fn report_of(&self, endpoint: &Endpoint) -> Option<&Report> {
        Some(&self.servers.get(&endpoint.peer.to_string())?.report.as_ref()?.1)
    }

    /// With nobody to ask, what was last heard stands.
    fn choose_owners(&mut self) {
        let nominations = self.reports().filter_map(|report| report.nomination.as_ref());
        if let Some(newest) = nominations.max_by_key(|nomination| nomination.epoch)
            && newest.epoch >= self.sentinel_epoch.min(self.epoch_of_owner())
        {
            (self.sentinel_epoch, self.owners) =
                (newest.epoch, vec![Some(newest.master.clone().into()); BUCKETS]);
        }
        let maps = self.reports().filter_map(|report| report.slots.as_ref());
        let Some(best) = maps.filter(|map| map.authority().is_some()).max_by_key(|map| map.authority())
        else {
            return;
        };
        let owner = |slot: &u16| {
            let named = best.master_of(*slot)?;
            // A master is the first to know that it has given a slot away.
            let own_map =
                self.report_of(named).and_then(|report| report.slots.as_ref()).filter(|map| map.is_serving);
            Some(own_map.and_then(|map| map.master_of(*slot)).unwrap_or(named).clone())
        };
        (self.owners, self.members) =
            (self.slots.iter().map(owner).collect(), best.members().cloned().collect());
    }

    /// While the master that Sentinels last named is fit, one that knows less is not believed. Otherwise any is, since
    /// Sentinels that are set up anew start their epochs again.
    fn epoch_of_owner(&self) -> u64 {
        let report = self.owners[0].as_ref().and_then(|owner| self.report_of(owner));
        if report.is_some_and(|report| report.fitness.is_some()) { self.sentinel_epoch } else { 0 }
    }

    fn routes(&mut self) -> Routes {
        let moving = Vec::from_iter(
            self.reports().filter_map(|report| report.slots.as_ref()).flat_map(|map| map.migrating.clone()),
        );
        self.moving_since.retain(|slot, _| moving.contains(slot));
        moving.into_iter().for_each(|slot| _ = self.moving_since.entry(slot).or_insert_with(Instant::now));

        let (mut status, mut by_bucket, mut fit) = (Status::default(), Vec::new(), Vec::<&Fitness>::new());
        for bucket in all_buckets() {
            let (fitness, trouble) = match self.fitness_of(bucket) {
                Ok(fitness) => (Some(fitness), self.trouble_of(bucket, fitness, &mut status)),
                Err(cause) => (None, Some(cause)),
            };
            if let Some(cause) = trouble {
                status.troubled.insert(bucket);
                status.trouble.get_or_insert(cause);
            }
            let master: Option<&Arc<Master>> = fitness.map(|fitness| &fitness.master);
            status.masters.push(master.map(|master| master.id));
            by_bucket.push(master.cloned());
            if let Some(fitness) =
                fitness.filter(|fitness| fit.iter().all(|other| other.master.id != fitness.master.id))
            {
                fit.push(fitness);
            }
        }
        let in_all = (
            fit.iter().map(|fitness| fitness.used_bytes).sum(),
            self.topology.settings.limits.store_size.bytes() as f64,
        );
        let memories = fit.iter().map(|fitness| (fitness.used_bytes, fitness.usable_bytes)).chain([in_all]);
        let left =
            |share: f64| memories.clone().map(|(used, most)| most * share - used).fold(f64::MAX, f64::min);
        status.has_room_to_spare = left(SPARE_UNTIL) > 0.0;
        let rooms = memories.clone().map(|(used, most)| (most as u64, (most - used) as u64));
        let tightest = rooms.min_by_key(|(capacity, left)| (Room::new(*capacity, *left).spare_bytes, *left));
        (status.capacity_bytes, status.room_bytes) = tightest.unwrap_or_default();
        status.has_just_started = fit.iter().any(|fitness| fitness.has_just_started);
        Routes { by_bucket, status: status.into() }
    }

    /// The error is why no call can be made for a bucket.
    fn fitness_of(&self, bucket: Bucket) -> Result<&Fitness, String> {
        let slot = self.slots[usize::from(bucket)];
        let Some(owner) = &self.owners[usize::from(bucket)] else {
            return Err(match self.reports().find_map(|report| report.trouble.clone()) {
                Some(cause) if self.members.is_empty() => cause,
                _ => format!(
                    "the Redis Cluster has no master for slot {slot}; mend that with redis-cli --cluster fix"
                ),
            });
        };
        let (peer, report) = (&owner.peer, self.report_of(owner));
        if self.moving_since.get(&slot).is_some_and(|since| since.elapsed() >= MOVE_PATIENCE) {
            return Err(format!(
                "slot {slot} is half moved from Redis at {peer}; if no resharding is under way, finish that with \
                 redis-cli --cluster fix"
            ));
        }
        match report {
            Some(Report { trouble: Some(cause), .. }) => Err(cause.clone()),
            Some(Report { slots: Some(SlotMap { is_serving: false, .. }), .. }) => Err(format!(
                "Redis at {peer} says that its cluster is down; it is cut off from most masters, or one is away and \
                 cluster-require-full-coverage is on"
            )),
            Some(Report { fitness: Some(fitness), .. }) => Ok(fitness),
            _ => Err(format!("Redis at {peer} has yet to answer")),
        }
    }

    /// Why a bucket's senders may be refused, though its master is fit.
    fn trouble_of(&self, bucket: Bucket, fitness: &Fitness, status: &mut Status) -> Option<String> {
        if fitness.replicas < self.topology.settings.redis.replicas.into() {
            status.unreplicated.insert(bucket);
            let (peer, online) = (&fitness.master.endpoint.peer, fitness.replicas);
            return Some(format!(
                "Redis at {peer} has {online} replicas, fewer than redis.replicas; add one, or lower that"
            ));
        }
        fitness.master.recent_failure()
    }
}

impl Contact {
    async fn probe(&mut self, topology: &Topology, endpoint: &Endpoint, role: Role) -> Report {
        let mut report = Report::default();
        report.trouble = self.fill(&mut report, topology, endpoint, role).await.err();
        if report.fitness.is_none() {
            self.spell = None;
        }
        report
    }

    async fn fill(
        &mut self,
        report: &mut Report,
        topology: &Topology,
        endpoint: &Endpoint,
        role: Role,
    ) -> Result<(), String> {
        let connection = match self.connection.take().filter(|connection| !connection.is_closed()) {
            Some(connection) => connection,
            None if role == Role::Sentinel => {
                topology.dialer.for_sentinels(&topology.settings).dial(endpoint, None).await?
            }
            None => {
                // It may have restarted meanwhile.
                self.spell = None;
                topology.dialer.dial(endpoint, None).await?
            }
        };
        let connection = self.connection.insert(connection);
        if let (Role::Sentinel, RedisMode::Sentinel(name)) = (role, &topology.url.mode) {
            report.nomination = Some(Nomination::read(connection, name, endpoint.peer.is_tls).await?);
            return Ok(());
        }
        let info = fitness::read_info(connection).await?;
        if topology.url.mode == RedisMode::Cluster {
            report.slots = Some(SlotMap::read(connection, &endpoint.peer).await?);
        }
        if let Role::Master(bucket) = role {
            report.fitness = Some(
                fitness::examine(topology, connection, (endpoint, bucket), &info, &mut self.spell).await?,
            );
        }
        Ok(())
    }
}
