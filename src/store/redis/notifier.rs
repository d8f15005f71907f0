//! Hands one thread's notices and replies to the rest of the process, a batch at a time.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use tokio::sync::Notify;
use tokio::task::spawn_local;

use super::node::Client;
use crate::mailbox::Hint;
use crate::store::{BucketSet, Notice, NoticeSink, Reply};

pub struct Notifier {
    sink: RefCell<Box<dyn NoticeSink>>,
    /// The devices that are to read their mailboxes again, which the shards have yet to be told.
    rechecks: Cell<BucketSet>,
    has_news: Notify,
}

impl Notifier {
    pub fn start(sink: Box<dyn NoticeSink>) -> Rc<Self> {
        let notifier =
            Rc::new(Self { sink: sink.into(), rechecks: Cell::default(), has_news: Notify::new() });
        let own = notifier.clone();
        // This runs after the tasks that were ready before it, so that their notices share a wake-up.
        spawn_local(async move {
            loop {
                own.has_news.notified().await;
                own.flush();
            }
        });
        notifier
    }

    pub fn send(&self, notice: Notice) {
        self.sink.borrow_mut().send(notice);
        self.has_news.notify_one();
    }

    pub fn pass_on(&self, hint: Hint) {
        self.send(match hint {
            Hint::Mail { device, mail, previous } => Notice::Mail { device, mail, previous },
            Hint::Recheck(device) => Notice::Recheck(device),
            Hint::Disconnect(device, reason) => Notice::Disconnect(device, reason),
        });
    }

    pub fn reply(&self, client: Client, reply: Reply) {
        match client {
            Client::Job { ticket: Some(ticket), .. } => self.send(Notice::Reply(ticket, reply)),
            Client::Task(sender, _) => _ = sender.send(reply),
            Client::Job { ticket: None, .. } | Client::Nobody => {}
        }
    }

    pub fn recheck(&self, bucket: u8) {
        let mut rechecks = self.rechecks.get();
        rechecks.insert(bucket);
        self.rechecks.set(rechecks);
        self.has_news.notify_one();
    }

    pub fn flush(&self) {
        let (mut sink, rechecks) = (self.sink.borrow_mut(), self.rechecks.take());
        if !rechecks.is_empty() {
            sink.send(Notice::RecheckAll(rechecks.into()));
        }
        sink.flush();
    }
}
