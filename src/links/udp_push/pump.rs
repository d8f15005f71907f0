//! The task that feeds the hub with datagrams, events, the store's replies and the time, and acts on its outputs.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::sync::{mpsc, watch};
use tokio::task::yield_now;
use tokio::time::sleep;

use super::sockets::Sockets;
use super::{ReplySender, Stage};
use crate::config::UdpPush;
use crate::links::store_client::{PendingReply, StoreClient};
use crate::links::{Pause, or_pending};
use crate::log::LogThrottle;
use crate::metrics::Counters;
use crate::metrics::udp_push::PackageKind;
use crate::model::Clock;
use crate::protocols::udp_push::{BYTES_MAX, Event, Hub, Output, ReceivedOn};
use crate::queue::RETRY_AFTER;
use crate::store::{Namespace, Refusal, Request};

/// The most inputs of each kind that are handled before the thread's other tasks get a turn.
const WORK_PER_PASS: usize = 64;

/// Sending pauses after this many bytes. A long event is many full packages, and a peer's buffer holds only a few
/// dozen.
const BURST_BYTES: usize = 16 << 10;
const BURST_GAP: Duration = Duration::from_millis(2);

const IDLE_WAIT: Duration = Duration::from_secs(3600);

pub struct Pump {
    hub: Hub<ReplySender>,
    clock: Clock,
    counters: Arc<Counters>,
    listener: UdpSocket,
    group: Option<UdpSocket>,
    store: StoreClient,
    /// The hub's writes that wait for room in the store's queue, and those that await a reply. The hub limits their
    /// number.
    unsubmitted: VecDeque<Request>,
    submitted: VecDeque<PendingReply>,
    failure_log: LogThrottle,
}

impl Pump {
    pub fn new(
        sockets: Sockets,
        settings: &UdpPush,
        store: StoreClient,
        counters: Arc<Counters>,
    ) -> io::Result<Self> {
        let clock = store.clock.clone();
        Ok(Self {
            hub: Hub::new(settings.clone(), sockets.identity, counters.clone(), clock.now()),
            clock,
            counters,
            listener: UdpSocket::from_std(sockets.listener)?,
            group: sockets.group.map(UdpSocket::from_std).transpose()?,
            store,
            unsubmitted: VecDeque::new(),
            submitted: VecDeque::new(),
            failure_log: LogThrottle::default(),
        })
    }

    pub async fn run(
        mut self,
        mut submissions: mpsc::Receiver<(Event, ReplySender)>,
        stage: watch::Sender<Stage>,
        pause: Pause,
    ) {
        pause.ended().await;
        let mut busy = pause.busy();
        if let Err(refusal) = self.restore().await {
            stage.send_replace(Stage::Failed(refusal));
            return;
        }
        self.hub.advance();
        stage.send_replace(Stage::Serving);
        let (mut changes, mut events) = (stage.subscribe(), Vec::new());
        changes.mark_changed();
        loop {
            let (mut reply, due) = (None, self.hub.next_due().map_or(IDLE_WAIT, |due| self.clock.until(due)));
            let wait = if self.unsubmitted.is_empty() { due } else { due.min(RETRY_AFTER) };
            let is_reading = !pause.is_on();
            if !is_reading && self.unsubmitted.is_empty() && self.submitted.is_empty() {
                // The hub's whole state is in the store, where the next process can read it.
                drop(busy);
                pause.ended().await;
                busy = pause.busy();
                continue;
            }
            tokio::select! {
                _ = self.listener.readable(), if is_reading => {}
                _ = or_pending(self.group.as_ref().map(UdpSocket::readable)), if is_reading => {}
                () = pause.begun(), if is_reading => {}
                first = or_pending(self.submitted.front_mut()) => reply = Some(first),
                1.. = submissions.recv_many(&mut events, WORK_PER_PASS) => {}
                Ok(()) = changes.changed() => {}
                () = async { if !wait.is_zero() { sleep(wait).await } } => {}
            }
            self.hub.set_time(self.clock.now());
            if *stage.borrow() == Stage::Stopping {
                self.hub.stop();
            }
            for _ in 0..WORK_PER_PASS {
                let Some(reply) = reply.take().or_else(|| self.submitted.front_mut()?.try_reply()) else {
                    break;
                };
                self.submitted.pop_front();
                self.hub.handle_stored(reply.map(drop));
            }
            for (event, reply_to) in events.drain(..) {
                self.hub.handle_event(event, Some(reply_to));
            }
            if is_reading {
                self.receive();
            }
            self.hub.advance();
            self.handle_outputs().await;
            // The store finishes what is queued as it closes.
            if self.hub.is_done() && self.unsubmitted.is_empty() && *stage.borrow() == Stage::Stopping {
                stage.send_replace(Stage::Done);
            }
            yield_now().await;
        }
    }

    async fn restore(&mut self) -> Result<(), Refusal> {
        let (namespace, mut unreadable) = (Namespace::Local, 0);
        for records in self.store.scan(namespace).await?.chunks(WORK_PER_PASS) {
            self.hub.set_time(self.clock.now());
            for &(label, ref value) in records {
                match self.hub.restore(value) {
                    Some(true) => {}
                    Some(false) => self.store.send(Request::Put { namespace, label, value: None }).await,
                    None => unreadable += 1,
                }
            }
            yield_now().await;
        }
        if unreadable > 0 {
            tracing::warn!(
                "{unreadable} UDP push records are left unread; a newer version may have written them"
            );
        }
        Ok(())
    }

    fn receive(&mut self) {
        // The extra byte shows that a datagram is too long, which would otherwise be truncated to fit.
        let mut buffer = [0; BYTES_MAX + 1];
        let group = self.group.as_ref().map(|group| (group, ReceivedOn::Group));
        for (socket, via) in std::iter::once((&self.listener, ReceivedOn::Listener)).chain(group) {
            for _ in 0..WORK_PER_PASS {
                let Ok((length, source)) = socket.try_recv_from(&mut buffer) else { break };
                self.hub.handle_datagram(&buffer[..length], source, via);
            }
        }
    }

    async fn handle_outputs(&mut self) {
        let mut burst_bytes = 0;
        while let Some(output) = self.hub.poll_output() {
            match output {
                Output::Datagram(to, bytes, kind) => {
                    self.send(to, &bytes, kind).await;
                    burst_bytes += bytes.len();
                }
                Output::Store(request) => self.unsubmitted.push_back(request),
                Output::Answer(reply_to, outcome) => _ = reply_to.send(outcome),
            }
            if burst_bytes >= BURST_BYTES {
                burst_bytes = 0;
                sleep(BURST_GAP).await;
            }
        }
        // Datagrams must not wait for room in the store's queue.
        while let Some(request) = self.unsubmitted.pop_front() {
            match self.store.try_submit(request) {
                Ok(submitted) => self.submitted.push_back(submitted),
                Err(request) => return self.unsubmitted.push_front(request),
            }
        }
    }

    async fn send(&mut self, to: SocketAddr, bytes: &[u8], kind: PackageKind) {
        let Err(error) = self.listener.send_to(bytes, to).await else {
            return self.counters.udp_push.sent[kind as usize].add(1);
        };
        self.counters.udp_push.send_errors.add(1);
        if self.failure_log.is_due() {
            tracing::warn!(
                "cannot send UDP push to {to}: {error}; check the route there from udp_push.listen"
            );
        }
    }
}
