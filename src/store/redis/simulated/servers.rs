//! A Redis Cluster in memory, and the network to it. Calls and hints are late or lost, and masters go away and fail over.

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
use crate::store::redis::backend::{Backend, Call, Failure, Heard, MasterId, Response, Status};
use crate::store::redis::keys::{Bucket, Keys, all_buckets};

const MASTERS: usize = 3;

/// What has gone wrong so far.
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
    /// It has none while it is away.
    id: Option<MasterId>,
    returns_at: Timestamp,
    /// Each with the offset that the replica must reach.
    waiters: Vec<(u64, oneshot::Sender<bool>)>,
}

type Caller = oneshot::Sender<Result<Response, Failure>>;

struct Subscriber {
    buckets: BucketSet,
    node: NodeId,
    heard: mpsc::UnboundedSender<Heard>,
}

pub struct State {
    pub keys: Arc<Keys>,
    pub masters: [Master; MASTERS],
    pub faults: Faults,
    has_replicas: bool,
    time: Timestamp,
    spells: u64,
    status: Arc<Status>,
    /// Each on its way there, with the master that it was sent to.
    calls: Vec<(Bucket, MasterId, Rc<Call>, Caller)>,
    responses: Vec<(Response, Caller)>,
    subscribers: Vec<Subscriber>,
    /// Each with when it arrives.
    hints: Vec<(Timestamp, Heard, mpsc::UnboundedSender<Heard>)>,
}

/// Every node's threads have a clone.
#[derive(Clone)]
pub struct Servers(pub(super) Rc<RefCell<State>>);

pub fn master_of(bucket: Bucket) -> usize {
    usize::from(bucket) % MASTERS
}

