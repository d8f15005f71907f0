//! One thread's calls to one master. While one pipeline is under way the next fills, so a write to the socket, and a
//! sync of Redis's file, serve more calls as the load grows.
//!
//! Outside a cluster one command may name the keys of any buckets, so calls of one kind also share a command.

use std::rc::Rc;
use std::sync::Arc;

use redis::{Cmd, Value};
use tokio::sync::{mpsc, oneshot};
use tokio::task::yield_now;

use super::connection::Connection;
use super::routes::{Master, Topology};
use super::script;
use crate::config::RedisMode;
use crate::store::redis::backend::{Call, CallError, Response};
use crate::store::redis::keys::Bucket;

const CALLS_PER_PIPELINE: usize = 1024;

/// Bounds one command, during which Redis does nothing else.
const CALLS_PER_COMMAND: usize = 32;

pub struct QueuedCall {
    pub bucket: Bucket,
    pub call: Rc<Call>,
    pub reply_to: oneshot::Sender<Result<Response, CallError>>,
}

pub async fn send_calls(
    topology: Arc<Topology>,
    master: Arc<Master>,
    mut queue: mpsc::UnboundedReceiver<QueuedCall>,
) {
    let mut connection = None;
    let mut calls = Vec::new();
    while let Some(first) = queue.recv().await {
        // Other tasks that are ready may have calls too.
        yield_now().await;
        let dialed = ensure_connected(&topology, &master, &mut connection).await;
        calls.push(first);
        calls.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(CALLS_PER_PIPELINE - 1));
        match dialed {
            Some(connection) => send(&topology, &master, connection, &mut calls).await,
            None => {
                for call in calls.drain(..) {
                    _ = call.reply_to.send(Err(CallError::Retryable));
                }
            }
        }
    }
}

/// Returns the open connection, first connecting and loading the script if there is none.
pub async fn ensure_connected<'a>(
    topology: &Topology,
    master: &Master,
    connection: &'a mut Option<Connection>,
) -> Option<&'a Connection> {
    if connection.as_ref().is_none_or(Connection::is_closed) {
        let dialing = async {
            let connection = topology.dialer.dial(&master.endpoint, None).await?;
            connection.query::<()>(&script::load()).await.map(|()| connection)
        };
        *connection = dialing.await.map_err(|cause| topology.note_failure(master, cause)).ok();
    }
    connection.as_ref()
}

/// Sends the calls as one pipeline. It may reorder them, since calls that are under way at once never depend on
/// each other.
async fn send(topology: &Topology, master: &Master, connection: &Connection, calls: &mut Vec<QueuedCall>) {
    let kind = |queued: &QueuedCall| std::mem::discriminant(&*queued.call);
    let may_share = |one: &QueuedCall, next: &QueuedCall| {
        topology.url.mode != RedisMode::Cluster
            && kind(one) == kind(next)
            && !matches!(*one.call, Call::Keyless(_))
    };
    calls.sort_by_key(|queued| matches!(*queued.call, Call::Get(_)));
    let mut pipeline = redis::pipe();
    let mut sizes = Vec::new();
    for group in calls.chunk_by(may_share).flat_map(|alike| alike.chunks(CALLS_PER_COMMAND)) {
        pipeline.add_command(command_for(topology, group));
        sizes.push(group.len());
    }
    let values = match connection.send_all(&pipeline).await {
        Ok(values) => values,
        Err(cause) => {
            topology.note_failure(master, cause);
            return calls.clear();
        }
    };
    if values.iter().any(|value| matches!(value, Value::ServerError(error) if error.code() == "NOSCRIPT")) {
        _ = connection.query::<()>(&script::load()).await;
    }
    let mut calls = calls.drain(..);
    for (size, value) in sizes.into_iter().zip(values) {
        let group = calls.by_ref().take(size);
        let Value::ServerError(error) = &value else {
            distribute_reply(value, group, master);
            continue;
        };
        for QueuedCall { call, reply_to, .. } in group {
            let outcome = match classify_error(
                topology,
                master,
                connection,
                error,
                matches!(*call, Call::Keyless(_)),
            ) {
                Some(failure) => Err(failure),
                None => Ok(Response { value: value.clone(), master: master.id }),
            };
            _ = reply_to.send(outcome);
        }
    }
}

/// Builds the one command for a group of calls, which must all be of one kind.
fn command_for(topology: &Topology, group: &[QueuedCall]) -> Cmd {
    let calls = group.iter().map(|queued| &*queued.call);
    match &*group[0].call {
        Call::Get(_) => {
            script::get_all(calls.flat_map(|call| if let Call::Get(keys) = call { &keys[..] } else { &[] }))
        }
        Call::Script(_) => {
            let scripts =
                calls.filter_map(|call| if let Call::Script(script) = call { Some(script) } else { None });
            script::evaluate(scripts, topology.absent_key(group[0].bucket).as_deref())
        }
        Call::Keyless(command) => command.clone(),
    }
}

/// Gives each call its part of a command's answer.
fn distribute_reply(mut value: Value, group: impl Iterator<Item = QueuedCall>, master: &Master) {
    let mut parts = None;
    for QueuedCall { call, reply_to, .. } in group {
        let mut take_value = || std::mem::replace(&mut value, Value::Nil);
        let own = if let Call::Keyless(_) = *call {
            Some(take_value())
        } else {
            let parts =
                parts.get_or_insert_with(|| take_value().into_sequence().unwrap_or_default().into_iter());
            match &*call {
                Call::Get(keys) => Some(Value::Array(parts.take(keys.len()).collect())),
                _ => parts.next().map(script::answer),
            }
        };
        _ = reply_to
            .send(own.map(|value| Response { value, master: master.id }).ok_or(CallError::OutcomeUnknown));
    }
}

/// Classifies a server's error, and reports it to discovery. Returns `None` if the error is the call's own
/// reply: the call `expects_rejection` rejections, and this one is no sign of an outage.
fn classify_error(
    topology: &Topology,
    master: &Master,
    connection: &Connection,
    error: &redis::ServerError,
    expects_rejection: bool,
) -> Option<CallError> {
    match error.code() {
        "NOSCRIPT" => Some(CallError::Retryable),
        "MOVED" | "ASK" | "TRYAGAIN" => {
            topology.probe_soon.notify_one();
            Some(CallError::Retryable)
        }
        "CLUSTERDOWN" | "LOADING" | "READONLY" | "BUSY" | "MASTERDOWN" => {
            topology.note_failure(master, connection.rejection(error));
            Some(CallError::Retryable)
        }
        _ => {
            if expects_rejection {
                return None;
            }
            topology.note_failure(master, connection.rejection(error));
            Some(CallError::OutcomeUnknown)
        }
    }
}
