//! Discovers each bucket's master, and checks its state. Each server is probed by its own task, so one that hangs
//! delays no other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::cluster::{self, SlotMap};
use super::connection::{Connection, Endpoint};
use super::error::{Redacted, ServerError};
use super::master_check::{self, MasterState, MasterTerm};
use super::routes::{Master, Routes, Topology};
use super::sentinel::SentinelReport;
use crate::config::RedisMode;
use crate::mailbox::Capacity;
use crate::store::redis::backend::Status;
use crate::store::redis::keys::{BUCKETS, Bucket, all_buckets};

const PROBE_EVERY: Duration = Duration::from_secs(1);
const PROBE_WHILE_FAILING_EVERY: Duration = Duration::from_millis(250);
const PROBE_AT_MOST_EVERY: Duration = Duration::from_millis(50);

/// A hash slot that has been migrating for this long is large, or has been left half moved.
const SLOT_MOVE_TIMEOUT: Duration = Duration::from_secs(2);

/// Monitors' events are dropped once this fraction of the usable memory is taken.
const SPARE_UNTIL: f64 = 0.8;

/// Why a server is probed.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// The server should be the master of this bucket, and perhaps of others.
    Master(Bucket),
    /// The server is asked only for its map of the cluster.
    Member,
    Sentinel,
}

#[derive(Default)]
struct ProbeReport {
    state: Option<MasterState>,
    slots: Option<SlotMap>,
    sentinel: Option<SentinelReport>,
    failure: Option<ServerError>,
}

/// What lasts from one probe of a server to the next.
#[derive(Default)]
struct Prober {
    connection: Option<Connection>,
    term: Option<MasterTerm>,
}

struct Server {
    /// `None` while a probe is running.
    prober: Option<Prober>,
    /// The last report, with the role that the server was probed for.
    report: Option<(Role, ProbeReport)>,
}

pub struct Discovery {
    topology: Arc<Topology>,
    /// Each bucket's hash slot.
    slots: Vec<u16>,
    /// Each bucket's master, as last reported.
    owners: Vec<Option<Endpoint>>,
    /// Every server that the cluster was last known to have.
    members: Vec<Endpoint>,
    /// The epoch of the last Sentinel's report that was accepted.
    sentinel_epoch: u64,
    /// The servers that are probed, by address.
    servers: BTreeMap<String, Server>,
    probes: JoinSet<(String, Role, Prober, ProbeReport)>,
    /// When each hash slot that is migrating was first seen migrating.
    moving_since: BTreeMap<u16, Instant>,
    /// The error behind the `failure` of the latest status.
    first_error: Option<ServerError>,
}

impl Discovery {
    /// Returns once every known server has been probed. Fails if no bucket can be served.
    pub async fn start(topology: Arc<Topology>) -> Result<Self, ServerError> {
        let only = if topology.url.mode == RedisMode::Single { topology.url.servers.first() } else { None };
        let owners = vec![only.cloned().map(Endpoint::from); BUCKETS];
        let slots = cluster::bucket_slots(&topology.keys);
        let (members, sentinel_epoch, servers, probes, moving_since) = Default::default();
        let mut discovery = Self {
            topology,
            slots,
            owners,
            members,
            sentinel_epoch,
            servers,
            probes,
            moving_since,
            first_error: None,
        };
        loop {
            discovery.begin_probes(false);
            let Some(ended) = discovery.probes.join_next().await else { break };
            discovery.end_probe(ended.map_err(|error| ServerError::ProbePanicked(Redacted::of(&error)))?);
        }
        let status = discovery.topology.routes.borrow().status.clone();
        match &discovery.first_error {
            Some(cause) if status.failing_buckets.count() == BUCKETS as u64 => Err(cause.clone()),
            _ => Ok(discovery),
        }
    }

    pub async fn run(mut self) {
        let topology = self.topology.clone();
        let mut probed_at = Instant::now();
        let mut is_urgent = false;
        loop {
            let pause = if is_urgent {
                PROBE_AT_MOST_EVERY
            } else if self.is_failing() {
                PROBE_WHILE_FAILING_EVERY
            } else {
                PROBE_EVERY
            };
            tokio::select! {
                            () = topology.probe_soon.notified(), if !is_urgent => is_urgent = true,
                            () = sleep_until(probed_at + pause) => {
            probed_at = Instant::now();
            is_urgent = false;
                                self.begin_probes(true);
                            }
                            Some(Ok(ended)) = self.probes.join_next() => {
                                self.end_probe(ended);
                                self.begin_probes(false);
                            }
                        }
        }
    }

    fn is_failing(&self) -> bool {
        let routes = self.topology.routes.borrow();
        routes.by_bucket.is_empty() || routes.status.failure.is_some()
    }

