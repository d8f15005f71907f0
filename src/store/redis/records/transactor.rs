//! The loop of fetching, running the rules and committing, for a batch of operations on one bucket.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use redis::Value;
use tokio::time::{Instant, sleep};

use super::commit::Commit;
use super::document::{Document, DocumentKind, document_name, fan_outs_document, stream_document};
use super::ids::IdSource;
use super::outbox_state::OutboxState;
use super::snapshot::{FetchError, Snapshot};
use crate::log::LogThrottle;
use crate::mailbox::cluster::Cluster;
use crate::mailbox::{
    self, Capacity, Context, Effect, Error, Key, Operation, Signal, Step, Subject, Transaction, schedule,
};
use crate::model::{Stripe, Timestamp};
use crate::store::redis::backend::{Call, MasterId, Response, Script, Status};
use crate::store::redis::keys::Bucket;
use crate::store::redis::node::{Phase, View};
use crate::store::redis::retrying_client::{BAD_REPLY, RetryingClient};
use crate::store::{Fleets, Refusal, Request};

/// After so many conflicts in a row, a batch waits a random while before it tries again.
const CONFLICTS_BEFORE_BACKOFF: u32 = 2;
const BACKOFF_MAX: Duration = Duration::from_millis(16);

/// Reads skip expired mail, so this delays only the freeing of its memory.
const REVIEW_AT_MOST_EVERY: Duration = Duration::from_secs(1);

/// A document's due time is postponed only by more than this, which spares most changes a write to the index.
/// Emptying a mailbox postpones it at once, since that write costs less than a needless review.
const POSTPONE_BY_AT_LEAST: Duration = Duration::from_secs(3600);

/// A document that is due and cannot be read is left alone for this long.
const SKIP_DAMAGED_FOR: Duration = Duration::from_secs(3600);

/// What became of one operation.
pub struct Decision {
    pub outcome: Result<Step, Refusal>,
    /// The signals that this node must act on.
    pub signals: Vec<Signal>,
    /// The effects that the operation has put in the outbox.
    pub effects: Vec<Effect>,
}

pub struct Committed {
    pub decisions: Vec<Decision>,
    pub master: MasterId,
    /// The stream id of the batch's last effect in the outbox.
    pub last_effect: Option<Vec<u8>>,
    /// The earliest time at which the batch has scheduled a document.
    pub due: Timestamp,
    reserved_bytes: i64,
}

impl Committed {
    pub fn effects(&self) -> usize {
        self.decisions.iter().map(|decision| decision.effects.len()).sum()
    }
}

/// Runs one thread's transactions.
pub struct Transactor {
    client: Rc<RetryingClient>,
    ids: IdSource,
    scratch: RefCell<Vec<u8>>,
    damage: LogThrottle,
}

impl Transactor {
    pub fn new(client: Rc<RetryingClient>, thread: usize) -> Self {
        let ids = IdSource::new(thread, client.node.threads());
        Self { client, ids, scratch: RefCell::default(), damage: LogThrottle::default() }
    }

    /// Carries the operations out in order, all or none.
    pub async fn run(
        &self,
        bucket: Bucket,
        operations: &[Operation],
        outbox: OutboxState,
    ) -> Result<Committed, Refusal> {
        let mut snapshot = Snapshot::of(operations.iter().filter_map(first_document));
        let mut conflicts = 0;
        let give_up_at = Instant::now() + *self.client.node.settings.redis.timeout;
        loop {
            let master = self.fetch(bucket, &mut snapshot).await?;
            if let Some((script, mut committed)) =
                self.decide(bucket, operations, outbox, &mut snapshot, master)?
            {
                let Some(script) = script else { return Ok(committed) };
                let Response { value, master } = self.client.call(bucket, Call::Script(script)).await?;
                if let Value::Array(results) = value {
                    let last_effect = results.into_iter().take(committed.effects()).next_back();
                    committed.last_effect = last_effect.and_then(|id| redis::from_redis_value(id).ok());
                    self.client.node.reserved.add(bucket, committed.reserved_bytes);
                    return Ok(Committed { master, ..committed });
                }
                conflicts += 1;
                snapshot.note_conflict();
                if conflicts > CONFLICTS_BEFORE_BACKOFF {
                    sleep(BACKOFF_MAX.min(Duration::from_millis(conflicts.into())).mul_f64(fastrand::f64()))
                        .await;
                }
            }
            if Instant::now() >= give_up_at {
                return Err(Refusal::Unavailable);
            }
        }
    }

    /// Runs a read-only rule on a bucket, fetching records until it has all that it needs.
    pub async fn read<T>(
        &self,
        bucket: Bucket,
        rule: impl Fn(&Transaction) -> Result<T, Error>,
    ) -> Result<T, Refusal> {
        let mut snapshot = Snapshot::default();
        loop {
            let outcome = {
                let view = self.client.node.view.load();
                let status = self.client.backend.status();
                let fleets = self.client.node.fleets.load();
                let cx = self.context(bucket, &view, &fleets, &status, &snapshot);
                rule(&Transaction::new(&cx, &snapshot, &mut self.scratch.borrow_mut()))
            };
            match outcome {
                Ok(found) => return Ok(found),
                Err(Error::Missing(reads)) if !snapshot.is_damaged(&reads) => snapshot.want(reads),
                Err(Error::Refused(refusal)) => return Err(refusal),
                Err(_) => return Err(self.report_damage(bucket)),
            }
            self.fetch(bucket, &mut snapshot).await?;
        }
    }

