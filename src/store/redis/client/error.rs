//! Why a Redis server or a Sentinel cannot be used. Each message is one line, for the log and `/readyz`.

use std::error::Error;
use std::fmt;

use crate::config::Peer;

/// `server` is a connection's name, such as "Redis at host:6379".
#[derive(Clone, Debug, thiserror::Error)]
pub enum ServerError {
    #[error("cannot reach {server}: {cause}")]
    Unreachable { server: String, cause: TransportError },
    #[error("lost {server}: {cause}")]
    ConnectionLost { server: String, cause: TransportError },
    #[error("{server} says {code} {details}")]
    Rejected { server: String, code: String, details: Redacted },
    #[error("{server} gave an answer of the wrong shape")]
    BadReply { server: String },
    #[error("{server} {cause}")]
    Unsuitable { server: String, cause: UnsuitableError },
    #[error(
        "{server} knows no master named {name:?}; end store with the name in its `sentinel monitor` line"
    )]
    UnknownMasterName { server: String, name: String },
    #[error("the Redis Cluster has no master for slot {slot}; mend that with redis-cli --cluster fix")]
    SlotUnassigned { slot: u16 },
    #[error(
        "slot {slot} is half moved from Redis at {peer}; if no resharding is under way, finish that with \
         redis-cli --cluster fix"
    )]
    SlotHalfMoved { slot: u16, peer: Peer },
    #[error(
        "Redis at {peer} says that its cluster is down; it is cut off from most masters, or one is away and \
         cluster-require-full-coverage is on"
    )]
    ClusterDown { peer: Peer },
    #[error("Redis at {peer} has yet to answer")]
    NotYetProbed { peer: Peer },
    #[error("Redis at {peer} has {online} replicas, fewer than redis.replicas; add one, or lower that")]
    TooFewReplicas { peer: Peer, online: usize },
    /// The task that probed a server has panicked.
    #[error("{0}")]
    ProbePanicked(Redacted),
}

/// Why a connection could not be made, or has ended.
#[derive(Clone, Debug, thiserror::Error)]
pub enum TransportError {
    #[error("no answer within redis.timeout")]
    Timeout,
    #[error("it closed the connection; if it wants a client certificate, set redis.cert and redis.key")]
    ClosedWithoutCertificate,
    #[error("it closed the connection; check that it trusts the authority of redis.cert")]
    ClosedWithCertificate,
    #[error("it has no name")]
    NoServerName,
    #[error("{0}")]
    Socket(Redacted),
    #[error("{0}")]
    Tls(Redacted),
    #[error("{0}")]
    Protocol(Redacted),
}

/// Why a server that answers cannot be trusted with mail. Each message follows the server's name.
#[derive(Clone, Debug, thiserror::Error)]
pub enum UnsuitableError {
    #[error("is version {0:?}; use 7.0 or later, or Valkey")]
    OldVersion(String),
    #[error("is part of a cluster; start store with redis+cluster://")]
    ClusterMember,
    #[error("is a Sentinel; write store as redis+sentinel://host:port/master-name")]
    Sentinel,
    #[error("is a replica; have store name its master")]
    Replica,
    #[error("is a replica now, and its new master is not yet known")]
    Demoted,
    #[error("may evict keys, by {0:?}; set its maxmemory-policy to noeviction")]
    EvictionPolicy(String),
    #[error("is still loading its data")]
    Loading,
}

/// The files of `redis.ca`, `redis.cert` or `redis.key` cannot be used.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct TlsSettingsError(Box<dyn Error + Send + Sync>);

impl TlsSettingsError {
    pub fn new(error: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self(error.into())
    }
}

/// The text of a server's or a library's error, made safe to log. Redis repeats the arguments of a command that
/// it does not know, and those may be a password or mail, so the original error is not kept.
#[derive(Clone, Debug)]
pub struct Redacted(String);

impl Redacted {
    pub fn of(error: &impl ToString) -> Self {
        Self(error.to_string().split(", with args").next().unwrap_or_default().replace('\n', " "))
    }
}

impl fmt::Display for Redacted {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}
