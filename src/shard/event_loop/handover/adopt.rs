//! Puts the old process's connections in a new shard's table.

use std::sync::atomic::Ordering;

use super::restore::{self, BroadcastMap};
use crate::io::{Driver, Inherited, Socket};
use crate::model::CloseReason;
use crate::protocols::access::Credentials;
use crate::shard::device::broadcasts::send_version;
use crate::shard::event_loop::Shard;
use crate::shard::handover::record::{DeviceRecord, DialectRecord, PhaseRecord, Record};
use crate::shard::handover::{Adoption, IncomingBatch};
use crate::shard::lifecycle::presence;
use crate::shard::state::{ClientAddress, ReadState};
use crate::wire::tls;

impl<D: Driver> Shard<D> {
    pub(super) fn adopt_batch(&mut self, batch: IncomingBatch) {
        let IncomingBatch { adoption, old_shard, broadcasts, records, descriptors } = batch;
        let inherited = match adoption.rings.get(old_shard) {
            Some(ring) => {
                let slots = records.iter().filter_map(|record| record.ring_slot).collect();
                Inherited::InRing(ring.clone(), slots)
            }
            None => Inherited::Descriptors(descriptors),
        };
        let broadcasts = BroadcastMap::new(&mut self.cx, &broadcasts);
        let mut sockets = self.driver.inherit(inherited);
        let (offered, mut adopted) = (records.len(), 0);
        // Sockets are matched to records by their order, so if some are missing, none can be matched.
        if sockets.len() != offered {
            for socket in sockets.drain(..).flatten() {
                self.driver.close(socket);
            }
        }
        for (socket, record) in sockets.into_iter().zip(records) {
            let Some(socket) = socket else { continue };
            match self.adopt(socket, record, &adoption, &broadcasts) {
                Some(()) => adopted += 1,
                None => self.driver.close(socket),
            }
        }
        self.cx.node.connections.fetch_add(adopted, Ordering::Relaxed);
        adoption.dropped.fetch_add(offered - adopted, Ordering::Relaxed);
        self.may_have_freed_memory = true;
    }

    /// `None` if the connection's TLS session or its dialect cannot be restored.
    fn adopt(
        &mut self,
        socket: Socket,
        record: Record,
        adoption: &Adoption,
        broadcasts: &BroadcastMap,
    ) -> Option<()> {
        let since = restore::since(&record, &self.cx);
        let tls = match record.tls {
            Some(saved) => Some(Box::new(tls::Session::restore(*saved, adoption.tls.as_ref()).ok()?)),
            None => None,
        };
        let phase = restore::phase(&record.phase, &self.cx, broadcasts)?;

        let slot = self.table.insert(socket, phase, since);
        self.table.add_to_census(slot);
        let connection = &mut self.table[slot];
        self.cx.current = connection.id(slot);
        connection.tls = tls;
        if record.has_input_ended {
            connection.reading = ReadState::Ended;
        }
        if let Some(work) = record.work {
            restore::work(connection, &self.cx, *work);
        }
        // Anything but an idle device is settled as soon as the pause ends.
        if connection.work.is_some() || connection.device().is_none() {
            self.handover.deferred.push(self.cx.current);
        }
        match record.phase {
            PhaseRecord::Http { client: Some((address, state)), .. } => {
                self.cx.client_addresses.insert(slot, ClientAddress { address, state: state.into() });
            }
            PhaseRecord::Unauthenticated(state) => {
                let chain = connection.client_chain();
                connection.work().device.credentials =
                    Credentials::of(&self.cx.protocols.site, state.key.as_deref(), chain, self.cx.now);
            }
            PhaseRecord::Device(device) => self.adopt_device(slot, &device, broadcasts),
            PhaseRecord::Http { client: None, .. } | PhaseRecord::Closing => {}
        }
        Some(())
    }

    /// Makes a device present. It has not signed in anew, so neither the store nor a monitor is told, and routers learn
    /// of it from the whole list that they ask for.
    fn adopt_device(&mut self, slot: usize, device: &DeviceRecord, broadcasts: &BroadcastMap) {
        let (table, cx) = (&mut self.table, &mut self.cx);
        table.add_to_presence(cx, device.id, slot);
        presence::count_in_fleet(&table[slot], cx, true);
        if device.may_sleep {
            cx.network_by_slot.invalidate(slot);
        }
        if matches!(device.dialect, DialectRecord::Channel { .. }) {
            cx.set_has_channels();
        }
        if restore::fleet_number(device, cx).is_none() {
            return table.update(cx, slot, |connection, cx| connection.close(cx, CloseReason::AccessChanged));
        }
        for broadcast in broadcasts.followed_by(device).filter(|broadcast| broadcast.has_changed) {
            send_version(table, cx, slot, broadcast.number);
        }
    }
}
