//! The old process's side of a handover.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::unbounded;

use super::channel::{Channel, DESCRIPTORS_MAX};
use super::protocol::{FromNew, FromOld, Offer};
use super::successor::{Deadline, Program, Successor};
use super::{Failure, LOOK_EVERY};
use crate::io::uring::{Carrier, CarrierName};
use crate::links::xmpp::Xmpp;
use crate::server::Server;
use crate::shard::handover::record::Batch;
use crate::shard::handover::{BatchSink, Departure, Progress, Step};

/// For XMPP senders to move and for the admin port's requests to end, before the pause.
const LINKS_GRACE: Duration = Duration::from_secs(1);

/// Further time for the last answers to XMPP senders who have stayed.
const LAST_ANSWERS_WITHIN: Duration = Duration::from_millis(500);

/// From the start of the pause, for TLS handshakes and sign-ins that have begun. Those that take longer are cut off.
const STRAGGLERS_GRACE: Duration = Duration::from_secs(1);

/// How long it goes on passing routers' orders, once the new process has told them of its devices.
const ORDERS_GRACE: Duration = Duration::from_millis(250);

const LINES_PER_MESSAGE: usize = 64;

pub struct Handed {
    pub process: u32,
    pub connections: usize,
    /// Those that were cut off.
    pub dropped: usize,
    /// How long no input was acted on.
    pub pause: Duration,
}

fn wait_until(within: Duration, holds: &dyn Fn() -> bool) {
    let give_up_at = Instant::now() + within;
    while !holds() && Instant::now() < give_up_at {
        std::thread::sleep(LOOK_EVERY);
    }
}

impl BatchSink for Channel {
    fn send(&self, batch: Batch, descriptors: &[BorrowedFd]) -> io::Result<()> {
        self.send(&FromOld::Connections(batch), descriptors)
    }
}

impl Server {
    /// Hands everything to a new run of the `program`, unless this one `is_stopped` first. It calls `on_commit` once it
    /// cannot go back, and `on_serving` once the new process serves. After that it must only exit.
    pub fn upgrade(
        &self,
        program: &Program,
        is_stopped: &dyn Fn() -> bool,
        on_commit: impl FnOnce(),
        on_serving: impl FnOnce(&Handed),
    ) -> Result<Handed, Failure> {
        if std::process::id() == 1 {
            return Err(Failure::NeedsRestart(
                "the server is process 1, so its container would end with it; restart instead".into(),
            ));
        }
        if let Some(trouble) = self.store().trouble() {
            return Err(Failure::Refused(format!("{trouble}; mend that first, or restart")));
        }
        let (carriers, names) = self.make_carriers()?;
        let limits = self.site.lock().settings.upgrade.clone();
        let mut upgrade = Upgrade {
            server: self,
            successor: Successor::spawn(program)?,
            carriers,
            is_stopped,
            start_timeout: *limits.start_timeout,
            pause_timeout: *limits.pause_timeout,
        };
        let paused_at = match upgrade.prepare(names).and_then(|()| upgrade.pause()) {
            Ok(paused_at) => paused_at,
            Err(failure) => {
                upgrade.roll_back();
                return Err(failure);
            }
        };
        on_commit();
        let handed = match upgrade.commit(paused_at) {
            Ok(handed) => handed,
            Err(failure) => {
                upgrade.successor.kill();
                return Err(Failure::Fatal(failure.to_string()));
            }
        };
        on_serving(&handed);
        upgrade.pass_on_orders();
        Ok(handed)
    }

    fn make_carriers(&self) -> Result<(Vec<Arc<Carrier>>, Vec<CarrierName>), Failure> {
        let count = if self.backend.is_direct() { self.backend.tables } else { 0 };
        let make = |_| Carrier::new(self.backend.table_size).map(|(carrier, name)| (Arc::new(carrier), name));
        (0..count).map(make).collect::<Result<_, _>>().map_err(|error| {
            Failure::Refused(format!("cannot make rings for the handover: {error}; raise RLIMIT_MEMLOCK"))
        })
    }
}

