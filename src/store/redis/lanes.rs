//! Takes operations to Redis. Each bucket has one call under way at most, and what comes meanwhile goes in
//! its next. So a device's operations keep their order through any retry, and batches grow with the load.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use redis::{Cmd, FromRedisValue, ToRedisArgs, Value};
use tokio::sync::{Notify, oneshot};

use super::connection::Failure;
use super::masters::Master;
use super::{Bucket, Node, script};
use crate::counters::Outcome;
use crate::model::{Kind, Timestamp};
use crate::store::Refusal;

/// Redis does nothing else during a call.
const OPS_PER_CALL: usize = 64;
const BYTES_PER_CALL: usize = 256 << 10;

/// A call that Redis has put off is tried again for this long, which covers a reconnect or a slot's move.
/// From then on the bucket's calls get one try each, until one succeeds.
const PUT_OFF_FOR: Duration = Duration::from_secs(1);
const TRY_AGAIN_AFTER: Duration = Duration::from_millis(20);

/// One of the functions in `lua/`, with its arguments.
#[derive(Clone)]
pub struct Op {
    name: &'static str,
    args: Vec<Vec<u8>>,
    is_synced: bool,
}

impl Op {
    pub fn new(name: &'static str) -> Self {
        Self { name, args: Vec::new(), is_synced: false }
    }

    /// One whose success is not to be believed until `redis.replicas` have it.
    pub fn synced(name: &'static str) -> Self {
        Self { is_synced: true, ..Self::new(name) }
    }

    pub fn arg(mut self, arg: impl ToRedisArgs) -> Self {
        arg.write_redis_args(&mut self.args);
        self
    }

    pub fn bytes(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.args.push(bytes.into());
        self
    }

    /// Puts its subject before its other arguments.
    pub fn about(mut self, subject: Vec<u8>) -> Self {
        self.args.insert(0, subject);
        self
    }

    fn adds_mail(&self) -> bool {
        self.is_synced && matches!(self.name, "send" | "publish" | "append")
    }

    fn size(&self) -> usize {
        self.args.iter().map(Vec::len).sum()
    }
}

type Queued = (Op, oneshot::Sender<Result<Value, Refusal>>);

#[derive(Default)]
pub struct Lane {
    queue: RefCell<VecDeque<Queued>>,
    bell: Notify,
}

/// What a call returns beside its results: hints, counts, when its bucket is next due, and 1 if it has an outbox.
type Returned = (Vec<Value>, Vec<u8>, Vec<(String, usize)>, u64, u8);

impl Node {
    /// The operation is queued at once, and not when the answer is awaited.
    pub(super) fn run<T: FromRedisValue>(
        &self,
        bucket: Bucket,
        op: Op,
    ) -> impl Future<Output = Result<T, Refusal>> + use<T> {
        let ((answer, answered), lane) = (oneshot::channel(), &self.lanes[usize::from(bucket)]);
        // Mail that is sure to be refused is not stored, or each retry would add a copy.
        let lacks_replicas = |master: Rc<Master>| master.lacks(self.settings.redis.replicas);
        if !(op.adds_mail() && self.masters.of(bucket).is_some_and(lacks_replicas)) {
            lane.queue.borrow_mut().push_back((op, answer));
            lane.bell.notify_one();
            self.queued.update(|queued| queued + 1);
        }
        async {
            T::from_redis_value(answered.await.unwrap_or(Err(Refusal::Unavailable))?)
                .map_err(|_| Refusal::Unavailable)
        }
    }

    pub(super) async fn drive(self: Rc<Self>, bucket: Bucket) {
        let (lane, tag) =
            (&self.lanes[usize::from(bucket)], script::tag(&self.settings.redis.prefix, bucket));
        let mut put_off_since = None;
        loop {
            let batch = take_batch(&mut lane.queue.borrow_mut());
            if batch.is_empty() {
                lane.bell.notified().await;
                continue;
            }
            let began = batch.iter().any(|(op, _)| op.is_synced).then(Instant::now);
            let mut results = self.call(bucket, &tag, &batch, &mut put_off_since).await.into_iter();
            began.inspect(|began| self.counters.commit_time.observe(began.elapsed()));
            self.queued.update(|queued| queued - batch.len());
            self.has_room.notify_one();
            for (_, answer) in batch {
                _ = answer.send(results.next().unwrap_or(Err(Refusal::Unavailable)));
            }
        }
    }

    /// Gives no results if the call has failed.
    async fn call(
        self: &Rc<Self>,
        bucket: Bucket,
        tag: &str,
        batch: &[Queued],
        put_off_since: &mut Option<Instant>,
    ) -> Vec<Result<Value, Refusal>> {
        let (master, returned) = loop {
            match self.attempt(bucket, tag, batch).await {
                Ok(done) => break done,
                Err(may_retry) => {
                    self.survey_soon.notify_one();
                    if !may_retry || put_off_since.get_or_insert_with(Instant::now).elapsed() >= PUT_OFF_FOR {
                        self.doubt(bucket);
                        return Vec::new();
                    }
                    tokio::time::sleep(TRY_AGAIN_AFTER).await;
                }
            }
        };
        *put_off_since = None;
        let (results, hints, counted, due, has_outbox) = returned;
        if results.iter().any(|result| matches!(result, Value::BulkString(name) if name == b"lost")) {
            self.suspect_loss();
            self.doubt(bucket);
        }
        self.take_hints(hints.into());
        counted.iter().for_each(|(what, count)| self.count(what, *count));
        self.expect(bucket, Timestamp(due), has_outbox == 1);

        let replicas = self.settings.redis.replicas;
        let is_awaited = replicas > 0 && batch.iter().any(|(op, answer)| op.is_synced && !answer.is_closed());
        let is_safe = !is_awaited || master.is_replicated(replicas).await;
        let outcome = |(result, (op, _)): (Value, &Queued)| match result {
            Value::BulkString(name) => Err(refusal_named(&name)),
            _ if op.is_synced && !is_safe => Err(Refusal::Unavailable),
            result => Ok(result),
        };
        results.into_iter().zip(batch).map(outcome).collect()
    }

