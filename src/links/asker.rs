//! Lets a task ask the store something and await the reply.

use parking_lot::Mutex;
use slab::Slab;
use tokio::sync::oneshot;

use crate::queue::Queue;
use crate::store::{Job, Refusal, Reply, Request, Ticket};

/// The tasks that are waiting, by ticket.
#[derive(Default)]
pub struct Askers(Mutex<Slab<oneshot::Sender<Reply>>>);

impl Askers {
    /// A store whose queue is full counts as unavailable.
    pub async fn ask(&self, jobs: &Queue<Job>, request: Request) -> Reply {
        let (sender, reply) = oneshot::channel();
        let ticket = self.0.lock().insert(sender);
        if jobs.push(Job { request, ticket: Some(Ticket::Link(ticket)) }).is_err() {
            self.answer(ticket, Err(Refusal::Unavailable));
        }
        jobs.notify();
        reply.await.unwrap_or(Err(Refusal::Unavailable))
    }

    pub fn answer(&self, ticket: usize, reply: Reply) {
        if let Some(asker) = self.0.lock().try_remove(ticket) {
            _ = asker.send(reply);
        }
    }
}
