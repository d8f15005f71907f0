//! Tells a Redis that has lost its data from a new one.
//!
//! Every bucket holds the store's id, and the script serves no bucket that lacks it. So an emptied Redis, or an
//! emptied master of a cluster, makes requests fail as unavailable and never as unknown. A node that finds it
//! wholly empty leaves one key there to say so, or the next to start might take it for new.

use std::time::Duration;

use redis::Value;

use super::connection::Failure;
use super::lanes::Op;
use super::lease::SURVEY_EVERY;
use super::registry::FIRST;
use super::{BUCKETS, Bucket, Node};
use crate::model::random;
use crate::store::{Notice, Refusal};

/// Covers the script's keys and all that they hold. `lua/nodes.lua` has the same number.
const FORMAT: u32 = 1;

/// By then every running node has found a Redis that has restarted.
const RECONNECTED_WITHIN: Duration = SURVEY_EVERY.saturating_add(Duration::from_millis(250));

const CURE: &str = "restore it from a backup, or give up what is lost with `rouse store start-afresh`";

/// Its first byte is a [`Founding`], and the rest is random.
pub type StoreId = [u8; 8];

#[derive(Clone, Copy)]
enum Founding {
    /// A starting node found Redis empty. It may have been wrong to think that new, so running nodes hold off.
    New = 0,
    /// By the operator's command, or over data from before stores had ids. Running nodes follow.
    Replacement = 1,
}

enum Found {
    Whole(StoreId),
    /// Data from before stores had ids.
    Unmarked,
    Empty {
        is_known_lost: bool,
    },
    /// So many buckets lack the first one's id, which may itself be missing.
    Partial {
        first: Vec<u8>,
        lost: usize,
    },
}

/// A bucket's id or nothing, 1 if a founding is under way, 1 if a loss is noted, and the format or 0.
type Identity = (Vec<u8>, u8, u8, u32);

impl Found {
    fn complaint(&self) -> String {
        match self {
            Self::Whole(_) => {
                "Redis now holds another store than this node's; restore that, or restart to use this one"
                    .into()
            }
            Self::Unmarked => format!("Redis has lost its data, or holds an earlier version's; {CURE}"),
            Self::Empty { .. } => format!("Redis has lost its data, and is empty; {CURE}"),
            Self::Partial { lost, .. } => {
                format!("Redis has lost its data in {lost} of {BUCKETS} buckets; {CURE}")
            }
        }
    }
}

impl Node {
    /// Learns the store's id as the node starts, and founds a store in a Redis that has never had one.
    pub(super) async fn open_store(&self) -> Result<(), String> {
        let mut found = self.find_store().await?;
        if matches!(found, Found::Unmarked) {
            self.begin_founding(&[], Founding::Replacement).await?;
            found = self.find_store().await?;
        } else if matches!(found, Found::Empty { is_known_lost: false }) {
            if !self.has_running_nodes().await? {
                self.begin_founding(&[], Founding::New).await?;
            }
            // Those nodes may have just founded it.
            found = self.find_store().await?;
        }
        match found {
            Found::Whole(id) => self.store_id.set(id),
            lost => return Err(lost.complaint()),
        }
        Ok(())
    }

    /// Makes the store whole again with what is left of it. It deletes nothing.
    pub(super) async fn start_afresh(&self) -> Result<(), String> {
        let first = match self.find_store().await? {
            Found::Whole(_) => return Err("the store in Redis is whole, so nothing was changed".into()),
            Found::Unmarked | Found::Empty { .. } => Vec::new(),
            Found::Partial { first, .. } => first,
        };
        self.begin_founding(&first, Founding::Replacement).await?;
        self.find_store().await.map(drop)
    }

    /// The script has met a bucket that is not this store's.
    pub(super) fn suspect_loss(&self) {
        if !self.suspects_loss.replace(true) {
            self.set_trouble(Some("Redis has lost data".into()));
            self.survey_soon.notify_one();
        }
    }

