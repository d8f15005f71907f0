//! A Redis Cluster in memory, and the network to it. Calls and hints can be late or lost, and masters go down and
//! fail over.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use redis::Value;
use tokio::sync::{mpsc, oneshot};

use super::keyspace::Keyspace;
use crate::config::Settings;
use crate::mailbox::cluster::NodeId;
use crate::model::Timestamp;
use crate::store::BucketSet;
use crate::store::redis::backend::{Backend, Call, CallError, MasterId, Response, Status, SubscriptionEvent};
use crate::store::redis::keys::{Bucket, Keys, all_buckets};

const MASTERS: usize = 3;

/// Counts of the faults so far.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    pub conflicts: usize,
    pub lost_calls: usize,
    pub late_hints: usize,
    pub lost_hints: usize,
    pub outages: usize,
    pub lost_writes: usize,
}

#[derive(Default)]
pub struct Master {
    pub keyspace: Keyspace,
    /// `None` while the master is down.
    id: Option<MasterId>,
    returns_at: Timestamp,
    /// Those that wait for the replica, each with the offset that it must reach.
    waiters: Vec<(u64, oneshot::Sender<bool>)>,
}

type ReplySender = oneshot::Sender<Result<Response, CallError>>;

struct Subscriber {
    buckets: BucketSet,
    node: NodeId,
    events: mpsc::UnboundedSender<SubscriptionEvent>,
}

pub struct State {
    pub keys: Arc<Keys>,
    pub masters: [Master; MASTERS],
    pub faults: Faults,
    has_replicas: bool,
    time: Timestamp,
    terms: u64,
    status: Arc<Status>,
    /// The calls in flight, each with the master that it was sent to.
    calls: Vec<(Bucket, MasterId, Rc<Call>, ReplySender)>,
    responses: Vec<(Response, ReplySender)>,
    subscribers: Vec<Subscriber>,
    /// The hints in flight, each with its time of arrival.
    hints: Vec<(Timestamp, SubscriptionEvent, mpsc::UnboundedSender<SubscriptionEvent>)>,
}

/// A handle to the cluster. Every thread of every node has a clone.
#[derive(Clone)]
pub struct Servers(pub(super) Rc<RefCell<State>>);

pub fn master_of(bucket: Bucket) -> usize {
    usize::from(bucket) % MASTERS
}

impl Servers {
    pub fn new(settings: &Settings, time: Timestamp) -> Self {
        let (masters, faults, terms, status, calls, responses, subscribers, hints) = Default::default();
        let keys = Keys::new(&settings.redis.prefix, 0).into();
        let has_replicas = settings.redis.replicas > 0;
        let mut state = State {
            keys,
            masters,
            faults,
            has_replicas,
            time,
            terms,
            status,
            calls,
            responses,
            subscribers,
            hints,
        };
        state.bring_masters_back();
        Self(Rc::new(state.into()))
    }

    pub fn faults(&self) -> Faults {
        self.0.borrow().faults
    }

    /// Takes a random master down for a while. If senders wait for replicas, it returns without the writes that its
    /// replica lacked.
    pub fn fail_master(&self, absence: Duration) {
        let state = &mut *self.0.borrow_mut();
        let master = &mut state.masters[fastrand::usize(..MASTERS)];
        master.id = None;
        master.returns_at = state.time + absence;
        master.waiters.clear();
        state.faults.outages += 1;
        state.faults.lost_writes += master.keyspace.roll_back();
        state.update_status();
    }

    /// Advances the calls, responses and hints in flight: all of them, or with `is_stormy` a random part, of which a
    /// few are lost.
    pub fn step(&self, time: Timestamp, is_stormy: bool) {
        let state = &mut *self.0.borrow_mut();
        let advances = || !is_stormy || fastrand::u8(..4) > 0;
        let is_lost = || is_stormy && fastrand::u16(..400) == 0;
        state.time = time;
        state.bring_masters_back();

        let mut calls = Vec::from_iter(state.calls.extract_if(.., |_| advances()));
        fastrand::shuffle(&mut calls);
        for (bucket, master, call, reply_to) in calls {
            if state.masters[master_of(bucket)].id != Some(master) || is_lost() {
                state.faults.lost_calls += 1;
                continue;
            }
            let value = state.serve(bucket, &call);
            state.publish(bucket, is_stormy);
            state.responses.push((Response { value, master }, reply_to));
        }
        for (response, reply_to) in state.responses.extract_if(.., |_| advances()) {
            if is_lost() {
                state.faults.lost_calls += 1;
            } else {
                _ = reply_to.send(Ok(response));
            }
        }
        let replica_lags = is_stormy && state.has_replicas;
        for master in &mut state.masters {
            if !replica_lags || fastrand::u8(..16) == 0 {
                let lag = if replica_lags { fastrand::u64(..3) } else { 0 };
                let offset = master.keyspace.offset.saturating_sub(lag);
                master.keyspace.replicate(offset);
                for (_, waiter) in master.waiters.extract_if(.., |(wanted, _)| *wanted <= offset) {
                    _ = waiter.send(true);
                }
            }
        }
        for (_, event, subscriber) in state.hints.extract_if(.., |(due, ..)| *due <= time) {
            _ = subscriber.send(event);
        }
    }
}

