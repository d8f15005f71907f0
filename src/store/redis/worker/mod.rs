//! A thread's part in the store: it takes jobs, and does all the work of a range of buckets.
//!
//! ```text
//! jobs ── intake ── (the bucket's worker) ── lanes ── records/ ═══ Redis ═══ hints ── notices
//!                                   outbox, sweep ─┘
//! ```

mod admission;
mod intake;
mod lanes;
mod outbox;
mod reporter;
mod sweep;
mod usage;

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::{Notify, mpsc};
use tokio::task::spawn_local;

use self::lanes::Lanes;
use self::outbox::Outboxes;
use self::reporter::Reporter;
use self::sweep::Sweeper;
use super::backend::{Backend, Heard};
use super::caller::Caller;
use super::hints::{self, Notification};
use super::node::{Node, Phase, WorkerMessage};
use super::notifier::Notifier;
use super::records::Transactor;
use crate::counters::Counters;
use crate::queue::Queue;
use crate::store::{Job, Notice, NoticeSink};

/// The workers read these queues, and anyone may write to them.
pub struct Jobs {
    pub queue: Arc<Queue<Job>>,
    bell: Arc<Notify>,
}

impl Jobs {
    pub fn new(capacity: usize) -> Self {
        let bell = Arc::new(Notify::new());
        let ringer = bell.clone();
        Self { queue: Arc::new(Queue::new(capacity, move || ringer.notify_one())), bell }
    }
}

pub struct Worker {
    pub thread: usize,
    pub node: Arc<Node>,
    pub jobs: Jobs,
    pub inbox: mpsc::UnboundedReceiver<WorkerMessage>,
    pub sink: Box<dyn NoticeSink>,
    pub counters: Arc<Counters>,
}

impl Worker {
    /// Returns once the store has closed.
    pub async fn run(self, backend: Rc<dyn Backend>) {
        let Self { thread, node, jobs, inbox, sink, counters } = self;
        let (caller, notifier) = (Caller::new(node.clone(), backend.clone()), Notifier::start(sink));
        let buckets = node.buckets_of(thread);
        let outboxes = Outboxes::new(caller.clone());
        let sweeper = Sweeper::new(caller.clone(), notifier.clone(), outboxes.clone(), buckets);
        let reporter = Reporter::new(node.clone(), notifier.clone(), sweeper.clone(), counters);
        let transactor = Transactor::new(caller.clone(), thread);
        let lanes = Lanes::start(caller, transactor, notifier.clone(), outboxes, sweeper.clone(), reporter);
        // A migration gives it work before the node has its lease.
        spawn_local(take_messages(inbox, lanes.clone(), sweeper.clone()));

        node.reach(Phase::Enlisted).await;
        let mut hints = None;
        if !node.is_stopping() {
            let heard = backend.listen(buckets, node.view.load().nodes.own);
            hints = Some(spawn_local(take_hints(heard, node.clone(), notifier.clone(), sweeper.clone())));
            node.reach(Phase::Running).await;
            sweeper.start();
        }
        intake::take_jobs(&jobs, &node, &notifier).await;
        notifier.flush();
        node.workers_ready.update(|count| count + 1);
        node.reach(Phase::Closed).await;
        if node.has_successor.load(Ordering::Relaxed) {
            // A commit that is under way may have mail for this node's own devices, which is not published.
            lanes.finish().await;
            hints.iter().for_each(|task| task.abort());
            node.hint_progress.lock().0.extend(sweeper.progress());
        }
        notifier.flush();
    }
}

async fn take_messages(
    mut inbox: mpsc::UnboundedReceiver<WorkerMessage>,
    lanes: Rc<Lanes>,
    sweeper: Rc<Sweeper>,
) {
    while let Some(message) = inbox.recv().await {
        match message {
            WorkerMessage::Work(work) => lanes.push(work),
            WorkerMessage::DoubtAll => sweeper.doubt_all(),
            WorkerMessage::SweepAll => sweeper.sweep_all_soon(),
        }
    }
}

async fn take_hints(
    mut heard: mpsc::UnboundedReceiver<Heard>,
    node: Arc<Node>,
    notifier: Rc<Notifier>,
    sweeper: Rc<Sweeper>,
) {
    let mut early = Vec::new().into_iter();
    if node.predecessor.is_some() {
        early = hold_until_running(&mut heard, &node).await.into_iter();
        sweeper.inherit(&node.hint_progress.lock());
    }
    while let Some(heard) = match early.next() {
        None => heard.recv().await,
        early => early,
    } {
        match heard {
            Heard::Listening => node.workers_ready.update(|count| count + 1),
            Heard::Resubscribed(buckets) => buckets.iter().for_each(|bucket| sweeper.doubt(bucket)),
            Heard::Hints(bucket, published) => {
                let Some((number, notifications)) = hints::read(&published) else { continue };
                if number > 0 && !sweeper.note_hint(bucket, number) {
                    continue;
                }
                for notification in notifications {
                    match notification {
                        Notification::Device(hint) => notifier.pass_on(hint),
                        Notification::Appended(from, _) if from == node.view.load().nodes.own => {}
                        Notification::Appended(_, stream) => notifier.send(Notice::Appended(stream)),
                        Notification::Revised => node.renew_soon.notify_one(),
                    }
                }
            }
        }
    }
}

/// Both processes of a handover listen for a while, so that no hint falls between them.
async fn hold_until_running(heard: &mut mpsc::UnboundedReceiver<Heard>, node: &Node) -> Vec<Heard> {
    let mut held = Vec::new();
    loop {
        tokio::select! {
            () = node.reach(Phase::Running) => return held,
            Some(heard) = heard.recv() => match heard {
                Heard::Listening => node.workers_ready.update(|count| count + 1),
                heard => held.push(heard),
            },
        }
    }
}