impl Servers {
    pub fn new(settings: &Settings, time: Timestamp) -> Self {
        let (masters, faults, spells, status, calls, responses, subscribers, hints) = Default::default();
        let (keys, has_replicas) = (Keys::new(&settings.redis.prefix, 0).into(), settings.redis.replicas > 0);
        let mut state = State {
            keys,
            masters,
            faults,
            has_replicas,
            time,
            spells,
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

    /// One master is away for a while. If senders wait for replicas, the one that returns lacks what its replica did.
    pub fn fail_master(&self, absence: Duration) {
        let state = &mut *self.0.borrow_mut();
        let master = &mut state.masters[fastrand::usize(..MASTERS)];
        (master.id, master.returns_at) = (None, state.time + absence);
        master.waiters.clear();
        state.faults.outages += 1;
        state.faults.lost_writes += master.keyspace.roll_back();
        state.update_status();
    }

    /// Gets on with some of what is under way, or in a calm with all of it.
    pub fn step(&self, time: Timestamp, is_stormy: bool) {
        let state = &mut *self.0.borrow_mut();
        let gets_on = || !is_stormy || fastrand::u8(..4) > 0;
        let is_lost = || is_stormy && fastrand::u16(..400) == 0;
        state.time = time;
        state.bring_masters_back();

        let mut calls = Vec::from_iter(state.calls.extract_if(.., |_| gets_on()));
        fastrand::shuffle(&mut calls);
        for (bucket, master, call, caller) in calls {
            if state.masters[master_of(bucket)].id != Some(master) || is_lost() {
                state.faults.lost_calls += 1;
                continue;
            }
            let value = state.serve(bucket, &call);
            state.publish(bucket, is_stormy);
            state.responses.push((Response { value, master }, caller));
        }
        for (response, caller) in state.responses.extract_if(.., |_| gets_on()) {
            if is_lost() {
                state.faults.lost_calls += 1;
            } else {
                _ = caller.send(Ok(response));
            }
        }
        for master in &mut state.masters {
            if !(is_stormy && state.has_replicas) || fastrand::u8(..16) == 0 {
                let offset = master.keyspace.offset.saturating_sub(if is_stormy && state.has_replicas {
                    fastrand::u64(..3)
                } else {
                    0
                });
                master.keyspace.replicate(offset);
                master
                    .waiters
                    .extract_if(.., |(wanted, _)| *wanted <= offset)
                    .for_each(|(_, waiter)| _ = waiter.send(true));
            }
        }
        state.hints.extract_if(.., |(due, ..)| *due <= time).for_each(|(_, heard, to)| _ = to.send(heard));
    }
}

impl State {
    fn bring_masters_back(&mut self) {
        for index in 0..MASTERS {
            if self.masters[index].id.is_some() || self.masters[index].returns_at > self.time {
                continue;
            }
            self.spells += 1;
            self.masters[index].id = Some(MasterId(self.spells));
            self.update_status();
            for Subscriber { buckets, heard, .. } in &self.subscribers {
                _ = heard.send(Heard::Resubscribed(
                    buckets.iter().filter(|bucket| master_of(*bucket) == index).collect(),
                ));
            }
        }
    }

    fn update_status(&mut self) {
        let masters = Vec::from_iter(all_buckets().map(|bucket| self.masters[master_of(bucket)].id));
        let troubled =
            BucketSet::from_iter(all_buckets().filter(|bucket| masters[usize::from(*bucket)].is_none()));
        let trouble = (!troubled.is_empty()).then(|| "a master is away".into());
        self.status = Status {
            masters,
            troubled,
            trouble,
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
                Value::Array(keys.iter().inspect(|key| check(key)).map(|key| keyspace.get(key)).collect())
            }
            Call::Script(script) => {
                script.keys().for_each(check);
                let value = keyspace.run(script);
                if !self.has_replicas {
                    keyspace.replicate(keyspace.offset);
                }
                self.faults.conflicts += usize::from(value == Value::Nil);
                value
            }
            Call::Plain(command) if command.get_packed_command().ends_with(b"TIME\r\n") => Value::Array(
                [self.time.0 / 1000, self.time.0 % 1000 * 1000].map(|part| Value::Int(part as i64)).into(),
            ),
            // The only other question is who listens, and this store never loses its data or steps its clock.
            Call::Plain(_) => Value::Array(Vec::new()),
        }
    }

    fn publish(&mut self, bucket: Bucket, is_stormy: bool) {
        for (channel, text) in std::mem::take(&mut self.masters[master_of(bucket)].keyspace.published) {
            self.subscribers.retain(|subscriber| !subscriber.heard.is_closed());
            for Subscriber { buckets, node, heard } in &self.subscribers {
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
                    Heard::Hints(bucket, text.clone()),
                    heard.clone(),
                ));
            }
        }
    }
}

impl Backend for Servers {
    fn call(&self, bucket: Bucket, call: &Rc<Call>) -> oneshot::Receiver<Result<Response, Failure>> {
        let (state, (caller, result)) = (&mut *self.0.borrow_mut(), oneshot::channel());
        match state.masters[master_of(bucket)].id {
            Some(master) => state.calls.push((bucket, master, call.clone(), caller)),
            None => _ = caller.send(Err(Failure::PutOff)),
        }
        result
    }

    fn await_replicas(&self, bucket: Bucket, id: MasterId) -> oneshot::Receiver<bool> {
        let (master, (waiter, confirmation)) =
            (&mut self.0.borrow_mut().masters[master_of(bucket)], oneshot::channel());
        if master.id == Some(id) {
            master.waiters.push((master.keyspace.offset, waiter));
        }
        confirmation
    }

    fn listen(&self, buckets: BucketSet, node: NodeId) -> mpsc::UnboundedReceiver<Heard> {
        let (heard, receiver) = mpsc::unbounded_channel();
        _ = heard.send(Heard::Listening);
        self.0.borrow_mut().subscribers.push(Subscriber { buckets, node, heard });
        receiver
    }

    fn status(&self) -> Arc<Status> {
        self.0.borrow().status.clone()
    }

    fn last_failure(&self) -> Option<String> {
        None
    }
}
