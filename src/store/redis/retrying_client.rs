//! Makes one thread's calls to Redis, and briefly retries those that Redis has certainly not carried out.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::error::UnavailableError;
use redis::{FromRedisValue, Value};
use tokio::time::{Instant, sleep};

use super::backend::{Backend, Call, CallError, MasterId, Response, Script};
use super::keys::{self, BUCKETS, Bucket};
use super::node::Node;
use crate::store::Refusal;

/// Long enough for a reconnect or a hash slot's move. After this the bucket's calls get one try each, until one
/// succeeds.
const RETRY_FOR: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// The refusal for a reply that Redis would not have given if only rouse had written its keys.
pub const BAD_REPLY: Refusal = Refusal::Unavailable;

pub struct RetryingClient {
    pub node: Arc<Node>,
    pub backend: Rc<dyn Backend>,
    /// For each bucket, when its calls began to fail with [`CallError::Retryable`].
    retrying_since: Vec<Cell<Option<Instant>>>,
}

impl RetryingClient {
    pub fn new(node: Arc<Node>, backend: Rc<dyn Backend>) -> Rc<Self> {
        Rc::new(Self { node, backend, retrying_since: vec![Cell::new(None); BUCKETS] })
    }

    pub fn key(&self, bucket: Bucket, name: &str) -> Vec<u8> {
        self.node.keys.named(bucket, name)
    }

    /// A call that returns an error may still have been carried out.
    pub async fn call(&self, bucket: Bucket, call: Call) -> Result<Response, Refusal> {
        let call = Rc::new(call);
        let retrying_since = &self.retrying_since[usize::from(bucket)];
        loop {
            match self.backend.call(bucket, &call).await.unwrap_or(Err(CallError::OutcomeUnknown)) {
                Ok(response) => {
                    retrying_since.set(None);
                    return Ok(response);
                }
                Err(CallError::OutcomeUnknown) => return Err(Refusal::Unavailable),
                Err(CallError::Retryable) => {
                    let since = retrying_since.get().unwrap_or_else(Instant::now);
                    retrying_since.set(Some(since));
                    if since.elapsed() >= RETRY_FOR {
                        return Err(Refusal::Unavailable);
                    }
                    sleep(RETRY_INTERVAL).await;
                }
            }
        }
    }

    /// Starts a script that does nothing unless the bucket holds this store's id. A bucket that has been emptied
    /// would report every subscription as unknown, and a write to it would get in the way of restoring a backup.
    pub fn script(&self, bucket: Bucket) -> Script {
        Script::guarded_by(self.key(bucket, keys::STORE), Some(self.node.view.load().store_id))
    }

    /// Runs a script that has no guard but that of [`Self::script`].
    pub async fn run<T: FromRedisValue>(&self, bucket: Bucket, script: Script) -> Result<T, Refusal> {
        Ok(self.run_on(bucket, script).await?.0)
    }

    /// Like [`Self::run`], and also returns the master that ran the script.
    pub async fn run_on<T: FromRedisValue>(
        &self,
        bucket: Bucket,
        script: Script,
    ) -> Result<(T, MasterId), Refusal> {
        let Response { value, master } = self.call(bucket, Call::Script(script)).await?;
        if value == Value::Nil {
            self.node.suspect_loss();
            return Err(Refusal::Unavailable);
        }
        Ok((T::from_redis_value(value).map_err(|_| BAD_REPLY)?, master))
    }

    /// Runs any script, waits until `redis.replicas` replicas have its writes, and returns whether its guards held.
    pub async fn write(&self, bucket: Bucket, script: Script) -> Result<bool, Refusal> {
        let Response { value, master } = self.call(bucket, Call::Script(script)).await?;
        self.await_replicas(bucket, master).await?;
        Ok(value != Value::Nil)
    }

    /// Sends a command with no key to a bucket's master. Returns `None` if the master rejects it.
    pub async fn send_keyless<T: FromRedisValue>(
        &self,
        bucket: Bucket,
        command: &redis::Cmd,
    ) -> Result<Option<T>, Refusal> {
        match self.call(bucket, Call::Keyless(command.clone())).await?.value {
            Value::ServerError(_) => Ok(None),
            value => T::from_redis_value(value).map(Some).map_err(|_| BAD_REPLY),
        }
    }

    pub fn waits_for_replicas(&self) -> bool {
        self.node.settings.redis.replicas > 0
    }

    /// The wait begins at this call, not when the future is first polled.
    pub fn await_replicas(
        &self,
        bucket: Bucket,
        master: MasterId,
    ) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let confirmation =
            if self.waits_for_replicas() { Some(self.backend.await_replicas(bucket, master)) } else { None };
        async {
            let Some(confirmation) = confirmation else { return Ok(()) };
            if confirmation.await == Ok(true) { Ok(()) } else { Err(Refusal::Unavailable) }
        }
    }

    /// Adds to a refusal what is known of why calls are failing.
    pub fn explain(&self, refusal: Refusal) -> UnavailableError {
        let cause = self.backend.status().failure.clone().or_else(|| self.backend.last_failure());
        UnavailableError { refusal, cause }
    }
}
