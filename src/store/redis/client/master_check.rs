//! Checks that a master is safe to keep mail on, and reads its memory use and the state of its replicas.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use redis::{InfoDict, Value};
use tokio::time::Instant;

use super::connection::{Connection, Endpoint};
use super::error::{ServerError, UnsuitableError};
use super::replicas;
use super::routes::{Master, Topology};
use crate::config::RedisMode;
use crate::store::redis::keys::Bucket;

/// A master counts as full at this fraction of its `maxmemory`. The rest is for sign-ins, acks and fan-outs.
const FULL_AT: f64 = 0.9;

const JUST_STARTED_SECONDS: u64 = 2;

/// How often replicas that did not sync each write are tested again.
const SYNC_TEST_EVERY: Duration = Duration::from_secs(60);

/// The result of the last check of a usable master.
#[derive(Clone)]
pub struct MasterState {
    pub master: Arc<Master>,
    pub used_bytes: f64,
    pub usable_bytes: f64,
    pub replicas: usize,
    pub has_just_started: bool,
}

/// What is known of a master for as long as it stays usable on one connection.
pub struct MasterTerm {
    master: Arc<Master>,
    /// Whether the master has `WAITAOF`, and is not known to sync less often than for each write.
    may_use_waitaof: bool,
    last_sync_test: Option<SyncTest>,
}

/// A test of whether a master's replicas sync each write.
struct SyncTest {
    replicas: Vec<String>,
    at: Instant,
    passed: bool,
}

pub async fn read_info(connection: &Connection) -> Result<InfoDict, ServerError> {
    // No sections are named, since Redis 6 rejects more than one, and then its version could not be reported.
    let info = InfoDict::new(&connection.query::<String>(&redis::cmd("INFO")).await?);
    let version: String = info.get("redis_version").unwrap_or_default();
    if version.split('.').next().and_then(|major| major.parse().ok()).is_none_or(|major: u32| major < 7) {
        return Err(ServerError::Unsuitable {
            server: connection.name.clone(),
            cause: UnsuitableError::OldVersion(version),
        });
    }
    Ok(info)
}

/// Checks a master. `bucket` is any one of its buckets. After an error the caller must clear `term`.
pub async fn check(
    topology: &Topology,
    connection: &Connection,
    (endpoint, bucket): (&Endpoint, Bucket),
    info: &InfoDict,
    term: &mut Option<MasterTerm>,
) -> Result<MasterState, ServerError> {
    check_suitable(&topology.url.mode, info)
        .map_err(|cause| ServerError::Unsuitable { server: connection.name.clone(), cause })?;
    let term = match term {
        Some(term) => term,
        None => term.insert(MasterTerm::begin(connection, endpoint, info).await),
    };
    let replicas = online_replicas(info, *topology.settings.redis.timeout / 2);
    if term.may_use_waitaof && (1..=replicas.len()).contains(&topology.settings.redis.replicas.into()) {
        term.test_replica_sync(topology, connection, bucket, &replicas).await;
    }
    let [used_bytes, maxmemory] = ["used_memory", "maxmemory"].map(|name| info.get(name).unwrap_or(0.0));
    Ok(MasterState {
        master: term.master.clone(),
        used_bytes,
        usable_bytes: if maxmemory > 0.0 { maxmemory * FULL_AT } else { f64::MAX },
        replicas: replicas.len(),
        has_just_started: info
            .get("uptime_in_seconds")
            .is_some_and(|seconds: u64| seconds <= JUST_STARTED_SECONDS),
    })
}

fn check_suitable(mode: &RedisMode, info: &InfoDict) -> Result<(), UnsuitableError> {
    let [role, policy, kind] =
        ["role", "maxmemory_policy", "redis_mode"].map(|name| info.get::<String>(name).unwrap_or_default());
    if info.get("cluster_enabled") == Some(1) && *mode != RedisMode::Cluster {
        Err(UnsuitableError::ClusterMember)
    } else if kind == "sentinel" || info.get::<u32>("sentinel_masters").is_some() {
        Err(UnsuitableError::Sentinel)
    } else if role != "master" && *mode == RedisMode::Single {
        Err(UnsuitableError::Replica)
    } else if role != "master" {
        Err(UnsuitableError::Demoted)
    } else if policy != "noeviction" && !policy.starts_with("volatile-") {
        // The volatile policies evict only keys that expire, and none that holds mail does.
        Err(UnsuitableError::EvictionPolicy(policy))
    } else if info.get("loading") == Some(1) {
        Err(UnsuitableError::Loading)
    } else {
        Ok(())
    }
}

