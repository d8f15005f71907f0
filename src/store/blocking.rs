//! A blocking client, for commands and tests that open a store with no server around it.

use std::sync::Arc;

use crossbeam::channel::{Receiver, Sender, unbounded};

use super::{
    Answer, Job, Metadata, Notice, NoticeSink, Refusal, Reply, Request, Store, StoreContext, Ticket,
};
use crate::config::Settings;

/// A store's only user. Dropping it closes the store.
pub struct BlockingClient {
    pub store: Box<dyn Store>,
    /// Every notice that is not a reply.
    pub notices: Receiver<Notice>,
    /// Each reply with the index of its request.
    replies: Receiver<(usize, Reply)>,
}

#[derive(Clone)]
struct ChannelSink {
    replies: Sender<(usize, Reply)>,
    notices: Sender<Notice>,
}

impl NoticeSink for ChannelSink {
    fn send(&mut self, notice: Notice) {
        match notice {
            Notice::Reply(Ticket::Link(index), reply) => _ = self.replies.send((index, reply)),
            other => _ = self.notices.send(other),
        }
    }

    fn flush(&mut self) {}
}

impl BlockingClient {
    pub fn open<E>(
        settings: &Arc<Settings>,
        open_store: impl FnOnce(StoreContext) -> Result<Box<dyn Store>, E>,
    ) -> Result<Self, E> {
        let (reply_sender, replies) = unbounded();
        let (notice_sender, notices) = unbounded();
        let sink = ChannelSink { replies: reply_sender, notices: notice_sender };
        let context = StoreContext::bare(settings.clone(), Box::new(move || Box::new(sink.clone())));
        Ok(Self { store: open_store(context)?, notices, replies })
    }

    pub fn request(&self, request: Request) -> Reply {
        self.request_all([request]).pop().unwrap_or(Err(Refusal::Unavailable))
    }

    /// Queues all the requests before it waits, and returns their replies in the same order.
    pub fn request_all(&self, requests: impl IntoIterator<Item = Request>) -> Vec<Reply> {
        let queue = &self.store.jobs()[0];
        let mut count = 0;
        for request in requests {
            queue.push_or_wait(Job::new(request, Some(Ticket::Link(count))));
            count += 1;
        }
        queue.notify();
        let mut replies = Vec::from_iter(self.replies.iter().take(count));
        replies.sort_by_key(|(index, _)| *index);
        replies.into_iter().map(|(_, reply)| reply).collect()
    }

    /// Empties `notices`, which is unbounded.
    pub fn discard_notices(&self) {
        while self.notices.try_recv().is_ok() {}
    }

    /// Returns the most specific cause that is known for a refusal, in one line.
    pub fn explain(&self, refusal: Refusal) -> String {
        self.store.outage_cause().unwrap_or(refusal.cause().into())
    }

    pub fn metadata(&self) -> Result<Box<Metadata>, Refusal> {
        match self.request(Request::Metadata)? {
            Answer::Metadata(metadata) => Ok(metadata),
            _ => Err(Refusal::Unavailable),
        }
    }
}

impl Drop for BlockingClient {
    fn drop(&mut self) {
        self.store.close();
    }
}
