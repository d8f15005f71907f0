//! Hands one thread's notices and replies to the rest of the process, a batch at a time.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use tokio::sync::Notify;
use tokio::task::spawn_local;

use super::node::Requester;
use crate::mailbox::Hint;
use crate::store::{BucketSet, Notice, NoticeSink, Reply};

pub struct Notifier {
    sink: RefCell<Box<dyn NoticeSink>>,
    /// The buckets whose devices must read their mailboxes again. The next flush sends these to the shards.
    rechecks: Cell<BucketSet>,
    changed: Notify,
}

impl Notifier {
    pub fn start(sink: Box<dyn NoticeSink>) -> Rc<Self> {
        let notifier = Rc::new(Self { sink: sink.into(), rechecks: Cell::default(), changed: Notify::new() });
        let flusher = notifier.clone();
        // This task runs after those that were ready before it, so one flush carries all their notices.
        spawn_local(async move {
            loop {
                flusher.changed.notified().await;
                flusher.flush();
            }
        });
        notifier
    }

    pub fn send(&self, notice: Notice) {
        self.sink.borrow_mut().send(notice);
        self.changed.notify_one();
    }

    pub fn send_hint(&self, hint: Hint) {
        self.send(match hint {
            Hint::Mail { device, mail, previous } => Notice::Mail { device, mail, previous },
            Hint::Recheck(device) => Notice::Recheck(device),
            Hint::Disconnect(device, reason) => Notice::Disconnect(device, reason),
        });
    }

    pub fn reply(&self, requester: Requester, reply: Reply) {
        match requester {
            Requester::Job { ticket: Some(ticket), .. } => self.send(Notice::Reply(ticket, reply)),
            Requester::Task(sender, _) => _ = sender.send(reply),
            Requester::Job { ticket: None, .. } | Requester::Nobody => {}
        }
    }

    pub fn recheck(&self, bucket: u8) {
        let mut rechecks = self.rechecks.get();
        rechecks.insert(bucket);
        self.rechecks.set(rechecks);
        self.changed.notify_one();
    }

    pub fn flush(&self) {
        let mut sink = self.sink.borrow_mut();
        let rechecks = self.rechecks.take();
        if !rechecks.is_empty() {
            sink.send(Notice::RecheckAll(rechecks.into()));
        }
        sink.flush();
    }
}
