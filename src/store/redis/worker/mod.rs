//! A worker thread. It takes jobs from its queue, and does all the work of one range of buckets.
//!
//! ```text
//! jobs ── intake ── (the bucket's worker) ── batcher ── records/ ═══ Redis ═══ hints ── notices
//!                                   outbox, sweep ─┘
//! ```

mod admission;
mod batcher;
mod intake;
mod outbox;
mod reporter;
mod sweep;
mod usage;

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::mpsc;
use tokio::task::spawn_local;

use self::batcher::Batcher;
pub use self::intake::JobQueue;
use self::outbox::Outboxes;
use self::reporter::Reporter;
use self::sweep::Sweeper;
use super::backend::{Backend, SubscriptionEvent};
use super::hints::{self, Notification};
use super::node::{Node, Phase, WorkerMessage};
use super::notifier::Notifier;
use super::records::Transactor;
use super::retrying_client::RetryingClient;
use crate::metrics::Counters;
use crate::store::{Notice, NoticeSink};

pub struct Worker {
    pub thread: usize,
    pub node: Arc<Node>,
    pub jobs: JobQueue,
    pub inbox: mpsc::UnboundedReceiver<WorkerMessage>,
    pub sink: Box<dyn NoticeSink>,
    pub counters: Arc<Counters>,
}

impl Worker {
    /// Returns once the store has closed.
    pub async fn run(self, backend: Rc<dyn Backend>) {
        let Self { thread, node, jobs, inbox, sink, counters } = self;
        let client = RetryingClient::new(node.clone(), backend.clone());
        let notifier = Notifier::start(sink);
        let buckets = node.buckets_of(thread);
        let outboxes = Outboxes::new(client.clone());
        let sweeper = Sweeper::new(client.clone(), notifier.clone(), outboxes.clone(), buckets);
        let reporter = Reporter::new(node.clone(), notifier.clone(), sweeper.clone(), counters);
        let transactor = Transactor::new(client.clone(), thread);
        let batcher =
            Batcher::start(client, transactor, notifier.clone(), outboxes, sweeper.clone(), reporter);
        // This starts first, since a migration submits work before the node has its lease.
        spawn_local(receive_messages(inbox, batcher.clone(), sweeper.clone()));

        node.wait_for_phase(Phase::Joined).await;
        let mut hints = None;
        if !node.is_stopping() {
            let events = backend.listen(buckets, node.view.load().nodes.own);
            hints = Some(spawn_local(receive_hints(events, node.clone(), notifier.clone(), sweeper.clone())));
            node.wait_for_phase(Phase::Running).await;
            sweeper.start();
        }
        intake::receive_jobs(&jobs, &node, &notifier).await;
        notifier.flush();
        node.workers_ready.update(|count| count + 1);
        node.wait_for_phase(Phase::Closed).await;
        if node.has_successor.load(Ordering::Relaxed) {
            // A commit that is under way may have mail for this node's own devices, which is not published.
            batcher.finish().await;
            if let Some(task) = hints {
                task.abort();
            }
            node.hint_progress.lock().0.extend(sweeper.progress());
        }
        notifier.flush();
    }
}

async fn receive_messages(
    mut inbox: mpsc::UnboundedReceiver<WorkerMessage>,
    batcher: Rc<Batcher>,
    sweeper: Rc<Sweeper>,
) {
    while let Some(message) = inbox.recv().await {
        match message {
            WorkerMessage::Work(work) => batcher.push(work),
            WorkerMessage::ResyncAll => sweeper.request_resync_of_all(),
            WorkerMessage::SweepAll => sweeper.sweep_all_soon(),
        }
    }
}

async fn receive_hints(
    mut events: mpsc::UnboundedReceiver<SubscriptionEvent>,
    node: Arc<Node>,
    notifier: Rc<Notifier>,
    sweeper: Rc<Sweeper>,
) {
    if node.predecessor.is_some() {
        let held = hold_until_running(&mut events, &node).await;
        sweeper.inherit(&node.hint_progress.lock());
        for event in held {
            handle_event(event, &node, &notifier, &sweeper);
        }
    }
    while let Some(event) = events.recv().await {
        handle_event(event, &node, &notifier, &sweeper);
    }
}

fn handle_event(event: SubscriptionEvent, node: &Node, notifier: &Notifier, sweeper: &Sweeper) {
    match event {
        SubscriptionEvent::Subscribed => node.workers_ready.update(|count| count + 1),
        SubscriptionEvent::Resubscribed(buckets) => {
            for bucket in buckets.iter() {
                sweeper.request_resync(bucket);
            }
        }
        SubscriptionEvent::Hints(bucket, published) => {
            let Some((number, notifications)) = hints::read(&published) else { return };
            if number > 0 && !sweeper.note_hint(bucket, number) {
                return;
            }
            for notification in notifications {
                match notification {
                    Notification::Device(hint) => notifier.send_hint(hint),
                    Notification::Appended(from, _) if from == node.view.load().nodes.own => {}
                    Notification::Appended(_, stream) => notifier.send(Notice::Appended(stream)),
                    Notification::ClusterChanged => node.renew_soon.notify_one(),
                }
            }
        }
    }
}

/// Buffers hints until this process has taken over. Both processes of a handover are subscribed for a while, so
/// that no hint falls between them.
async fn hold_until_running(
    events: &mut mpsc::UnboundedReceiver<SubscriptionEvent>,
    node: &Node,
) -> Vec<SubscriptionEvent> {
    let mut held = Vec::new();
    loop {
        tokio::select! {
            () = node.wait_for_phase(Phase::Running) => return held,
            Some(event) = events.recv() => match event {
                SubscriptionEvent::Subscribed => node.workers_ready.update(|count| count + 1),
                event => held.push(event),
            },
        }
    }
}