/// Returns the address of each online replica. Redis lists a hung replica as online for a minute, so one that
/// lags by more than `time_limit` is left out.
fn online_replicas(info: &InfoDict, time_limit: Duration) -> Vec<String> {
    // A replica reports once a second, and its lag is in whole seconds.
    let lag_max = 2 + time_limit.as_secs();
    let address = |replica: String| {
        let (address, rest) = replica.split_once(",state=online")?;
        let lag = rest.split(',').find_map(|field| field.strip_prefix("lag=")?.parse().ok());
        lag.is_none_or(|lag: u64| lag < lag_max).then(|| address.to_owned())
    };
    (0..).map_while(|index| info.get(&format!("slave{index}"))).filter_map(address).collect()
}

impl MasterTerm {
    async fn begin(connection: &Connection, endpoint: &Endpoint, info: &InfoDict) -> Self {
        let name = &connection.name;
        // Managed services have no CONFIG, and the manual's ACL does not allow it.
        let command =
            redis::cmd("CONFIG").arg("GET").arg("appendfsync").arg("no-appendfsync-on-rewrite").take();
        let config = connection.query::<HashMap<String, String>>(&command).await.unwrap_or_default();
        let [fsync, pauses] =
            ["appendfsync", "no-appendfsync-on-rewrite"].map(|name| config.get(name).map(String::as_str));
        let may_sync = info.get("aof_enabled") == Some(1) && fsync.is_none_or(|when| when == "always");
        if !may_sync {
            tracing::warn!(
                "{name} does not sync each write, so its crash can lose accepted messages; set appendonly yes and \
                 appendfsync always"
            );
        } else if fsync.is_none() {
            tracing::info!(
                "{name} does not say how often it syncs; make sure that its appendfsync is always"
            );
        } else if pauses == Some("yes") {
            tracing::warn!(
                "{name} does not sync while it rewrites its file, so a crash then can lose accepted messages; set \
                 no-appendfsync-on-rewrite no"
            );
        }
        let described =
            connection.query::<Vec<Value>>(redis::cmd("COMMAND").arg("INFO").arg("WAITAOF")).await;
        let has_command =
            described.is_ok_and(|described| described.iter().any(|command| *command != Value::Nil));
        Self {
            master: Master::new(endpoint.clone()),
            may_use_waitaof: may_sync && has_command,
            last_sync_test: None,
        }
    }

    /// Tests whether the replicas sync each write, and so whether writes should use `WAITAOF`. That would take a
    /// second with replicas that sync once a second, and would never end with those that have no append-only file.
    async fn test_replica_sync(
        &mut self,
        topology: &Topology,
        connection: &Connection,
        bucket: Bucket,
        replicas: &[String],
    ) {
        let is_requested = self.master.needs_sync_test.swap(false, Ordering::Relaxed);
        let is_known = self.last_sync_test.as_ref().is_some_and(|test| {
            test.replicas == replicas && (test.passed || test.at.elapsed() < SYNC_TEST_EVERY)
        });
        if is_known && !is_requested {
            return;
        }
        let Some(syncs) = replicas::sync_each_write(topology, connection, bucket).await else { return };
        self.master.uses_waitaof.store(syncs, Ordering::Relaxed);
        let test = SyncTest { replicas: replicas.into(), at: Instant::now(), passed: syncs };
        let synced_before = self.last_sync_test.replace(test).map(|previous| previous.passed);
        match (synced_before, syncs) {
            (None | Some(true), false) => tracing::warn!(
                "the replicas of {} do not sync each write, so senders wait only until a write is in their memory; give \
                 them appendonly yes and appendfsync always",
                connection.name
            ),
            (Some(false), true) => {
                tracing::info!("the replicas of {} now sync each write", connection.name)
            }
            _ => {}
        }
    }
}