struct Upgrade<'a> {
    server: &'a Server,
    successor: Successor<'a>,
    carriers: Vec<Arc<Carrier>>,
    is_stopped: &'a dyn Fn() -> bool,
    start_timeout: Duration,
    pause_timeout: Duration,
}

impl Upgrade<'_> {
    fn start_deadline(&self) -> Deadline {
        Deadline { at: Instant::now() + self.start_timeout, setting: "upgrade.start_timeout" }
    }

    fn pause_deadline(&self) -> Deadline {
        Deadline { at: Instant::now() + self.pause_timeout, setting: "upgrade.pause_timeout" }
    }

    /// All that can be done while this process serves.
    fn prepare(&mut self, carriers: Vec<CarrierName>) -> Result<(), Failure> {
        let (Server { node, backend, ports, site, uplinks, .. }, deadline) =
            (self.server, self.start_deadline());
        self.successor
            .channel
            .set_timeout(self.pause_timeout)
            .map_err(|error| self.successor.explain(&error))?;
        self.successor.greet(deadline, self.is_stopped)?;
        for port in &ports.all {
            for sockets in port.sockets.chunks(DESCRIPTORS_MAX) {
                let message = FromOld::Port { setting: port.setting.clone(), address: port.address };
                self.successor.send(&message, &Vec::from_iter(sockets.iter().map(AsFd::as_fd)))?;
            }
        }
        let offer = Offer {
            store: self.server.store().name(),
            uptime_ms: node.clock.now().tick.start().as_millis() as u64,
            start_timeout_ms: self.start_timeout.as_millis() as u64,
            connections: self.server.connections() as u64,
            uses_io_uring: backend.descriptors.is_some(),
            table_size: backend.table_size as u64,
            carriers,
            fingerprints: site.lock().authorities.fingerprints(),
            has_peers: uplinks.as_ref().is_some_and(|uplinks| uplinks.lacks().is_none()),
        };
        self.successor.send(&FromOld::Offer(offer), &[])?;
        let FromNew::Prepared = self.successor.hear(deadline, self.is_stopped)? else {
            return Err(self.successor.unexpected());
        };
        for (shard, carrier) in self.carriers.iter().enumerate() {
            node.step(shard, Step::Copy(Some(carrier.clone())));
        }
        self.await_shards(self.start_deadline(), |shard| shard.is_copying)?;
        self.pause_links();
        Ok(())
    }

    /// These are few, and their clients reconnect by themselves. So they are closed politely, and not handed over.
    fn pause_links(&self) {
        let Server { pauses, xmpp, uplinks, .. } = self.server;
        pauses.ports.set(true);
        xmpp.iter().for_each(|xmpp| xmpp.drain(LINKS_GRACE));
        let have_left = || pauses.ports.is_at_rest() && xmpp.iter().all(|xmpp| xmpp.connections() == 0);
        wait_until(LINKS_GRACE + LAST_ANSWERS_WITHIN, &have_left);
        pauses.udp_push.set(true);
        wait_until(LINKS_GRACE, &|| pauses.udp_push.is_at_rest());
        uplinks.iter().for_each(|uplinks| uplinks.set_paused(true));
    }

    /// Returns once the new process has the store and is ready for the connections, with when the pause began.
    fn pause(&mut self) -> Result<Instant, Failure> {
        let (node, paused_at, deadline) = (&self.server.node, Instant::now(), self.pause_deadline());
        let is_in_grace = || paused_at.elapsed() < STRAGGLERS_GRACE;
        node.step_all(|| Step::Pause);
        // Twice, since a socket may have been between two shards as each said that it was done.
        for _ in 0..2 {
            self.await_shards(deadline, |shard| shard.is_busy || shard.has_sign_ins && is_in_grace())?;
        }
        if !self.carriers.is_empty() {
            node.step_all(|| Step::Copy(None));
        }
        self.server
            .store()
            .release(deadline.at.saturating_duration_since(Instant::now()))
            .map_err(Failure::Refused)?;
        self.successor.send(&FromOld::Released, &[])?;
        self.await_shards(deadline, |shard| shard.is_copying || shard.has_handshakes && is_in_grace())?;
        self.successor.send(&FromOld::Confirm, &[])?;
        match self.successor.hear(deadline, self.is_stopped)? {
            FromNew::Ready => Ok(paused_at),
            _ => Err(self.successor.unexpected()),
        }
    }

    fn await_shards(
        &self,
        deadline: Deadline,
        is_unfinished: impl Fn(&Progress) -> bool,
    ) -> Result<(), Failure> {
        loop {
            let shards = self.server.node.progress();
            if let Some(error) = shards.iter().find_map(|shard| shard.copy_failure.as_ref()) {
                return Err(Failure::Refused(format!("cannot pass a socket on: {error}; free some memory")));
            } else if !shards.iter().any(&is_unfinished) {
                return Ok(());
            } else if Instant::now() >= deadline.at {
                let setting = deadline.setting;
                return Err(Failure::Refused(format!(
                    "requests were still under way after {setting}; look at the store"
                )));
            }
            std::thread::sleep(LOOK_EVERY);
        }
    }

    fn roll_back(self) {
        let Server { node, pauses, xmpp, uplinks, .. } = self.server;
        self.successor.kill();
        self.server.store().reclaim();
        node.step_all(|| Step::Resume(None));
        node.progress();
        // Something that the new process started may have inherited them, and would keep closed sockets alive.
        self.carriers.iter().for_each(|carrier| carrier.empty());
        uplinks.iter().for_each(|uplinks| uplinks.set_paused(false));
        pauses.udp_push.set(false);
        pauses.ports.set(false);
        xmpp.iter().for_each(Xmpp::resume);
    }

    fn commit(&mut self, paused_at: Instant) -> Result<Handed, Failure> {
        let (node, (done, outcomes)) = (&self.server.node, unbounded());
        self.successor.send(&FromOld::Commit(self.server.store().hand_over()), &[])?;
        // A relay's ack must either reach its connection before that is saved, or come again in the new process.
        self.send_lines()?;
        wait_until(LAST_ANSWERS_WITHIN, &|| self.server.uplinks.iter().all(|uplinks| !uplinks.has_tasks()));
        node.step_all(|| Step::Depart(Departure::new(self.successor.channel.clone(), done.clone())));
        let unsaved: io::Result<usize> = outcomes.iter().take(node.inboxes.len()).sum();
        let unsaved = unsaved.map_err(|error| self.successor.explain(&error))?;
        self.send_lines()?;
        self.successor.send(&FromOld::End, &[])?;
        let FromNew::Serving { dropped } = self.successor.hear(self.pause_deadline(), &|| false)? else {
            return Err(self.successor.unexpected());
        };
        let (dropped, open) =
            (unsaved + dropped as usize, node.connections.load(std::sync::atomic::Ordering::Relaxed));
        Ok(Handed {
            process: self.successor.process,
            connections: open.saturating_sub(dropped),
            dropped,
            pause: paused_at.elapsed(),
        })
    }

    fn send_lines(&mut self) -> Result<(), Failure> {
        self.try_send_lines().map_err(|error| self.successor.explain(&error))
    }

    fn try_send_lines(&self) -> io::Result<()> {
        let lines = self.server.uplinks.as_ref().map(|uplinks| uplinks.hand_over()).unwrap_or_default();
        lines
            .chunks(LINES_PER_MESSAGE)
            .try_for_each(|lines| Channel::send(&self.successor.channel, &FromOld::Lines(lines.into()), &[]))
    }

    /// Routers go on sending here until they have heard of each device from the new process. Ending also frees a
    /// million polls, which would slow the new process while it starts its own.
    ///
    /// The child is not waited for. If it has ended, whoever inherits it must see that.
    fn pass_on_orders(&self) {
        let (channel, give_up_at) = (&self.successor.channel, self.start_deadline().at);
        while self.try_send_lines().is_ok()
            && !channel.is_readable(Some(LOOK_EVERY))
            && Instant::now() < give_up_at
        {}
        let end_at = Instant::now() + ORDERS_GRACE;
        while self.server.uplinks.is_some() && self.try_send_lines().is_ok() && Instant::now() < end_at {
            std::thread::sleep(LOOK_EVERY);
        }
    }
}