    async fn fetch(&self, bucket: Bucket, snapshot: &mut Snapshot) -> Result<MasterId, Refusal> {
        let node = &self.client.node;
        let Response { value, master } =
            self.client.call(bucket, snapshot.begin_fetch(&node.keys, bucket)).await?;
        match snapshot.end_fetch(value, node.view.load().store_id) {
            Ok(()) => Ok(master),
            Err(FetchError::BadReply) => Err(BAD_REPLY),
            Err(FetchError::Lost) => {
                node.suspect_loss();
                Err(Refusal::Unavailable)
            }
        }
    }

    fn context<'a>(
        &'a self,
        bucket: Bucket,
        view: &'a View,
        fleets: &'a Fleets,
        status: &Status,
        snapshot: &Snapshot,
    ) -> Context<'a> {
        let node = &self.client.node;
        let now = self.client.node.now();
        let mut room = match node.phase() {
            Phase::Migrating => Capacity::UNLIMITED,
            _ => Capacity { promised_bytes: node.reserved.bytes(), ..status.room() },
        };
        if status.unreplicated.has(bucket) {
            // Mail that is sure to be refused is not stored, or each retry would add a copy.
            room.refusal.get_or_insert(Refusal::Unavailable);
        }
        Context {
            now,
            settings: &node.settings,
            fleets,
            stripes: Stripe::of_bucket(bucket),
            ids: self.ids.above(snapshot.newest_version(), now.time, view),
            capacity: room,
            has_disk_to_spare: status.has_room_to_spare,
            absence: &view.absence,
            metadata: &view.metadata,
            monitors: &view.registry.monitors,
            unfinished_broadcasts: &|_| 0,
            has_unfinished_work: false,
            cluster: Some(Cluster { nodes: &view.nodes, consumer_nodes: &view.registry.consumer_nodes }),
        }
    }

    /// Runs the rules on the snapshot, which `master` has served. Returns the script to run, if any, and the result
    /// if that script succeeds. Returns `None` if records are missing, and adds those to the snapshot's next fetch.
    fn decide(
        &self,
        bucket: Bucket,
        operations: &[Operation],
        mut outbox: OutboxState,
        snapshot: &mut Snapshot,
        master: MasterId,
    ) -> Result<Option<(Option<Script>, Committed)>, Refusal> {
        let view = self.client.node.view.load();
        let status = self.client.backend.status();
        let fleets = self.client.node.fleets.load();
        let mut cx = self.context(bucket, &view, &fleets, &status, snapshot);
        let mut decisions = Vec::with_capacity(operations.len());
        let mut missing = Vec::new();
        snapshot.discard_writes();
        // Go on past an operation whose records are missing, so that one fetch brings those of all the operations.
        for operation in operations {
            match self.apply(&mut cx, operation, &mut outbox, snapshot) {
                Ok(decision) => decisions.push(decision),
                Err(Error::Missing(reads)) if !snapshot.is_damaged(&reads) => missing.extend(reads),
                Err(Error::Refused(refusal)) => decisions.push(Decision::refused(refusal)),
                Err(_) => decisions.push(Decision::refused(self.report_damage(bucket))),
            }
        }
        if !missing.is_empty() {
            snapshot.want(missing);
            return Ok(None);
        }
        let commit =
            self.prepare(&mut cx, &view, operations, &mut decisions, snapshot).map_err(|_| BAD_REPLY)?;
        let Commit { due, reserved_bytes, .. } = commit;
        let script = commit.finish(snapshot, view.store_id);
        self.ids.note_used(cx.ids);
        Ok(Some((script, Committed { decisions, master, last_effect: None, due, reserved_bytes })))
    }

    /// Runs one operation on the snapshot. After an error none of its changes is kept.
    fn apply(
        &self,
        cx: &mut Context,
        operation: &Operation,
        outbox: &mut OutboxState,
        snapshot: &mut Snapshot,
    ) -> Result<Decision, Error> {
        let mut scratch = self.scratch.borrow_mut();
        let mut tx = Transaction::new(cx, snapshot, &mut scratch);
        let outcome = match mailbox::apply(&mut tx, operation) {
            Ok(step) => Ok(step),
            Err(Error::Refused(refusal)) => Err(refusal),
            Err(error) => return Err(error),
        };
        let mailbox::Changes { writes, mut effects, mut signals, ids, .. } = tx.finish();
        let reads = snapshot.reads_before(&writes);
        if !reads.is_empty() {
            return Err(Error::Missing(reads));
        }
        outbox.admit(cx, &mut effects, &mut signals)?;
        snapshot.write(writes);
        cx.ids = ids;
        Ok(Decision { outcome, signals, effects })
    }

    fn prepare(
        &self,
        cx: &mut Context,
        view: &View,
        operations: &[Operation],
        decisions: &mut [Decision],
        snapshot: &Snapshot,
    ) -> Result<Commit<'_>, postcard::Error> {
        let mut commit =
            Commit::new(&self.client.node.keys, cx.stripes.start.first_byte(), view.nodes.own, cx.now.time);
        for effect in decisions.iter().flat_map(|decision| &decision.effects) {
            commit.add_effect(effect)?;
        }
        let version = cx.ids.next();
        for (name, document) in snapshot.documents.entries() {
            let review = operations
                .iter()
                .zip(&*decisions)
                .find(|(operation, _)| reviewed_by(operation) == Some(*name));
            match review {
                Some((_, Decision { outcome: Err(_), .. })) => {
                    commit.schedule(name, cx.now.time + SKIP_DAMAGED_FOR)
                }
                Some(_) if document.head.version.is_none() => commit.schedule(name, Timestamp::NEVER),
                _ => {}
            }
            let is_reviewed = review.is_some_and(|(_, decision)| decision.outcome.is_ok());
            if is_reviewed || !document.writes.is_empty() {
                commit.add_document(
                    name,
                    document,
                    self.due(cx, name, document, is_reviewed, snapshot),
                    version,
                )?;
            } else if !document.is_damaged {
                commit.guard(name, document);
            }
        }
        for decision in decisions {
            // "Unknown" must come from the current master: one that has just been demoted may lack what its
            // successor has.
            commit.needs_master |= matches!(decision.outcome, Err(Refusal::Unknown | Refusal::UnknownName));
            let signals = std::mem::take(&mut decision.signals).into_iter();
            decision.signals = signals.filter_map(|signal| commit.add_signal(signal)).collect();
        }
        Ok(commit)
    }

    /// Returns a document's next due time, which may be sooner than it needs.
    fn due(
        &self,
        cx: &Context,
        name: &Key,
        document: &Document,
        is_reviewed: bool,
        snapshot: &Snapshot,
    ) -> Timestamp {
        let mut scratch = self.scratch.borrow_mut();
        let tx = Transaction::new(cx, snapshot, &mut scratch);
        let needed = match DocumentKind::of(name) {
            DocumentKind::Device(device) => schedule::of_device(&tx, device),
            DocumentKind::Stream(stream) => schedule::of_stream(&tx, stream),
            DocumentKind::FanOuts(address) => schedule::of_fan_outs(&tx, &address),
            DocumentKind::Name(name) => schedule::of_name(&tx, name),
            DocumentKind::Other => Ok(Timestamp::NEVER),
        };
        let indexed = document.head.due;
        let now = cx.now.time;
        match needed {
            Ok(Timestamp::NEVER) => Timestamp::NEVER,
            Ok(needed) if is_reviewed && indexed <= now => needed.max(now + REVIEW_AT_MOST_EVERY),
            Ok(needed) if needed < indexed || needed.since(indexed) > POSTPONE_BY_AT_LEAST => needed,
            Ok(_) => indexed,
            // The records that decide the time are in the overflow, and were not written. The review will read them.
            Err(_) if indexed == Timestamp::NEVER => now,
            Err(_) => indexed,
        }
    }

    fn report_damage(&self, bucket: Bucket) -> Refusal {
        if self.damage.is_due() {
            let tag = self.client.node.keys.hashed_part(bucket);
            tracing::error!(
                "a record under {{{tag}}} in Redis is damaged, so requests that need it are refused; restore a backup"
            );
        }
        Refusal::Unavailable
    }
}

