//! Why a node cannot open the store in Redis, or cannot go on using it.

use std::io;

use uuid::Uuid;

use super::client::{ServerError, TlsSettingsError};
use super::keys::{BUCKETS, Bucket, FORMAT};
use crate::mailbox::metadata::UnknownSecret;
use crate::store::Refusal;

const DATA_LOSS_CURE: &str =
    "restore it from a backup, or give up what is lost with `rouse store start-afresh`";

/// Each message is one line, with the cause and the cure.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Thread(io::Error),
    #[error(transparent)]
    ThreadEnded(#[from] crossbeam::channel::RecvError),
    #[error("cannot start: {0}; raise the limit on open files")]
    Runtime(io::Error),
    #[error(transparent)]
    TlsSettings(#[from] TlsSettingsError),
    #[error(transparent)]
    Server(#[from] ServerError),
    #[error(transparent)]
    Unavailable(#[from] UnavailableError),
    #[error("cannot use the store in Redis: {0}")]
    UnknownSecret(UnknownSecret),
    #[error(
        "the store in Redis is in format {0}, newer than the {FORMAT} that this rouse reads; upgrade rouse"
    )]
    NewerFormat(u32),
    #[error("store and redis.prefix name another store than the running server's; restart it instead")]
    NotPredecessorsStore,
    #[error("Redis now holds another store than this node's; restore that, or restart to use this one")]
    StoreReplaced,
    #[error("Redis has lost its data, or holds an earlier version's; {DATA_LOSS_CURE}")]
    NoStoreId,
    #[error("Redis has lost its data, and is empty; {DATA_LOSS_CURE}")]
    Emptied,
    #[error("Redis has lost its data in the first bucket; {DATA_LOSS_CURE}")]
    FirstBucketLost,
    #[error("Redis has lost its data in {0} of {BUCKETS} buckets; {DATA_LOSS_CURE}")]
    BucketsLost(usize),
    #[error("the store in Redis is whole, so nothing was changed")]
    NothingLost,
    #[error(transparent)]
    Migration(#[from] MigrationError),
}

/// A call to Redis has failed.
#[derive(Debug, thiserror::Error)]
#[error("{}", cause.as_deref().unwrap_or(refusal.cause()))]
pub struct UnavailableError {
    pub refusal: Refusal,
    /// The backend's last report of why calls fail, if it has one.
    pub cause: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum MigrationError {
    #[error("the store in Redis must be migrated from format 1, which needs every master: {cause}")]
    MasterUnavailable { cause: String },
    #[error(
        "the store in Redis is in format 1, and a node of an earlier version is running or holds a lease{}, so \
         nothing was changed; stop every such node, and start this one again to migrate the store",
        String::from_iter(lease_holders.iter().map(|name| format!(" ({name})")))
    )]
    OldNodeRunning { lease_holders: Vec<String> },
    #[error("another node has taken the migration over; start this one again")]
    TakenOver,
    #[error(
        "cannot finish migrating the store in Redis: {0}; mend that and start again, which goes on from here"
    )]
    Interrupted(UnavailableError),
    #[error(
        "cannot finish migrating the store in Redis: {0}; mend that and start again, which goes on from here"
    )]
    Damaged(DamageError),
}

/// Data of format 1 that cannot be parsed.
#[derive(Debug, thiserror::Error)]
pub enum DamageError {
    #[error("the device {0} is damaged")]
    Device(Uuid),
    #[error("monitor {0} is damaged")]
    Monitor(u32),
    #[error("a broadcast in bucket {0} is damaged")]
    Broadcast(Bucket),
    #[error("the outbox of bucket {0} is damaged")]
    Outbox(Bucket),
    #[error("a stream in bucket {0} is damaged")]
    Stream(Bucket),
}