impl State {
    fn bring_masters_back(&mut self) {
        for index in 0..MASTERS {
            if self.masters[index].id.is_some() || self.masters[index].returns_at > self.time {
                continue;
            }
            self.terms += 1;
            self.masters[index].id = Some(MasterId(self.terms));
            self.update_status();
            for Subscriber { buckets, events, .. } in &self.subscribers {
                _ = events.send(SubscriptionEvent::Resubscribed(
                    buckets.iter().filter(|bucket| master_of(*bucket) == index).collect(),
                ));
            }
        }
    }

    fn update_status(&mut self) {
        let masters = Vec::from_iter(all_buckets().map(|bucket| self.masters[master_of(bucket)].id));
        let failing_buckets =
            BucketSet::from_iter(all_buckets().filter(|bucket| masters[usize::from(*bucket)].is_none()));
        let failure = (!failing_buckets.is_empty()).then(|| "a master is away".into());
        self.status = Status {
            masters,
            failing_buckets,
            failure,
            room_bytes: u64::MAX,
            capacity_bytes: u64::MAX,
            has_room_to_spare: true,
            ..Status::default()
        }
        .into();
    }

    fn serve(&mut self, bucket: Bucket, call: &Call) -> Value {
        let Master { keyspace, .. } = &mut self.masters[master_of(bucket)];
        let check = |key: &[u8]| {
            assert_eq!(self.keys.parse(key).map(|(of, _)| of), Some(bucket), "a call spans buckets")
        };
        match call {
            Call::Get(keys) => {
                for key in keys {
                    check(key);
                }
                Value::Array(keys.iter().map(|key| keyspace.get(key)).collect())
            }
            Call::Script(script) => {
                for key in script.keys() {
                    check(key);
                }
                let value = keyspace.run(script);
                if !self.has_replicas {
                    keyspace.replicate(keyspace.offset);
                }
                self.faults.conflicts += usize::from(value == Value::Nil);
                value
            }
            Call::Keyless(command) if command.get_packed_command().ends_with(b"TIME\r\n") => Value::Array(
                [self.time.0 / 1000, self.time.0 % 1000 * 1000].map(|part| Value::Int(part as i64)).into(),
            ),
            // The only other keyless command is `PUBSUB`. Its reply does not matter, since this store never loses
            // its data or steps its clock.
            Call::Keyless(_) => Value::Array(Vec::new()),
        }
    }

    fn publish(&mut self, bucket: Bucket, is_stormy: bool) {
        for (channel, text) in std::mem::take(&mut self.masters[master_of(bucket)].keyspace.published) {
            self.subscribers.retain(|subscriber| !subscriber.events.is_closed());
            for Subscriber { buckets, node, events } in &self.subscribers {
                if !buckets.has(bucket)
                    || ![None, Some(*node)]
                        .iter()
                        .any(|node| self.keys.channel(bucket, *node).as_bytes() == channel)
                {
                    continue;
                }
                let delay_ms = match fastrand::u8(..50) {
                    0 if is_stormy => {
                        self.faults.lost_hints += 1;
                        continue;
                    }
                    1..40 if is_stormy => fastrand::u64(1..2000),
                    _ => 0,
                };
                self.faults.late_hints += usize::from(delay_ms > 0);
                self.hints.push((
                    self.time + Duration::from_millis(delay_ms),
                    SubscriptionEvent::Hints(bucket, text.clone()),
                    events.clone(),
                ));
            }
        }
    }
}

impl Backend for Servers {
    fn call(&self, bucket: Bucket, call: &Rc<Call>) -> oneshot::Receiver<Result<Response, CallError>> {
        let state = &mut *self.0.borrow_mut();
        let (reply_to, result) = oneshot::channel();
        match state.masters[master_of(bucket)].id {
            Some(master) => state.calls.push((bucket, master, call.clone(), reply_to)),
            None => _ = reply_to.send(Err(CallError::Retryable)),
        }
        result
    }

    fn await_replicas(&self, bucket: Bucket, id: MasterId) -> oneshot::Receiver<bool> {
        let master = &mut self.0.borrow_mut().masters[master_of(bucket)];
        let (waiter, confirmation) = oneshot::channel();
        if master.id == Some(id) {
            master.waiters.push((master.keyspace.offset, waiter));
        }
        confirmation
    }

    fn listen(&self, buckets: BucketSet, node: NodeId) -> mpsc::UnboundedReceiver<SubscriptionEvent> {
        let (events, receiver) = mpsc::unbounded_channel();
        _ = events.send(SubscriptionEvent::Subscribed);
        self.0.borrow_mut().subscribers.push(Subscriber { buckets, node, events });
        receiver
    }

    fn status(&self) -> Arc<Status> {
        self.0.borrow().status.clone()
    }

    fn last_failure(&self) -> Option<String> {
        None
    }
}
