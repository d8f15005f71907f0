//! What other threads send to shards.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use super::homing::Arrival;
use crate::io::Bell;
use crate::model::{DeviceId, Mail};
use crate::queue::Queue;
use crate::store::{Notice, Outlet, Reply, Ticket, Wake};

/// One inbox a shard, whoever writes to it, so memory grows with the shards and not with their square.
const LETTERS_MAX: usize = 1024;

pub enum Letter {
    Reply(Ticket, Reply),
    Mail(DeviceId, Mail),
    Arrival(Box<Arrival>),
    Listen(TcpListener, Option<Arc<rustls::ServerConfig>>),
    /// Close every connection, the devices' at random over this time.
    Drain(Duration),
}

pub fn inbox(bell: Bell) -> Arc<Queue<Letter>> {
    Arc::new(Queue::new(LETTERS_MAX, move || bell.ring()))
}

/// Takes the store's notices to the asker's shard, the device's home shard, or the waker.
#[derive(Clone)]
pub struct Router {
    inboxes: Arc<[Arc<Queue<Letter>>]>,
    wakes: Arc<Queue<(DeviceId, Wake)>>,
    /// The shards written to since the last flush.
    written: Vec<bool>,
}

impl Router {
    pub fn new(inboxes: Arc<[Arc<Queue<Letter>>]>, wakes: Arc<Queue<(DeviceId, Wake)>>) -> Self {
        Self { written: vec![false; inboxes.len()], inboxes, wakes }
    }
}

impl Outlet for Router {
    fn send(&mut self, notice: Notice) {
        let (shard, letter) = match notice {
            Notice::Reply(ticket, reply) => (ticket.shard.into(), Letter::Reply(ticket, reply)),
            Notice::Mail(device, mail) => (device.home(self.inboxes.len()), Letter::Mail(device, mail)),
            Notice::Wake(device, wake) => {
                self.wakes.push_or_wait((device, wake));
                return self.wakes.notify();
            }
        };
        self.inboxes[shard].push_or_wait(letter);
        self.written[shard] = true;
    }

    fn flush(&mut self) {
        for (inbox, written) in self.inboxes.iter().zip(&mut self.written) {
            if std::mem::take(written) {
                inbox.notify();
            }
        }
    }
}
