//! The new process's side of a handover.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rustls::ServerConfig;

use super::LOOK_EVERY;
use super::channel::Channel;
use super::protocol::{FromNew, FromOld, Hello, Offer, VERSION};
use crate::config::{Settings, StoreBackend};
use crate::io::uring::Carrier;
use crate::links::channel::Uplinks;
use crate::protocols::channel::line::Role;
use crate::server::ports::Port;
use crate::server::shards::Backend;
use crate::server::{CHECK_EVERY, Server};
use crate::shard::handover::{Reception, Step};
use crate::store::embedded::Directory;
use crate::store::{StoreName, redis};

/// How many parts of batches may be waiting for the shards. It bounds their memory and their descriptors.
const ARRIVALS_MAX: usize = 32;

/// A shard with so many standard deviations of room is all but sure to fit its share of random ids.
const DEVIATIONS: f64 = 5.0;

pub struct Predecessor {
    channel: Arc<Channel>,
    pub offer: Offer,
    ports: Vec<Port>,
    carriers: Vec<Arc<Carrier>>,
    /// Whether what has stood in the way is something that only a restart can change.
    needs_restart: bool,
    has_asked_for_pause: bool,
    dropped: usize,
}

fn lost(error: io::Error) -> String {
    format!("the process that was to hand over has gone: {error}; start the server again")
}

fn out_of_order() -> String {
    lost(io::ErrorKind::InvalidData.into())
}