impl Decision {
    fn refused(refusal: Refusal) -> Self {
        Self { outcome: Err(refusal), signals: Vec::new(), effects: Vec::new() }
    }
}

/// Returns the document that an operation is sure to need, if there is one. The rules report any others as missing.
fn first_document(operation: &Operation) -> Option<Key> {
    match (operation, operation.subject()) {
        (&Operation::Deliver { device, .. }, _) | (_, Subject::Device(device)) => {
            document_name(&Key::DEVICES.device(device))
        }
        (Operation::NextFanOut { address, .. } | Operation::ListMembers { address, .. }, _) => {
            Some(fan_outs_document(address))
        }
        (Operation::Receive { source, .. }, _) => document_name(&Key::received_from(*source)),
        (_, Subject::Address(address)) => document_name(&Key::AUDIENCES.address(&address)),
        (_, Subject::Stream(stream)) => Some(stream_document(stream)),
        (Operation::Request(Request::Fleet(_)), Subject::Digest(name)) => {
            document_name(&Key::NAMES.with(&name))
        }
        (_, Subject::Global | Subject::Source(_) | Subject::Digest(_) | Subject::Stripe(_)) => None,
    }
}

/// Returns the document that an operation reviews, if it is one of those that run when a document is due.
fn reviewed_by(operation: &Operation) -> Option<Key> {
    match operation {
        Operation::Review { device, .. } => document_name(&Key::DEVICES.device(*device)),
        Operation::Sweep(stream) => Some(stream_document(*stream)),
        Operation::NextFanOut { address, .. } => Some(fan_outs_document(address)),
        _ => None,
    }
}
