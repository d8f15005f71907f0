//! The new process's side of a handover.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rustls::ServerConfig;

use super::POLL_INTERVAL;
use super::channel::Channel;
use super::protocol::{FromNew, FromOld, Hello, Offer, VERSION};
use crate::config::{Settings, StoreBackend};
use crate::io::HandoverRing;
use crate::links::channel::Uplinks;
use crate::protocols::channel::line::Role;
use crate::server::error::TakeOverError;
use crate::server::ports::Port;
use crate::server::shards::Backend;
use crate::server::{CHECK_EVERY, Server};
use crate::shard::handover::{Adoption, HandoverCommand};
use crate::store::embedded::Directory;
use crate::store::{StoreName, redis};

/// The most parts of batches that may be waiting for the shards, which limits their memory and their descriptors.
const ARRIVALS_MAX: usize = 32;

/// Ids are random, so shards get uneven numbers of connections. A margin of this many standard deviations is all
/// but sure to be enough.
const DEVIATIONS: f64 = 5.0;

pub struct Predecessor {
    channel: Arc<Channel>,
    pub offer: Offer,
    ports: Vec<Port>,
    rings: Vec<Arc<HandoverRing>>,
    /// Whether the start has failed for a reason that only a restart can overcome.
    needs_restart: bool,
    has_asked_for_pause: bool,
    dropped: usize,
}

fn out_of_order() -> TakeOverError {
    TakeOverError::PredecessorLost(io::ErrorKind::InvalidData.into())
}

impl Predecessor {
    /// Connects to the old process, which is on standard input, and receives its ports and its offer.
    pub fn meet() -> Result<Self, TakeOverError> {
        let channel = Channel::new(io::stdin().as_fd().try_clone_to_owned()?.into());
        channel.send(&Hello::own(), &[]).map_err(|_| TakeOverError::NoPredecessor)?;
        let (VERSION, _) = channel.receive()? else { return Err(out_of_order()) };
        let mut ports = Vec::<Port>::new();
        let offer = loop {
            match (channel.receive()?, ports.last_mut()) {
                ((FromOld::Port { setting, .. }, more), Some(port)) if port.setting == setting => {
                    port.sockets.extend(more)
                }
                ((FromOld::Port { setting, address }, sockets), _) => {
                    ports.push(Port { setting, address, sockets })
                }
                ((FromOld::Offer(offer), _), _) => break offer,
                _ => return Err(out_of_order()),
            }
        };
        let (channel, rings) = (channel.into(), Vec::new());
        Ok(Self {
            channel,
            offer,
            ports,
            rings,
            needs_restart: false,
            has_asked_for_pause: false,
            dropped: 0,
        })
    }

    /// Tells the old process why this one cannot take over. Returns whether that was sent, in which case the old
    /// process reports the cause.
    pub fn decline(&self, cause: &str) -> bool {
        self.send_message(&FromNew::Declined { cause: cause.into(), needs_restart: self.needs_restart })
            .is_ok()
    }

    fn send_message(&self, message: &FromNew) -> Result<(), TakeOverError> {
        self.channel.send(message, &[]).map_err(TakeOverError::PredecessorLost)
    }

    fn next_message(&self) -> Result<(FromOld, Vec<OwnedFd>), TakeOverError> {
        self.channel.receive().map_err(TakeOverError::PredecessorLost)
    }

    /// Checks that a server with these settings and shards can take what is offered.
    pub(in crate::server) fn check(
        &mut self,
        settings: &Settings,
        backend: &Backend,
    ) -> Result<(), TakeOverError> {
        self.check_store(settings).inspect_err(|_| self.needs_restart = true)?;
        for name in std::mem::take(&mut self.offer.rings) {
            let ring = HandoverRing::open_inherited(name).map_err(TakeOverError::Rings)?;
            self.rings.push(ring.into());
        }
        if !backend.is_direct() && self.rings.first().is_some_and(|ring| !ring.can_install()) {
            self.needs_restart = true;
            return Err(TakeOverError::DirectDescriptors);
        }
        let Offer { connections, table_size, .. } = self.offer;
        let has_same_capacity =
            backend.tables == self.rings.len().max(1) && backend.table_size as u64 >= table_size;
        let per_table = connections as f64 / backend.tables as f64;
        let margin = if backend.tables > 1 { DEVIATIONS * per_table.sqrt() } else { 0.0 };
        if has_same_capacity || per_table + margin <= backend.table_size as f64 {
            return Ok(());
        }
        Err(TakeOverError::NoCapacity { connections, backend: backend.name() })
    }

    /// The store must be the same one, since a device's cursor means nothing in another. Its format must be the
    /// same, since a migration could not be undone.
    fn check_store(&self, settings: &Settings) -> Result<(), TakeOverError> {
        let (old, new) = match (self.offer.store, &settings.store) {
            (StoreName::Redis { format, .. }, StoreBackend::Redis(_)) => (format, redis::FORMAT),
            (StoreName::Embedded { format, device, inode }, StoreBackend::Embedded) => {
                match Directory::name_at(&settings.data_dir) {
                    Some(StoreName::Embedded {
                        format: own_format,
                        device: own_device,
                        inode: own_inode,
                    }) if (device, inode) == (own_device, own_inode) => (format, own_format),
                    _ => return Err(TakeOverError::OtherStore),
                }
            }
            _ => return Err(TakeOverError::OtherStore),
        };
        if old == new { Ok(()) } else { Err(TakeOverError::StoreFormat { old, new }) }
    }

