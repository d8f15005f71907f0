//! Which Redis has each bucket, and whether it is fit to keep mail.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use redis::{InfoDict, Value};

use super::connection::{Connection, Dialer};
use super::{BUCKETS, Bucket, script};
use crate::config::{Peer, RedisUrl, Settings};

/// A master counts as full at this share of its `maxmemory`. The rest is for sign-ins, acks and fan-outs.
const FULL_AT: f64 = 0.9;

/// Monitors' events are dropped at this share of what may be used.
const SPARE_UNTIL: f64 = 0.8;

const JUST_STARTED_SECONDS: u64 = 2;

pub struct Masters {
    pub dialer: Dialer,
    url: RedisUrl,
    settings: Arc<Settings>,
    /// Each bucket's slot in a cluster.
    slots: RefCell<Vec<u16>>,
    by_bucket: RefCell<Vec<Option<Rc<Master>>>>,
    /// How many more bytes may be stored.
    pub room: Cell<f64>,
    /// The same for what must never be the reason that a sender is refused.
    pub spare: Cell<f64>,
}

pub struct Master {
    pub connection: Connection,
    /// Whether it has `WAITAOF`, and syncs each write, as its replicas then presumably do.
    waits_for_disks: bool,
    replicas: Cell<u32>,
    /// Whether, as this node connected, others may have had yet to.
    pub has_just_started: bool,
}

impl Master {
    pub fn lacks(&self, replicas: u8) -> bool {
        self.replicas.get() < replicas.into()
    }

    pub async fn is_replicated(&self, replicas: u8) -> bool {
        !self.lacks(replicas) && self.connection.is_replicated(replicas, self.waits_for_disks).await
    }
}

impl Masters {
    pub fn new(url: &RedisUrl, settings: Arc<Settings>) -> Result<Self, String> {
        let (dialer, by_bucket) = (Dialer::new(url, &settings)?, vec![None; BUCKETS].into());
        Ok(Self {
            dialer,
            url: url.clone(),
            settings,
            slots: RefCell::default(),
            by_bucket,
            room: Cell::new(0.0),
            spare: Cell::new(0.0),
        })
    }

    pub fn of(&self, bucket: Bucket) -> Option<Rc<Master>> {
        self.by_bucket.borrow()[usize::from(bucket)].clone().filter(|master| !master.connection.is_closed())
    }

    /// Each one that is connected, once.
    pub fn all(&self) -> Vec<Rc<Master>> {
        let mut all: Vec<_> = (0..=Bucket::MAX).filter_map(|bucket| self.of(bucket)).collect();
        all.sort_by_key(Rc::as_ptr);
        all.dedup_by_key(|master| Rc::as_ptr(master));
        all
    }

    /// Finds each bucket's master, connects to it, and looks at its state. The error is why senders are
    /// refused, or some of them, in one line.
    pub async fn survey(&self) -> Result<(), String> {
        let servers = if self.url.is_cluster {
            self.read_slots().await?
        } else {
            vec![self.url.servers.first().cloned(); BUCKETS]
        };
        let mut outcome = Ok(());
        let mut masters: HashMap<_, _> = self
            .all()
            .into_iter()
            .map(|master| (master.connection.server.to_string(), Some(master)))
            .collect();
        for (bucket, server) in servers.into_iter().enumerate() {
            let Some(server) = server else {
                outcome = outcome.and(Err(
                    "the Redis Cluster has a slot with no master; fix that with redis-cli --cluster fix"
                        .into(),
                ));
                continue;
            };
            let name = server.to_string();
            if !masters.contains_key(&name) {
                let master =
                    self.connect(&server).await.map_err(|cause| outcome = outcome.clone().and(Err(cause)));
                masters.insert(name.clone(), master.ok().map(Rc::new));
            }
            self.by_bucket.borrow_mut()[bucket] = masters[&name].clone();
        }
        let mut memories = Vec::new();
        for master in self.all() {
            outcome = outcome.and(self.check(&master).await.map(|memory| memories.push(memory)));
            if master.lacks(self.settings.redis.replicas) {
                let (server, online) = (&master.connection.server, master.replicas.get());
                outcome = outcome.and(Err(format!(
                    "Redis at {server} has {online} replicas, fewer than redis.replicas; add one, or lower that"
                )));
            }
        }
        let in_all =
            (memories.iter().map(|(used, _)| used).sum(), self.settings.limits.store_size.bytes() as f64);
        let left = |share: f64| {
            memories.iter().chain([&in_all]).map(|(used, most)| most * share - used).fold(f64::MAX, f64::min)
        };
        self.room.set(left(1.0));
        self.spare.set(left(SPARE_UNTIL));
        outcome
    }

    /// Asks the first server that answers: one that is connected, that was a master, or that the settings name.
    async fn read_slots(&self) -> Result<Vec<Option<Peer>>, String> {
        let mut outcome = Err(String::new());
        for master in self.all() {
            if outcome.is_err() {
                outcome = self.ask_slots(&master.connection).await;
            }
        }
        let mut known: Vec<_> =
            self.by_bucket.borrow().iter().flatten().map(|master| master.connection.server.clone()).collect();
        known.sort_by_key(Peer::to_string);
        known.dedup();
        for server in self.url.servers.iter().chain(&known) {
            if outcome.is_err() {
                outcome = async { self.ask_slots(&self.dialer.dial(server, None).await?).await }.await;
            }
        }
        outcome
    }

