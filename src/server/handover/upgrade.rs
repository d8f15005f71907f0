//! The old process's side of a handover.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::unbounded;

use super::POLL_INTERVAL;
use super::channel::{Channel, DESCRIPTORS_MAX};
use super::error::UpgradeError;
use super::protocol::{FromNew, FromOld, Offer};
use super::successor::{Deadline, Program, Successor};
use crate::io::{HandoverRing, HandoverRingName};

use crate::server::Server;
use crate::shard::handover::record::Batch;
use crate::shard::handover::{BatchSink, HandoverCommand, Progress, SaveTarget};

/// The time before the pause in which XMPP senders can move, and the admin port's requests can end.
const LINKS_GRACE: Duration = Duration::from_secs(1);

/// Further time for the last answers to XMPP senders who have stayed.
const LAST_ANSWERS_WITHIN: Duration = Duration::from_millis(500);

/// The time from the start of the pause in which TLS handshakes and sign-ins that have begun can finish. Those that
/// take longer are cut off.
const STRAGGLERS_GRACE: Duration = Duration::from_secs(1);

/// How long the old process still forwards routers' commands after the new one has listed its devices to them.
const COMMANDS_GRACE: Duration = Duration::from_millis(250);

const LINES_PER_MESSAGE: usize = 64;

pub struct UpgradeReport {
    pub process: u32,
    pub connections: usize,
    /// The connections that could not move, and were cut off.
    pub dropped: usize,
    /// How long the pause lasted, in which no input was acted on.
    pub pause: Duration,
}

fn wait_until(within: Duration, condition: &dyn Fn() -> bool) {
    let give_up_at = Instant::now() + within;
    while !condition() && Instant::now() < give_up_at {
        std::thread::sleep(POLL_INTERVAL);
    }
}

impl BatchSink for Channel {
    fn send(&self, batch: Batch, descriptors: &[BorrowedFd]) -> io::Result<()> {
        self.send(&FromOld::Connections(batch), descriptors)
    }
}

impl Server {
    /// Hands everything to a new process that runs `program`, unless this one `is_stopped` first. It calls
    /// `on_commit` once it cannot roll back, and `on_serving` once the new process serves. The caller must then
    /// exit.
    pub fn upgrade(
        &self,
        program: &Program,
        is_stopped: &dyn Fn() -> bool,
        on_commit: impl FnOnce(),
        on_serving: impl FnOnce(&UpgradeReport),
    ) -> Result<UpgradeReport, UpgradeError> {
        if std::process::id() == 1 {
            return Err(UpgradeError::InitProcess);
        }
        if let Some(cause) = self.store.outage_cause() {
            return Err(UpgradeError::StoreDown { cause });
        }
        let (rings, names) = self.make_handover_rings()?;
        let limits = self.site.lock().settings.upgrade.clone();
        let mut upgrade = Upgrade {
            server: self,
            successor: Successor::spawn(program)?,
            rings,
            is_stopped,
            start_timeout: *limits.start_timeout,
            pause_timeout: *limits.pause_timeout,
        };
        let paused_at = match upgrade.prepare(names).and_then(|()| upgrade.pause()) {
            Ok(paused_at) => paused_at,
            Err(error) => {
                upgrade.roll_back();
                return Err(error);
            }
        };
        on_commit();
        let report = match upgrade.commit(paused_at) {
            Ok(report) => report,
            Err(error) => {
                upgrade.successor.kill();
                return Err(UpgradeError::AfterCommit(Box::new(error)));
            }
        };
        on_serving(&report);
        upgrade.forward_commands();
        Ok(report)
    }

    fn make_handover_rings(&self) -> Result<(Vec<Arc<HandoverRing>>, Vec<HandoverRingName>), UpgradeError> {
        let count = if self.backend.is_direct() { self.backend.tables } else { 0 };
        let make = |_| HandoverRing::new(self.backend.table_size).map(|(ring, name)| (Arc::new(ring), name));
        (0..count).map(make).collect::<Result<_, _>>().map_err(UpgradeError::Rings)
    }
}