    /// While a loss is suspected, says what has been lost.
    pub(super) async fn check_store(&self) -> Result<(), String> {
        if !self.suspects_loss.get() {
            return Ok(());
        }
        match self.find_store().await? {
            Found::Whole(id) if id == self.store_id.get() => {}
            Found::Whole(id) if id[0] == Founding::Replacement as u8 => {
                tracing::warn!(
                    "the store in Redis has started afresh; closing every device, so that it registers again"
                );
                self.store_id.set(id);
                self.notify(Notice::DisconnectAll);
            }
            lost @ Found::Empty { is_known_lost: false } => {
                _ = self.run::<Value>(FIRST, Op::new("note_loss")).await;
                return Err(lost.complaint());
            }
            lost => return Err(lost.complaint()),
        }
        self.suspects_loss.set(false);
        self.renew_soon.notify_one();
        Ok(())
    }

    /// Finishes any founding that it meets, which any number of nodes may do at once.
    async fn find_store(&self) -> Result<Found, String> {
        loop {
            let identity: Identity = self.identify(FIRST).await.map_err(|refusal| self.explain(refusal))?;
            let (first, is_founding, is_known_lost, format) =
                (&identity.0, identity.1 == 1, identity.2 == 1, identity.3);
            if format > FORMAT {
                return Err(format!(
                    "the store in Redis is in format {format}, newer than the {FORMAT} that this rouse reads; upgrade rouse"
                ));
            } else if is_founding {
                self.finish_founding(first).await.map_err(|refusal| self.explain(refusal))?;
                continue;
            }
            // The first is read again last, in case another node has begun a founding meanwhile.
            let mut ids = Vec::new();
            for answer in Vec::from_iter((FIRST + 1..=Bucket::MAX).map(|bucket| self.identify(bucket))) {
                ids.push(answer.await.map_err(|refusal| self.explain(refusal))?.0);
            }
            if self.identify(FIRST).await.map_err(|refusal| self.explain(refusal))? != identity {
                continue;
            }
            let alike = 1 + ids.iter().filter(|id| *id == first).count();
            match StoreId::try_from(&first[..]) {
                Ok(id) if alike == BUCKETS => return Ok(Found::Whole(id)),
                Ok(_) => return Ok(Found::Partial { first: first.clone(), lost: BUCKETS - alike }),
                Err(_) if alike < BUCKETS => return Ok(Found::Partial { first: first.clone(), lost: alike }),
                Err(_) if format == 0 || is_known_lost => return Ok(Found::Empty { is_known_lost }),
                Err(_) => return Ok(Found::Unmarked),
            }
        }
    }

    fn identify(&self, bucket: Bucket) -> impl Future<Output = Result<Identity, Refusal>> + use<> {
        self.run(bucket, Op::new("identify"))
    }

    async fn begin_founding(&self, old: &[u8], founding: Founding) -> Result<(), String> {
        let mut id: StoreId = random();
        id[0] = founding as u8;
        let begun = self.run::<Value>(FIRST, Op::synced("begin_founding").bytes(old).bytes(id));
        begun.await.map(drop).map_err(|refusal| self.explain(refusal))
    }

    async fn finish_founding(&self, id: &[u8]) -> Result<(), Refusal> {
        let mark = |bucket| self.run::<Value>(bucket, Op::synced("mark").bytes(id));
        for marked in Vec::from_iter((FIRST + 1..=Bucket::MAX).map(mark)) {
            marked.await?;
        }
        self.run::<Value>(FIRST, Op::synced("end_founding").bytes(id)).await.map(drop)
    }

    /// Leases may be lost or out of date, but running nodes still listen for hints.
    pub(super) async fn has_running_nodes(&self) -> Result<bool, String> {
        let masters = self.masters.all();
        if masters.iter().any(|master| master.has_just_started) {
            tokio::time::sleep(RECONNECTED_WITHIN).await;
        }
        let count = redis::cmd("PUBSUB").arg("NUMSUB").arg(self.channel.clone() + "all").take();
        for master in masters {
            match master.connection.send(&count).await.map(redis::from_redis_value::<(String, u64)>) {
                Ok(Ok((_, 1..))) => return Ok(true),
                // An ACL may forbid the question, which is no reason never to start.
                Ok(_) | Err(Failure::Refused(_)) => {}
                Err(failure) => return Err(master.connection.explain(&failure)),
            }
        }
        Ok(false)
    }
}