impl Predecessor {
    /// Greets the process on standard input, and takes its offer.
    pub fn meet() -> Result<Self, String> {
        let channel = Channel::new(io::stdin().as_fd().try_clone_to_owned().map_err(lost)?.into());
        channel
            .send(&Hello::own(), &[])
            .map_err(|_| "this flag is for `rouse upgrade`'s own use; leave it out")?;
        let (VERSION, _) = channel.receive().map_err(lost)? else { return Err(out_of_order()) };
        let mut ports = Vec::<Port>::new();
        let offer = loop {
            match (channel.receive().map_err(lost)?, ports.last_mut()) {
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
        let (channel, carriers) = (channel.into(), Vec::new());
        Ok(Self {
            channel,
            offer,
            ports,
            carriers,
            needs_restart: false,
            has_asked_for_pause: false,
            dropped: 0,
        })
    }

    /// Says whether the old process has been told, which then reports the cause.
    pub fn decline(&self, cause: &str) -> bool {
        self.say(&FromNew::Declined { cause: cause.into(), needs_restart: self.needs_restart }).is_ok()
    }

    fn say(&self, message: &FromNew) -> Result<(), String> {
        self.channel.send(message, &[]).map_err(lost)
    }

    fn hear(&self) -> Result<(FromOld, Vec<OwnedFd>), String> {
        self.channel.receive().map_err(lost)
    }

    /// Whether a server with these settings and shards can take what is offered.
    pub(in crate::server) fn check(&mut self, settings: &Settings, backend: &Backend) -> Result<(), String> {
        self.check_store(settings).inspect_err(|_| self.needs_restart = true)?;
        for name in std::mem::take(&mut self.offer.carriers) {
            let carrier = Carrier::open_inherited(name).map_err(|error| {
                format!(
                    "cannot use the handover's rings: {error}; put the binary itself at the server's path"
                )
            })?;
            self.carriers.push(carrier.into());
        }
        if !backend.is_direct() && self.carriers.first().is_some_and(|carrier| !carrier.can_install()) {
            self.needs_restart = true;
            return Err(
                "before Linux 6.8, sockets cannot leave io_uring's direct descriptors; restart instead"
                    .into(),
            );
        }
        let Offer { connections, table_size, .. } = self.offer;
        let is_as_roomy =
            backend.tables == self.carriers.len().max(1) && backend.table_size as u64 >= table_size;
        let share = connections as f64 / backend.tables as f64;
        let margin = if backend.tables > 1 { DEVIATIONS * share.sqrt() } else { 0.0 };
        if is_as_roomy || share + margin <= backend.table_size as f64 {
            return Ok(());
        }
        Err(format!(
            "the new settings leave no room for {connections} connections on {}; raise shards, or restart",
            backend.name()
        ))
    }

    /// A device's place in its mail means something only in one store, and a migration could not be undone.
    fn check_store(&self, settings: &Settings) -> Result<(), String> {
        let (is_same, formats) = match (self.offer.store, &settings.store) {
            (StoreName::Redis { format, .. }, StoreBackend::Redis(_)) => (true, (format, redis::FORMAT)),
            (StoreName::Embedded { format, device, inode }, StoreBackend::Embedded)
                if let Some(StoreName::Embedded { format: own, device: own_device, inode: own_inode }) =
                    Directory::name_at(&settings.data_dir) =>
            {
                ((device, inode) == (own_device, own_inode), (format, own))
            }
            _ => (false, (0, 0)),
        };
        match formats {
            _ if !is_same => {
                Err("store or data_dir names another store than the running server's; restart instead".into())
            }
            (old, new) if old != new => Err(format!(
                "the store is in format {old} and the new binary's is {new}, which a handover cannot migrate; restart instead"
            )),
            _ => Ok(()),
        }
    }

    pub(in crate::server) fn take_ports(&mut self) -> Vec<Port> {
        std::mem::take(&mut self.ports)
    }

    /// A node that has its relays is not replaced by one that cannot reach them.
    pub(in crate::server) fn await_peers(
        &self,
        settings: &Settings,
        uplinks: &Uplinks,
    ) -> Result<(), String> {
        uplinks.set_paused(true);
        uplinks.set_has_predecessor(true);
        let give_up_at = Instant::now() + Duration::from_millis(self.offer.start_timeout_ms) / 2;
        while self.offer.has_peers
            && !settings.channel.inbound_relays.is_empty()
            && let Some(role) = uplinks.lacks()
        {
            if Instant::now() >= give_up_at {
                let setting = if role == Role::Inbound { "inbound_relays" } else { "outbound_routers" };
                return Err(format!("the new process cannot link to any of channel.{setting}; see the log"));
            }
            std::thread::sleep(CHECK_EVERY);
        }
        Ok(())
    }

    /// A data directory has one owner. Redis can be opened at once, which keeps that out of the pause.
    pub(in crate::server) fn await_store_to_open(&mut self) -> Result<(), String> {
        if matches!(self.offer.store, StoreName::Embedded { .. }) { self.await_pause() } else { Ok(()) }
    }

    fn await_pause(&mut self) -> Result<(), String> {
        if std::mem::replace(&mut self.has_asked_for_pause, true) {
            return Ok(());
        }
        self.say(&FromNew::Prepared)?;
        if matches!(self.hear()?.0, FromOld::Released) { Ok(()) } else { Err(out_of_order()) }
    }

    /// Adopts every connection, and starts the store. The server's shards must be running.
    pub(in crate::server) fn take_over(
        &mut self,
        server: &Server,
        tls: Option<Arc<ServerConfig>>,
    ) -> Result<(), String> {
        let node = &server.node;
        node.step_all(|| Step::Pause);
        self.await_pause()?;
        let (FromOld::Confirm, _) = self.hear()? else { return Err(out_of_order()) };
        if let Some(trouble) = server.store().trouble() {
            return Err(trouble);
        }
        self.say(&FromNew::Ready)?;
        let (FromOld::Commit(hint_progress), _) = self.hear()? else { return Err(out_of_order()) };

        let reception =
            Arc::new(Reception { carriers: std::mem::take(&mut self.carriers), tls, ..Reception::default() });
        loop {
            match self.hear() {
                Ok((FromOld::Connections(batch), descriptors)) => {
                    while Arc::strong_count(&reception) > ARRIVALS_MAX {
                        std::thread::sleep(LOOK_EVERY / 4);
                    }
                    for (shard, arrival) in batch.split(descriptors, node.layout, &reception) {
                        node.step(shard, Step::Adopt(arrival));
                    }
                }
                Ok((FromOld::Lines(lines), _)) => inherit_lines(server.uplinks.as_deref(), lines),
                Ok((FromOld::End, _)) => break,
                // It is the server now, and the devices that it lacks will come back.
                _ => {
                    tracing::error!("the last process ended before it had handed over every connection");
                    break;
                }
            }
        }
        // Mail for a device that no shard has yet would be taken for mail for an absent one.
        node.progress();
        self.dropped = reception.dropped.load(Ordering::Relaxed);
        server.store().take_over(hint_progress);
        let distrusted = node.site.authorities.distrusts(&self.offer.fingerprints);
        node.step_all(|| Step::Resume(Some(distrusted.clone())));
        server.uplinks.iter().for_each(|uplinks| uplinks.set_paused(false));
        server.pauses.udp_push.set(false);
        Ok(())
    }

    /// Tells the old process that this one serves, and takes what that still passes on.
    pub fn see_off(self, server: &Server) {
        _ = self.say(&FromNew::Serving { dropped: self.dropped as u64 });
        let (node, uplinks, admin) = (server.node.clone(), server.uplinks.clone(), server.admin.clone());
        let listen = move || {
            let mut is_done = false;
            loop {
                if self.channel.is_readable((!is_done).then_some(CHECK_EVERY)) {
                    let Ok((FromOld::Lines(lines), _)) = self.hear() else { break };
                    inherit_lines(uplinks.as_deref(), lines);
                }
                let is_listed = || uplinks.iter().all(|uplinks| uplinks.is_listed());
                if !is_done && is_listed() && !node.progress().iter().any(|shard| shard.is_resuming) {
                    is_done = true;
                    _ = self.say(&FromNew::Done);
                }
            }
            uplinks.iter().for_each(|uplinks| uplinks.set_has_predecessor(false));
            if let Some(Err(cause)) = admin.udp_push.as_ref().map(|udp_push| udp_push.await_ready()) {
                tracing::error!("{cause}");
            }
            crate::io::host::trim_memory();
        };
        // Without it the old process hears that this one has gone, and exits.
        _ = std::thread::Builder::new().name("handover".into()).spawn(listen);
    }
}

fn inherit_lines(uplinks: Option<&Uplinks>, lines: Vec<Vec<u8>>) {
    match uplinks {
        Some(uplinks) => uplinks.inherit(lines),
        None => tracing::warn!("{} lines are dropped, since channel.services is now empty", lines.len()),
    }
}