struct Upgrade<'a> {
    server: &'a Server,
    successor: Successor,
    rings: Vec<Arc<HandoverRing>>,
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

    /// Does all that can be done while this process still serves.
    fn prepare(&mut self, rings: Vec<HandoverRingName>) -> Result<(), UpgradeError> {
        let (Server { node, backend, ports, site, uplinks, .. }, deadline) =
            (self.server, self.start_deadline());
        self.successor
            .channel
            .set_timeout(self.pause_timeout)
            .map_err(|error| self.successor.diagnose(error))?;
        self.successor.agree_on_version(deadline, self.is_stopped)?;
        for port in &ports.all {
            for sockets in port.sockets.chunks(DESCRIPTORS_MAX) {
                let message = FromOld::Port { setting: port.setting.clone(), address: port.address };
                self.successor.send(&message, &Vec::from_iter(sockets.iter().map(AsFd::as_fd)))?;
            }
        }
        let offer = Offer {
            store: self.server.store.name(),
            uptime_ms: node.clock.now().tick.start().as_millis() as u64,
            start_timeout_ms: self.start_timeout.as_millis() as u64,
            connections: self.server.connections() as u64,
            uses_io_uring: backend.descriptors.is_some(),
            table_size: backend.table_size as u64,
            rings,
            fingerprints: site.lock().authorities.fingerprints(),
            has_peers: uplinks.as_ref().is_some_and(|uplinks| uplinks.missing_peer().is_none()),
        };
        self.successor.send(&FromOld::Offer(offer), &[])?;
        let FromNew::Prepared = self.successor.next_message(deadline, self.is_stopped)? else {
            return Err(self.successor.unexpected());
        };
        for (shard, ring) in self.rings.iter().enumerate() {
            node.step(shard, HandoverCommand::Copy(Some(ring.clone())));
        }
        self.await_shards(self.start_deadline(), |shard| shard.is_copying)?;
        self.pause_links();
        Ok(())
    }

    /// Closes the links' connections gracefully, rather than hand them over. They are few, and their clients
    /// reconnect by themselves.
    fn pause_links(&self) {
        let Server { pauses, xmpp, uplinks, .. } = self.server;
        pauses.ports.set(true);
        if let Some(xmpp) = xmpp {
            xmpp.drain(LINKS_GRACE);
        }
        let have_left = || pauses.ports.is_idle() && xmpp.iter().all(|xmpp| xmpp.connections() == 0);
        wait_until(LINKS_GRACE + LAST_ANSWERS_WITHIN, &have_left);
        pauses.udp_push.set(true);
        wait_until(LINKS_GRACE, &|| pauses.udp_push.is_idle());
        if let Some(uplinks) = uplinks {
            uplinks.set_paused(true);
        }
    }

    /// Pauses the shards and releases the store. Returns the time at which the pause began, once the new process is
    /// ready for the connections.
    fn pause(&mut self) -> Result<Instant, UpgradeError> {
        let (node, paused_at, deadline) = (&self.server.node, Instant::now(), self.pause_deadline());
        let is_in_grace = || paused_at.elapsed() < STRAGGLERS_GRACE;
        node.step_all(|| HandoverCommand::Pause);
        // Wait twice, since a socket may have been moving between two shards when each reported that it was done.
        for _ in 0..2 {
            self.await_shards(deadline, |shard| shard.is_busy || shard.has_sign_ins && is_in_grace())?;
        }
        if !self.rings.is_empty() {
            node.step_all(|| HandoverCommand::Copy(None));
        }
        self.server
            .store
            .release(deadline.at.saturating_duration_since(Instant::now()))
            .map_err(UpgradeError::ReleaseStore)?;
        self.successor.send(&FromOld::Released, &[])?;
        self.await_shards(deadline, |shard| shard.is_copying || shard.has_handshakes && is_in_grace())?;
        self.successor.send(&FromOld::Confirm, &[])?;
        match self.successor.next_message(deadline, self.is_stopped)? {
            FromNew::Ready => Ok(paused_at),
            _ => Err(self.successor.unexpected()),
        }
    }

    fn await_shards(
        &self,
        deadline: Deadline,
        is_unfinished: impl Fn(&Progress) -> bool,
    ) -> Result<(), UpgradeError> {
        loop {
            let shards = self.server.node.progress();
            if let Some(error) = shards.iter().find_map(|shard| shard.copy_failure.as_ref()) {
                return Err(UpgradeError::CopySocket { cause: error.to_string() });
            } else if !shards.iter().any(&is_unfinished) {
                return Ok(());
            } else if Instant::now() >= deadline.at {
                return Err(UpgradeError::ShardsBusy { setting: deadline.setting });
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    fn roll_back(self) {
        let Server { node, pauses, xmpp, uplinks, .. } = self.server;
        self.successor.kill();
        self.server.store.reclaim();
        node.step_all(|| HandoverCommand::Resume(None));
        node.progress();
        // A child of the new process may have inherited the rings, which would keep closed sockets alive.
        for ring in &self.rings {
            ring.empty();
        }
        if let Some(uplinks) = uplinks {
            uplinks.set_paused(false);
        }
        pauses.udp_push.set(false);
        pauses.ports.set(false);
        if let Some(xmpp) = xmpp {
            xmpp.resume();
        }
    }

    fn commit(&mut self, paused_at: Instant) -> Result<UpgradeReport, UpgradeError> {
        let (node, (done, outcomes)) = (&self.server.node, unbounded());
        self.successor.send(&FromOld::Commit(self.server.store.hand_over()), &[])?;
        // A relay's ack must either reach its connection before that is saved, or come again in the new process.
        self.send_lines()?;
        wait_until(LAST_ANSWERS_WITHIN, &|| self.server.uplinks.iter().all(|uplinks| !uplinks.has_tasks()));
        node.step_all(|| {
            HandoverCommand::Depart(SaveTarget::new(self.successor.channel.clone(), done.clone()))
        });
        let unsaved: io::Result<usize> = outcomes.iter().take(node.inboxes.len()).sum();
        let unsaved = unsaved.map_err(|error| self.successor.diagnose(error))?;
        self.send_lines()?;
        self.successor.send(&FromOld::End, &[])?;
        let FromNew::Serving { dropped } = self.successor.next_message(self.pause_deadline(), &|| false)?
        else {
            return Err(self.successor.unexpected());
        };
        let (dropped, open) =
            (unsaved + dropped as usize, node.connections.load(std::sync::atomic::Ordering::Relaxed));
        Ok(UpgradeReport {
            process: self.successor.process,
            connections: open.saturating_sub(dropped),
            dropped,
            pause: paused_at.elapsed(),
        })
    }

    fn send_lines(&mut self) -> Result<(), UpgradeError> {
        self.try_send_lines().map_err(|error| self.successor.diagnose(error))
    }

    fn try_send_lines(&self) -> io::Result<()> {
        let lines = self.server.uplinks.as_ref().map(|uplinks| uplinks.hand_over()).unwrap_or_default();
        for lines in lines.chunks(LINES_PER_MESSAGE) {
            Channel::send(&self.successor.channel, &FromOld::Lines(lines.into()), &[])?;
        }
        Ok(())
    }

    /// Forwards routers' commands until the new process is done, since routers send them here until it has listed
    /// each device. Waiting also puts off the exit, which frees a million polls and would slow the new process
    /// while it starts its own.
    ///
    /// The child is not reaped. If it has ended, the process that inherits it must see that.
    fn forward_commands(&self) {
        let (channel, give_up_at) = (&self.successor.channel, self.start_deadline().at);
        while self.try_send_lines().is_ok()
            && !channel.is_readable(Some(POLL_INTERVAL))
            && Instant::now() < give_up_at
        {}
        let end_at = Instant::now() + COMMANDS_GRACE;
        while self.server.uplinks.is_some() && self.try_send_lines().is_ok() && Instant::now() < end_at {
            std::thread::sleep(POLL_INTERVAL);
        }
    }
}