    /// The error says whether Redis has surely done nothing.
    async fn attempt(
        &self,
        bucket: Bucket,
        tag: &str,
        batch: &[Queued],
    ) -> Result<(Rc<Master>, Returned), bool> {
        let master = self.masters.of(bucket).ok_or(true)?;
        let mut command = script::call(tag);
        self.add_context(bucket, &mut command);
        for (op, _) in batch {
            command.arg(op.name).arg(op.args.len());
            op.args.iter().for_each(|arg| _ = command.arg(&arg[..]));
        }
        let mut answer = master.connection.send(&command).await;
        if matches!(&answer, Err(Failure::Refused(error)) if error.detail() == Some("Function not found")) {
            answer = async {
                master.connection.send(&script::load()).await.and(Ok(()))?;
                master.connection.send(&command).await
            }
            .await;
        }
        match answer {
            Ok(value) => {
                Returned::from_redis_value(value).map(|returned| (master, returned)).map_err(|_| false)
            }
            Err(failure) => {
                let code = if let Failure::Refused(error) = &failure { error.code() } else { None };
                let is_moving = matches!(code, Some("MOVED" | "ASK" | "TRYAGAIN"));
                if !is_moving {
                    self.call_trouble.replace(Some(master.connection.explain(&failure)));
                }
                Err(is_moving || matches!(code, Some("CLUSTERDOWN" | "LOADING" | "READONLY" | "BUSY")))
            }
        }
    }

    /// In the order in which `lua/main.lua` reads it.
    fn add_context(&self, bucket: Bucket, command: &mut Cmd) {
        let (limits, wakeup, ms) =
            (&self.settings.limits, &self.settings.wakeup, |span: Duration| span.as_millis() as f64);
        let absence = self.absence.get();
        let numbers = [
            bucket.into(),
            self.clock.now().time.0 as f64,
            self.masters.room.get(),
            self.masters.spare.get(),
            ms(absence.limit),
            absence.cutoff.0 as f64,
            absence.grace_ends.0 as f64,
            ms(absence.first_check_in),
            ms(absence.between_check_ins),
            ms(**wakeup.retries.first().unwrap_or(&wakeup.idle_close)),
            wakeup.retries.len() as f64,
            ms(*self.settings.redis.lease),
            limits.subscription_messages.into(),
            limits.device_messages.into(),
            limits.device_subscriptions.into(),
            limits.upstream_messages as f64,
            self.settings.monitor.backlog_size.bytes() as f64,
        ];
        let context =
            [&self.epoch.get(), &self.store_id.get(), numbers.map(f64::to_be_bytes).as_flattened()].concat();
        let watched = Kind::ALL.iter().filter(|kind| self.registry.borrow().kinds.includes(**kind));
        command
            .arg(context)
            .arg(&self.channel)
            .arg(String::from_iter(watched.flat_map(|kind| [kind.label(), ","])));
    }

    fn count(&self, what: &str, count: usize) {
        let outcome = Outcome::LABELLED.iter().find(|(_, label)| *label == what);
        match (outcome, what) {
            (Some((outcome, _)), _) => self.counters.messages(*outcome).add(count),
            (_, "events recorded") => self.counters.monitors.recorded.add(count),
            (_, "events dropped") => self.count_dropped(count),
            _ => {}
        }
    }
}

fn take_batch(queue: &mut VecDeque<Queued>) -> Vec<Queued> {
    let bytes_before =
        queue.iter().scan(0, |bytes, (op, _)| Some(std::mem::replace(bytes, *bytes + op.size())));
    let count = bytes_before.take(OPS_PER_CALL).take_while(|bytes| *bytes < BYTES_PER_CALL).count();
    queue.drain(..count).collect()
}

fn refusal_named(name: &[u8]) -> Refusal {
    match name {
        b"unknown" => Refusal::Unknown,
        b"replaced" => Refusal::Replaced,
        b"subscription full" => Refusal::SubscriptionFull,
        b"device full" => Refusal::DeviceFull,
        b"fan-out behind" => Refusal::FanOutBehind,
        b"stream full" => Refusal::StreamFull,
        b"too many subscriptions" => Refusal::TooManySubscriptions,
        b"too many followers" => Refusal::TooManyFollowers,
        b"too many versions" => Refusal::TooManyVersions,
        b"mail waiting" => Refusal::MailWaiting,
        b"full" => Refusal::OverQuota,
        _ => Refusal::Unavailable,
    }
}