    /// Returns the servers to probe: the masters, and those that can say which the masters are.
    fn wanted(&self) -> BTreeMap<String, (Endpoint, Role)> {
        let url = &self.topology.url;
        let mut wanted = BTreeMap::new();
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
            RedisMode::Sentinel(_) => {
                for seed in seeds {
                    add(&seed, Role::Sentinel);
                }
            }
            RedisMode::Cluster if self.is_failing() => {
                for member in seeds.chain(self.members.clone()) {
                    add(&member, Role::Member);
                }
            }
            _ => {}
        }
        wanted
    }

    /// Probes each idle server that is new or has become a master. With `again` it probes every idle server.
    fn begin_probes(&mut self, again: bool) {
        let wanted = self.wanted();
        self.servers.retain(|address, server| wanted.contains_key(address) || server.prober.is_none());
        for (address, (endpoint, role)) in wanted {
            let server = self
                .servers
                .entry(address.clone())
                .or_insert_with(|| Server { prober: Some(Prober::default()), report: None });
            let is_known = server
                .report
                .as_ref()
                .is_some_and(|(old, _)| matches!(old, Role::Master(_)) || !matches!(role, Role::Master(_)));
            if (again || !is_known)
                && let Some(mut prober) = server.prober.take()
            {
                let topology = self.topology.clone();
                self.probes.spawn_local(async move {
                    let report = prober.probe(&topology, &endpoint, role).await;
                    (address, role, prober, report)
                });
            }
        }
    }

    fn end_probe(&mut self, (address, role, prober, report): (String, Role, Prober, ProbeReport)) {
        self.servers.insert(address, Server { prober: Some(prober), report: Some((role, report)) });
        self.choose_owners();
        let routes = self.routes();
        self.topology.routes.send_replace(routes.into());
    }

    fn reports(&self) -> impl Iterator<Item = &ProbeReport> {
        self.servers.values().filter_map(|server| Some(&server.report.as_ref()?.1))
    }

    fn report_of(&self, endpoint: &Endpoint) -> Option<&ProbeReport> {
        Some(&self.servers.get(&endpoint.peer.to_string())?.report.as_ref()?.1)
    }

    /// Chooses each bucket's master from the reports. If no report names any, the last choice is kept.
    fn choose_owners(&mut self) {
        let sentinel_reports = self.reports().filter_map(|report| report.sentinel.as_ref());
        if let Some(newest) = sentinel_reports.max_by_key(|sentinel| sentinel.epoch)
            && newest.epoch >= self.sentinel_epoch_min()
        {
            let master = Endpoint::from(newest.master.clone());
            self.sentinel_epoch = newest.epoch;
            self.owners = vec![Some(master); BUCKETS];
        }
        let maps = self.reports().filter_map(|report| report.slots.as_ref());
        let Some(best) = maps.filter(|map| map.rank().is_some()).max_by_key(|map| map.rank()) else {
            return;
        };
        let owner = |slot: &u16| {
            let named = best.master_of(*slot)?;
            // A master is the first to know that it has given a slot away.
            let own_map =
                self.report_of(named).and_then(|report| report.slots.as_ref()).filter(|map| map.is_serving);
            Some(own_map.and_then(|map| map.master_of(*slot)).unwrap_or(named).clone())
        };
        let owners = self.slots.iter().map(owner).collect();
        self.members = best.members().cloned().collect();
        self.owners = owners;
    }

    /// Returns the lowest epoch that a Sentinel must report to be believed. While the master that was last named is
    /// usable, that is the epoch that named it. Otherwise it is 0, since Sentinels that are set up anew restart
    /// their epochs.
    fn sentinel_epoch_min(&self) -> u64 {
        let report = self.owners[0].as_ref().and_then(|owner| self.report_of(owner));
        if report.is_some_and(|report| report.state.is_some()) { self.sentinel_epoch } else { 0 }
    }

    fn routes(&mut self) -> Routes {
        let moving = Vec::from_iter(
            self.reports().filter_map(|report| report.slots.as_ref()).flat_map(|map| map.migrating.clone()),
        );
        self.moving_since.retain(|slot, _| moving.contains(slot));
        for slot in moving {
            self.moving_since.entry(slot).or_insert_with(Instant::now);
        }

        let mut status = Status::default();
        let mut by_bucket = Vec::new();
        let mut usable = Vec::<&MasterState>::new();
        let mut first_error = None;
        for bucket in all_buckets() {
            let (state, error) = match self.master_state(bucket) {
                Ok(state) => (Some(state), self.bucket_error(bucket, state, &mut status)),
                Err(error) => (None, Some(error)),
            };
            if let Some(error) = error {
                status.failing_buckets.insert(bucket);
                first_error.get_or_insert(error);
            }
            let master: Option<&Arc<Master>> = state.map(|state| &state.master);
            status.masters.push(master.map(|master| master.id));
            by_bucket.push(master.cloned());
            if let Some(state) = state
                && usable.iter().all(|other| other.master.id != state.master.id)
            {
                usable.push(state);
            }
        }
        self.measure_room(&usable, &mut status);
        status.has_just_started = usable.iter().any(|state| state.has_just_started);
        status.failure = first_error.as_ref().map(ServerError::to_string);
        self.first_error = first_error;
        Routes { by_bucket, status: status.into() }
    }

    /// Sets the status's room by the tightest limit: one master's memory, or `limits.store_size` for all of them
    /// together.
    fn measure_room(&self, masters: &[&MasterState], status: &mut Status) {
        let total_used = masters.iter().map(|master| master.used_bytes).sum();
        let store_size = self.topology.settings.limits.store_size.bytes() as f64;
        let limits = masters
            .iter()
            .map(|master| (master.used_bytes, master.usable_bytes))
            .chain([(total_used, store_size)]);
        status.has_room_to_spare = limits.clone().all(|(used, limit)| limit * SPARE_UNTIL - used > 0.0);
        let rooms = limits.map(|(used, limit)| (limit as u64, (limit - used) as u64));
        let tightest =
            rooms.min_by_key(|(capacity, left)| (Capacity::new(*capacity, *left).spare_bytes, *left));
        (status.capacity_bytes, status.room_bytes) = tightest.unwrap_or_default();
    }

    /// Returns the state of a bucket's master, or why no call can be made for the bucket.
    fn master_state(&self, bucket: Bucket) -> Result<&MasterState, ServerError> {
        let slot = self.slots[usize::from(bucket)];
        let Some(owner) = &self.owners[usize::from(bucket)] else {
            return Err(match self.reports().find_map(|report| report.failure.clone()) {
                Some(error) if self.members.is_empty() => error,
                _ => ServerError::SlotUnassigned { slot },
            });
        };
        let peer = &owner.peer;
        if self.moving_since.get(&slot).is_some_and(|since| since.elapsed() >= SLOT_MOVE_TIMEOUT) {
            return Err(ServerError::SlotHalfMoved { slot, peer: peer.clone() });
        }
        match self.report_of(owner) {
            Some(ProbeReport { failure: Some(error), .. }) => Err(error.clone()),
            Some(ProbeReport { slots: Some(SlotMap { is_serving: false, .. }), .. }) => {
                Err(ServerError::ClusterDown { peer: peer.clone() })
            }
            Some(ProbeReport { state: Some(state), .. }) => Ok(state),
            _ => Err(ServerError::NotYetProbed { peer: peer.clone() }),
        }
    }

    /// Returns why a bucket's senders may be refused although its master is usable. It also notes in `status` if
    /// the bucket has too few replicas.
    fn bucket_error(&self, bucket: Bucket, state: &MasterState, status: &mut Status) -> Option<ServerError> {
        if state.replicas < self.topology.settings.redis.replicas.into() {
            status.unreplicated.insert(bucket);
            let peer = state.master.endpoint.peer.clone();
            return Some(ServerError::TooFewReplicas { peer, online: state.replicas });
        }
        state.master.recent_failure()
    }
}