    pub(in crate::server) fn take_ports(&mut self) -> Vec<Port> {
        std::mem::take(&mut self.ports)
    }

    /// If the old process has its relays and routers, waits until this one has them too.
    pub(in crate::server) fn await_peers(
        &self,
        settings: &Settings,
        uplinks: &Uplinks,
    ) -> Result<(), TakeOverError> {
        uplinks.set_paused(true);
        uplinks.set_has_predecessor(true);
        let give_up_at = Instant::now() + Duration::from_millis(self.offer.start_timeout_ms) / 2;
        while self.offer.has_peers
            && !settings.channel.inbound_relays.is_empty()
            && let Some(role) = uplinks.missing_peer()
        {
            if Instant::now() >= give_up_at {
                let setting = if role == Role::Inbound { "inbound_relays" } else { "outbound_routers" };
                return Err(TakeOverError::NoPeers { setting });
            }
            std::thread::sleep(CHECK_EVERY);
        }
        Ok(())
    }

    /// Returns once the store may be opened. A data directory has one owner, so the old process must first pause
    /// and release it. Redis can be opened at once, which keeps that out of the pause.
    pub(in crate::server) fn await_store_to_open(&mut self) -> Result<(), TakeOverError> {
        if matches!(self.offer.store, StoreName::Embedded { .. }) { self.await_pause() } else { Ok(()) }
    }

    fn await_pause(&mut self) -> Result<(), TakeOverError> {
        if std::mem::replace(&mut self.has_asked_for_pause, true) {
            return Ok(());
        }
        self.send_message(&FromNew::Prepared)?;
        if matches!(self.next_message()?.0, FromOld::Released) { Ok(()) } else { Err(out_of_order()) }
    }

    /// Adopts every connection, and starts the store. The server's shards must be running.
    pub(in crate::server) fn take_over(
        &mut self,
        server: &Server,
        tls: Option<Arc<ServerConfig>>,
    ) -> Result<(), TakeOverError> {
        let node = &server.node;
        node.step_all(|| HandoverCommand::Pause);
        self.await_pause()?;
        let (FromOld::Confirm, _) = self.next_message()? else { return Err(out_of_order()) };
        if let Some(cause) = server.store.outage_cause() {
            return Err(TakeOverError::StoreDown { cause });
        }
        self.send_message(&FromNew::Ready)?;
        let (FromOld::Commit(hint_progress), _) = self.next_message()? else { return Err(out_of_order()) };

        let adoption =
            Arc::new(Adoption { rings: std::mem::take(&mut self.rings), tls, ..Adoption::default() });
        loop {
            match self.next_message() {
                Ok((FromOld::Connections(batch), descriptors)) => {
                    while Arc::strong_count(&adoption) > ARRIVALS_MAX {
                        std::thread::sleep(POLL_INTERVAL / 4);
                    }
                    for (shard, arrival) in batch.split(descriptors, node.layout, &adoption) {
                        node.step(shard, HandoverCommand::Adopt(arrival));
                    }
                }
                Ok((FromOld::Lines(lines), _)) => inherit_lines(server.uplinks.as_deref(), lines),
                Ok((FromOld::End, _)) => break,
                // This process is already the server. The devices that it did not receive will reconnect.
                _ => {
                    tracing::error!("the last process ended before it had handed over every connection");
                    break;
                }
            }
        }
        // Wait for every adoption, or mail for a device that no shard has yet would be treated as mail for an
        // absent one.
        node.progress();
        self.dropped = adoption.dropped.load(Ordering::Relaxed);
        server.store.take_over(hint_progress);
        let distrusted = node.site.authorities.distrusts(&self.offer.fingerprints);
        node.step_all(|| HandoverCommand::Resume(Some(distrusted.clone())));
        if let Some(uplinks) = &server.uplinks {
            uplinks.set_paused(false);
        }
        server.pauses.udp_push.set(false);
        Ok(())
    }

    /// Tells the old process that this one is serving, and receives the lines that it still forwards until it
    /// exits.
    pub fn see_off(self, server: &Server) {
        _ = self.send_message(&FromNew::Serving { dropped: self.dropped as u64 });
        let (node, uplinks, udp_push) =
            (server.node.clone(), server.uplinks.clone(), server.udp_push.clone());
        let listen = move || {
            let mut is_done = false;
            loop {
                if self.channel.is_readable((!is_done).then_some(CHECK_EVERY)) {
                    let Ok((FromOld::Lines(lines), _)) = self.next_message() else { break };
                    inherit_lines(uplinks.as_deref(), lines);
                }
                let is_listed = || uplinks.iter().all(|uplinks| uplinks.is_listed());
                if !is_done && is_listed() && !node.progress().iter().any(|shard| shard.is_resuming) {
                    is_done = true;
                    _ = self.send_message(&FromNew::Done);
                }
            }
            if let Some(uplinks) = uplinks {
                uplinks.set_has_predecessor(false);
            }
            if let Some(udp_push) = udp_push
                && let Err(cause) = udp_push.await_ready()
            {
                tracing::error!("{cause}");
            }
            crate::io::host::trim_memory();
        };
        // If the thread cannot start, the channel closes, and the old process then exits.
        _ = std::thread::Builder::new().name("handover".into()).spawn(listen);
    }
}

fn inherit_lines(uplinks: Option<&Uplinks>, lines: Vec<Vec<u8>>) {
    match uplinks {
        Some(uplinks) => uplinks.inherit(lines),
        None => tracing::warn!("{} lines are dropped, since channel.services is now empty", lines.len()),
    }
}
