//! The store's id, which distinguishes a Redis that has lost its data from a new one.
//!
//! Every bucket holds the id, and a bucket that lacks it is not served. So an emptied Redis, or an emptied master of
//! a cluster, makes requests fail as unavailable and never as unknown. A running node that finds Redis empty writes
//! the key `lost`, or the next node to start might take it for new.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use redis::FromRedisValue;

use crate::model::random;
use crate::store::Refusal;
use crate::store::redis::backend::{Call, Script};
use crate::store::redis::error::OpenError;
use crate::store::redis::keys::{self, BUCKETS, Bucket, FIRST_BUCKET, FORMAT, all_buckets};
use crate::store::redis::node::StoreId;
use crate::store::redis::retrying_client::{BAD_REPLY, RetryingClient};

/// Every running node reconnects to a restarted Redis within this time.
const RECONNECTED_WITHIN: Duration = Duration::from_millis(1250);

/// How a store was created. This is the first byte of its id.
#[derive(Clone, Copy)]
enum Creation {
    /// By a starting node. That node may have been wrong to take Redis for new, so running nodes do not adopt the id.
    New = 0,
    /// By `rouse store start-afresh`. Running nodes adopt the id.
    Replacement = 1,
}

enum StoreState {
    /// Every bucket that has answered holds this id.
    Complete(StoreId),
    /// Redis holds data of format 1 from before stores had ids.
    Unmarked,
    Empty {
        is_known_lost: bool,
    },
    /// `lost` buckets lack the store's id. The first bucket may be one of them.
    Partial {
        lost: usize,
    },
}

impl StoreState {
    /// Returns the error for a node that expected to find its own store.
    fn to_error(&self) -> OpenError {
        match *self {
            Self::Complete(_) => OpenError::StoreReplaced,
            Self::Unmarked => OpenError::NoStoreId,
            Self::Empty { .. } => OpenError::Emptied,
            Self::Partial { lost } => OpenError::BucketsLost(lost),
        }
    }
}

/// A bucket's keys that describe the store as a whole. Only the first bucket has more than the id.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Markers {
    id: Option<StoreId>,
    /// Whether other buckets may have yet to get the id.
    is_being_created: bool,
    is_known_lost: bool,
    pub format: Option<u32>,
    is_migrating: bool,
}

impl Markers {
    pub fn needs_migration(&self) -> bool {
        self.format == Some(1) || self.is_migrating && self.format == Some(FORMAT)
    }
}

pub enum CheckOutcome {
    Same,
    StartedAfresh,
}

pub struct Identity {
    client: Rc<RetryingClient>,
}

impl Identity {
    pub fn new(client: Rc<RetryingClient>) -> Self {
        Self { client }
    }

    /// Reads the store's id as the node starts, or creates a store in a Redis that has never had one.
    pub async fn open(&self) -> Result<(), OpenError> {
        let mut state = self.inspect().await?;
        // The first release gave buckets no id, so only its other keys show that a master has been emptied.
        if matches!(state, StoreState::Empty { .. }) && self.has_keys_of_format_1().await? {
            return Err(OpenError::FirstBucketLost);
        }
        if matches!(state, StoreState::Unmarked | StoreState::Empty { is_known_lost: false }) {
            if matches!(state, StoreState::Unmarked) || !self.has_running_nodes().await? {
                self.begin_creation(None, Creation::New, FORMAT).await?;
            }
            // If other nodes are running, one of them may have just created the store.
            state = self.inspect().await?;
        }
        let StoreState::Complete(id) = state else { return Err(state.to_error()) };
        self.client.node.change_view(|view| view.store_id = id);
        Ok(())
    }

    /// Gives the open store a new id, so that no earlier user can write to it. Returns false if another node has
    /// changed the id since the store was opened.
    pub async fn fence(&self) -> Result<bool, OpenError> {
        let store_id = || self.client.node.view.load().store_id;
        let proposed = self.begin_creation(Some(store_id()), Creation::New, FORMAT).await?;
        self.open().await?;
        Ok(store_id() == proposed)
    }

    /// Gives every bucket a new id, so that what is left of the store can be used. It deletes no records.
    pub async fn start_afresh(&self) -> Result<(), OpenError> {
        if let StoreState::Complete(_) = self.inspect().await? {
            return Err(OpenError::NothingLost);
        }
        // If the first bucket is lost then so is the format, and what is left of format 1 must still be migrated.
        let format = if self.has_keys_of_format_1().await? { 1 } else { FORMAT };
        let first = self.markers(FIRST_BUCKET).await.map_err(|refusal| self.client.explain(refusal))?;
        self.begin_creation(first.id, Creation::Replacement, format).await?;
        self.inspect().await.map(drop)
    }

    async fn has_keys_of_format_1(&self) -> Result<bool, OpenError> {
        let checks = all_buckets().map(|bucket| {
            let mut script = Script::default();
            script.add("EXISTS", self.client.key(bucket, "state"));
            self.client.run::<(bool,)>(bucket, script)
        });
        Ok(try_join_all(checks).await.map_err(|refusal| self.client.explain(refusal))?.contains(&(true,)))
    }

    /// Checks that Redis still holds this node's store. The error says what has been lost.
    pub async fn check(&self) -> Result<CheckOutcome, OpenError> {
        match self.inspect().await? {
            StoreState::Complete(id) if id == self.client.node.view.load().store_id => Ok(CheckOutcome::Same),
            StoreState::Complete(id) if id[0] == Creation::Replacement as u8 => {
                self.client.node.change_view(|view| view.store_id = id);
                Ok(CheckOutcome::StartedAfresh)
            }
            lost @ StoreState::Empty { is_known_lost: false } => {
                let mut script = Script::guarded_by(self.client.key(FIRST_BUCKET, keys::STORE), None);
                script.add("SET", self.client.key(FIRST_BUCKET, keys::LOST)).arg(1);
                _ = self.client.write(FIRST_BUCKET, script).await;
                Err(lost.to_error())
            }
            lost => Err(lost.to_error()),
        }
    }