    async fn ask_slots(&self, connection: &Connection) -> Result<Vec<Option<Peer>>, String> {
        let ranges: Vec<Vec<Value>> = connection.query(redis::cmd("CLUSTER").arg("SLOTS")).await?;
        let known = self.slots.borrow().len();
        for bucket in (0..=Bucket::MAX).skip(known) {
            let tag = script::tag(&self.settings.redis.prefix, bucket);
            let slot = connection.query(redis::cmd("CLUSTER").arg("KEYSLOT").arg(tag)).await?;
            self.slots.borrow_mut().push(slot);
        }
        let master = |slot: &u16| {
            ranges.iter().find_map(|range| match &range[..] {
                [Value::Int(first), Value::Int(last), Value::Array(master), ..]
                    if (*first..=*last).contains(&(*slot).into()) =>
                {
                    // A server that knows no address of its own means the one that it was reached at.
                    let host = redis::from_redis_value_ref(master.first()?)
                        .ok()
                        .filter(|host: &String| !host.is_empty());
                    let port = redis::from_redis_value_ref(master.get(1)?).ok()?;
                    let Peer { host: asked, is_tls, .. } = connection.server.clone();
                    Some(Peer { host: host.unwrap_or(asked), port, is_tls })
                }
                _ => None,
            })
        };
        Ok(self.slots.borrow().iter().map(master).collect())
    }

    async fn connect(&self, server: &Peer) -> Result<Master, String> {
        let connection = self.dialer.dial(server, None).await?;
        let info = read_info(&connection).await?;
        let version: String = info.get("redis_version").unwrap_or_default();
        if version.split('.').next().and_then(|major| major.parse().ok()).is_none_or(|major: u32| major < 7) {
            return Err(format!("Redis at {server} is version {version:?}; use 7.0 or later, or Valkey"));
        } else if info.get("cluster_enabled") == Some(1) && !self.url.is_cluster {
            return Err(format!("Redis at {server} is part of a cluster; start store with redis+cluster://"));
        }
        check_role_and_policy(server, &info)?;
        // Meanwhile it says that it has no append-only file.
        if info.get("loading") == Some(1) {
            return Err(format!("Redis at {server} is still loading its data"));
        }
        let fsync = connection
            .query::<HashMap<String, String>>(redis::cmd("CONFIG").arg("GET").arg("appendfsync"))
            .await;
        let syncs = info.get("aof_enabled") == Some(1)
            && fsync.is_ok_and(|found| found.values().any(|when| when == "always"));
        if !syncs {
            tracing::warn!(
                "Redis at {server} is not known to sync each write, so its crash can lose accepted messages; set \
                 appendonly yes and appendfsync always"
            );
        }
        let described =
            connection.query::<Vec<Value>>(redis::cmd("COMMAND").arg("INFO").arg("WAITAOF")).await;
        let has_wait_for_disks =
            described.is_ok_and(|described| described.iter().any(|command| *command != Value::Nil));
        Ok(Master {
            connection,
            waits_for_disks: syncs && has_wait_for_disks,
            replicas: count_replicas(&info).into(),
            has_just_started: info
                .get("uptime_in_seconds")
                .is_some_and(|seconds: u64| seconds <= JUST_STARTED_SECONDS),
        })
    }

    /// Gives the bytes that it uses, and may use.
    async fn check(&self, master: &Master) -> Result<(f64, f64), String> {
        let (info, server) = (read_info(&master.connection).await?, &master.connection.server);
        check_role_and_policy(server, &info).inspect_err(|_| master.connection.close())?;
        master.replicas.set(count_replicas(&info));
        let [used, most] = ["used_memory", "maxmemory"].map(|name| info.get(name).unwrap_or(0.0));
        Ok((used, if most > 0.0 { most * FULL_AT } else { f64::MAX }))
    }
}

async fn read_info(connection: &Connection) -> Result<InfoDict, String> {
    let sections = ["server", "memory", "persistence", "replication", "cluster"];
    connection.query::<String>(redis::cmd("INFO").arg(&sections)).await.map(|text| InfoDict::new(&text))
}

fn count_replicas(info: &InfoDict) -> u32 {
    let is_online =
        |index| info.get::<String>(&format!("slave{index}")).map(|state| state.contains("state=online"));
    (0..).map_while(is_online).map(u32::from).sum()
}

fn check_role_and_policy(server: &Peer, info: &InfoDict) -> Result<(), String> {
    let [role, policy] =
        ["role", "maxmemory_policy"].map(|name| info.get::<String>(name).unwrap_or_default());
    if role != "master" {
        Err(format!("Redis at {server} is a replica; have store name its master"))
    } else if policy != "noeviction" {
        Err(format!(
            "Redis at {server} may evict keys, by {policy:?}; set its maxmemory-policy to noeviction"
        ))
    } else {
        Ok(())
    }
}
