//! Takes jobs from a worker's queue, no faster than they are answered, and routes each to the thread that will do it.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::{Notify, Semaphore};
use tokio::task::{spawn_local, yield_now};

use crate::mailbox::Operation;
use crate::queue::Queue;
use crate::store::redis::node::{ControlRequest, Node, Phase, Requester};
use crate::store::redis::notifier::Notifier;
use crate::store::{Answer, Job, Multicast, Refusal, Request};

/// With this many operations unanswered, jobs stay in their queue.
const OPERATIONS_MAX: u32 = 8192;

const JOBS_PER_PASS: usize = 256;

/// A worker's queue of jobs, to which any thread may push.
pub struct JobQueue {
    pub queue: Arc<Queue<Job>>,
    has_jobs: Arc<Notify>,
}

impl JobQueue {
    pub fn new(capacity: usize) -> Self {
        let has_jobs = Arc::new(Notify::new());
        let waker = has_jobs.clone();
        Self { queue: Arc::new(Queue::new(capacity, move || waker.notify_one())), has_jobs }
    }
}

/// Returns once the store is stopping, and every job has been answered.
pub async fn receive_jobs(
    JobQueue { queue, has_jobs }: &JobQueue,
    node: &Arc<Node>,
    notifier: &Rc<Notifier>,
) {
    let permits = Arc::new(Semaphore::new(OPERATIONS_MAX as usize));
    let mut stop = std::pin::pin!(node.wait_for_phase(Phase::Stopping));
    loop {
        let is_stopping = node.is_stopping();
        for Job { request, ticket, deadline, .. } in std::iter::from_fn(|| queue.pop()).take(JOBS_PER_PASS) {
            let operations = match &request {
                Request::Multicast(multicast) => multicast.apps.len().clamp(1, OPERATIONS_MAX as usize),
                _ => 1,
            };
            let is_blocked = permits.available_permits() < operations;
            if is_blocked {
                node.blocked_intakes.fetch_add(1, Ordering::Relaxed);
            }
            let Ok(_permit) = permits.clone().acquire_many_owned(operations as u32).await else { return };
            if is_blocked {
                node.blocked_intakes.fetch_sub(1, Ordering::Relaxed);
            }
            route(request, Requester::Job { ticket, deadline, _permit }, node, notifier);
        }
        if !queue.may_sleep() {
            yield_now().await;
        } else if is_stopping {
            break;
        } else {
            tokio::select! {
                biased;
                () = has_jobs.notified() => {}
                () = &mut stop => {}
            }
        }
        queue.awake();
    }
    _ = permits.acquire_many(OPERATIONS_MAX).await;
}

fn route(request: Request, requester: Requester, node: &Arc<Node>, notifier: &Rc<Notifier>) {
    match request {
        Request::Multicast(multicast) => send_to_each(*multicast, requester, node, notifier.clone()),
        Request::SetVersion { .. }
        | Request::Watch { .. }
        | Request::ClaimMonitor { .. }
        | Request::Metadata
        | Request::SetMetadata { .. }
        | Request::Rotation
        | Request::Contents { .. } => _ = node.control.send(ControlRequest(request, requester)),
        request => node.submit(Operation::Request(request), requester),
    }
}

fn send_to_each(multicast: Multicast, requester: Requester, node: &Node, notifier: Rc<Notifier>) {
    let replies = Vec::from_iter(
        Operation::split(multicast)
            .map(|operation| node.execute_with_deadline(operation, requester.deadline().cloned())),
    );
    spawn_local(async move {
        let mut parts = Vec::with_capacity(replies.len());
        for reply in replies {
            parts.push(match reply.await {
                Ok(Answer::Added(id)) => Ok(id),
                Ok(_) => Err(Refusal::Unavailable),
                Err(refusal) => Err(refusal),
            });
        }
        notifier.reply(requester, Operation::merge(parts));
    });
}
