//! Takes a queue's jobs, no faster than they are answered, and hands each to the thread that is to do it.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::Semaphore;
use tokio::task::{spawn_local, yield_now};

use super::Jobs;
use crate::mailbox::Operation;
use crate::store::redis::node::{Client, ControlRequest, Node, Phase};
use crate::store::redis::notifier::Notifier;
use crate::store::{Answer, Job, Multicast, Refusal, Request};

/// With this many operations unanswered, jobs stay in their queue.
const OPERATIONS_MAX: u32 = 8192;

const JOBS_PER_PASS: usize = 256;

/// Returns once the store is stopping, and every job has been answered.
pub async fn take_jobs(Jobs { queue, bell }: &Jobs, node: &Arc<Node>, notifier: &Rc<Notifier>) {
    let permits = Arc::new(Semaphore::new(OPERATIONS_MAX as usize));
    let mut stop = std::pin::pin!(node.reach(Phase::Stopping));
    loop {
        let is_stopping = node.is_stopping();
        for Job { request, ticket, deadline, .. } in std::iter::from_fn(|| queue.pop()).take(JOBS_PER_PASS) {
            let operations = match &request {
                Request::Multicast(multicast) => multicast.apps.len().clamp(1, OPERATIONS_MAX as usize),
                _ => 1,
            };
            let overload = (permits.available_permits() < operations).then_some(&node.blocked_intakes);
            overload.inspect(|blocked| _ = blocked.fetch_add(1, Ordering::Relaxed));
            let Ok(_permit) = permits.clone().acquire_many_owned(operations as u32).await else { return };
            overload.inspect(|blocked| _ = blocked.fetch_sub(1, Ordering::Relaxed));
            route(request, Client::Job { ticket, deadline, _permit }, node, notifier);
        }
        if !queue.may_sleep() {
            yield_now().await;
        } else if is_stopping {
            break;
        } else {
            tokio::select! {
                biased;
                () = bell.notified() => {}
                () = &mut stop => {}
            }
        }
        queue.awake();
    }
    _ = permits.acquire_many(OPERATIONS_MAX).await;
}

fn route(request: Request, client: Client, node: &Arc<Node>, notifier: &Rc<Notifier>) {
    match request {
        Request::Multicast(multicast) => send_to_each(*multicast, client, node, notifier.clone()),
        Request::SetVersion { .. }
        | Request::Watch { .. }
        | Request::ClaimMonitor { .. }
        | Request::Metadata
        | Request::SetMetadata { .. }
        | Request::Rotation
        | Request::Contents { .. } => _ = node.control.send(ControlRequest(request, client)),
        request => node.submit(Operation::Request(request), client),
    }
}

fn send_to_each(multicast: Multicast, client: Client, node: &Node, notifier: Rc<Notifier>) {
    let replies = Vec::from_iter(
        Operation::split(multicast).map(|operation| node.ask_by(operation, client.deadline().cloned())),
    );
    spawn_local(async move {
        let mut parts = Vec::with_capacity(replies.len());
        for reply in replies {
            parts.push(match reply.await {
                Ok(Answer::Added(id)) => Ok(id),
                other => Err(other.err().unwrap_or(Refusal::Unavailable)),
            });
        }
        notifier.reply(client, Operation::merge(parts));
    });
}