    pub async fn markers(&self, bucket: Bucket) -> Result<Markers, Refusal> {
        if !self.client.backend.status().is_reachable(bucket) {
            return Err(Refusal::Unavailable);
        }
        let names = [keys::STORE, keys::FOUNDING, keys::LOST, keys::FORMAT_KEY, keys::MIGRATING];
        let value = self
            .client
            .call(bucket, Call::Get(names.map(|name| self.client.key(bucket, name)).into()))
            .await?
            .value;
        type Text = Option<Vec<u8>>;
        let (id, creation, lost, format, migrating): (Text, Text, Text, Option<u32>, Text) =
            FromRedisValue::from_redis_value(value).map_err(|_| BAD_REPLY)?;
        let id = id.and_then(|id| id.try_into().ok());
        Ok(Markers {
            id,
            is_being_created: creation.is_some(),
            is_known_lost: lost.is_some(),
            format,
            is_migrating: migrating.is_some(),
        })
    }

    /// Reads every bucket's markers, after finishing any creation that is under way, which any number of nodes may
    /// do at once. It skips unreachable buckets, since a bucket's id is checked again whenever it is read.
    async fn inspect(&self) -> Result<StoreState, OpenError> {
        let explain = |refusal| self.client.explain(refusal);
        loop {
            let first = self.markers(FIRST_BUCKET).await.ok();
            if let Some(format) = first.as_ref().and_then(|first| first.format) {
                check_format(format)?;
            }
            if let Some(Markers { id: Some(id), is_being_created: true, .. }) = first {
                self.finish_creation(id).await.map_err(explain)?;
                continue;
            }
            let others = join_all(all_buckets().skip(1).map(|bucket| self.markers(bucket))).await;
            // The first bucket is read again, in case another node has begun a creation meanwhile.
            if first.is_some() && self.markers(FIRST_BUCKET).await.ok() != first {
                continue;
            }
            let ids = Vec::from_iter(first.iter().chain(others.iter().flatten()).map(|markers| markers.id));
            let id = first.as_ref().and_then(|first| first.id).or_else(|| ids.iter().find_map(|id| *id));
            let lost = ids.iter().filter(|other| **other != id).count();
            return match (id, first) {
                (Some(id), _) if lost == 0 => Ok(StoreState::Complete(id)),
                (Some(_), _) => Ok(StoreState::Partial { lost }),
                (None, Some(Markers { format, is_known_lost, .. })) if ids.len() == BUCKETS => {
                    Ok(match format {
                        Some(1) if !is_known_lost => StoreState::Unmarked,
                        _ => StoreState::Empty { is_known_lost: is_known_lost || format.is_some() },
                    })
                }
                (None, _) => Err(explain(Refusal::Unavailable).into()),
            };
        }
    }

    /// Writes a new id to the first bucket, unless that no longer has the `old` one. Returns the new id in either
    /// case.
    async fn begin_creation(
        &self,
        old: Option<StoreId>,
        creation: Creation,
        format: u32,
    ) -> Result<StoreId, OpenError> {
        let (mut id, key): (StoreId, _) = (random(), |name| self.client.key(FIRST_BUCKET, name));
        id[0] = creation as u8;
        let mut script = Script::guarded_by(key(keys::STORE), old);
        script.add("SET", key(keys::STORE)).bytes(id);
        script.add("SET", key(keys::FOUNDING)).arg(1);
        script.add("SET", key(keys::FORMAT_KEY)).arg(format).arg("NX");
        script.add("DEL", key(keys::LOST));
        self.client.write(FIRST_BUCKET, script).await.map_err(|refusal| self.client.explain(refusal))?;
        Ok(id)
    }

    async fn finish_creation(&self, id: StoreId) -> Result<(), Refusal> {
        let mark = |bucket| {
            let mut script = Script::default();
            script.add("SET", self.client.key(bucket, keys::STORE)).bytes(id);
            self.client.write(bucket, script)
        };
        for outcome in join_all(all_buckets().skip(1).map(mark)).await {
            outcome?;
        }
        let mut script = Script::guarded_by(self.client.key(FIRST_BUCKET, keys::STORE), Some(id));
        script.add("DEL", self.client.key(FIRST_BUCKET, keys::FOUNDING));
        self.client.write(FIRST_BUCKET, script).await.map(drop)
    }

    /// Looks for subscribers to the hint channels, which running nodes keep even if their leases are lost or out of
    /// date.
    pub async fn has_running_nodes(&self) -> Result<bool, OpenError> {
        if self.client.backend.status().has_just_started {
            tokio::time::sleep(RECONNECTED_WITHIN).await;
        }
        let keys = &self.client.node.keys;
        for bucket in self.client.backend.status().first_of_each_master() {
            for (subcommand, channel) in
                [("SHARDNUMSUB", keys.channel(bucket, None)), ("NUMSUB", keys.old_channel())]
            {
                let answer = self
                    .client
                    .send_keyless::<Vec<(String, u64)>>(
                        bucket,
                        redis::cmd("PUBSUB").arg(subcommand).arg(channel),
                    )
                    .await;
                // An ACL may forbid `PUBSUB`, which must not keep the node from ever starting.
                if answer
                    .map_err(|refusal| self.client.explain(refusal))?
                    .is_some_and(|counts| counts.iter().any(|(_, count)| *count > 0))
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}

pub fn check_format(format: u32) -> Result<(), OpenError> {
    if format > FORMAT {
        return Err(OpenError::NewerFormat(format));
    }
    Ok(())
}