impl Prober {
    async fn probe(&mut self, topology: &Topology, endpoint: &Endpoint, role: Role) -> ProbeReport {
        let mut report = ProbeReport::default();
        report.failure = self.fill(&mut report, topology, endpoint, role).await.err();
        if report.state.is_none() {
            self.term = None;
        }
        report
    }

    async fn fill(
        &mut self,
        report: &mut ProbeReport,
        topology: &Topology,
        endpoint: &Endpoint,
        role: Role,
    ) -> Result<(), ServerError> {
        let connection = match self.connection.take().filter(|connection| !connection.is_closed()) {
            Some(connection) => connection,
            None if role == Role::Sentinel => {
                topology.dialer.for_sentinels(&topology.settings).dial(endpoint, None).await?
            }
            None => {
                // The server may have restarted since the last connection.
                self.term = None;
                topology.dialer.dial(endpoint, None).await?
            }
        };
        let connection = self.connection.insert(connection);
        if let (Role::Sentinel, RedisMode::Sentinel(name)) = (role, &topology.url.mode) {
            report.sentinel = Some(SentinelReport::read(connection, name, endpoint.peer.is_tls).await?);
            return Ok(());
        }
        let info = master_check::read_info(connection).await?;
        if topology.url.mode == RedisMode::Cluster {
            report.slots = Some(SlotMap::read(connection, &endpoint.peer).await?);
        }
        if let Role::Master(bucket) = role {
            report.state = Some(
                master_check::check(topology, connection, (endpoint, bucket), &info, &mut self.term).await?,
            );
        }
        Ok(())
    }
}
