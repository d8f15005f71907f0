//! Brings a device's socket to its home shard as it signs in.
//!
//! The kernel picks the shard that accepts a socket before anyone knows whose it is. Moving it once keeps
//! everything about a device on one thread, and needs no table of who is connected where.

use std::sync::atomic::Ordering;

use super::access::eviction;
use super::connection::{Connection, Id, Phase, Reading, Work};
use super::{Shard, ShardMessage};
use crate::io::{Driver, Transfer};
use crate::model::{CloseReason, DeviceId};
use crate::wire::tls;

/// A connection between two shards.
pub struct MigratedSocket {
    transfer: Transfer,
    reading: Reading,
    tls: Option<Box<tls::Session>>,
    work: Option<Box<Work>>,
}

impl<D: Driver> Shard<D> {
    pub(super) fn slot_of(&self, device: DeviceId) -> Option<usize> {
        self.cx.presence.find(device, |slot| self.connections.get(slot)?.device())
    }

    /// The home shard of a connection that has been admitted, and has yet to sign in.
    pub(super) fn home_of(&self, slot: usize) -> Option<usize> {
        let connection = &self.connections[slot];
        let is_admitted = matches!(connection.phase, Phase::Migrating | Phase::Leaving);
        let sign_in = connection.work.as_ref()?.sign_in.as_ref().filter(|_| is_admitted)?;
        Some(self.cx.node.layout.home(sign_in.device))
    }

    /// Signs in a connection that is at home, in place of any older one of the same device.
    pub(super) fn finish_sign_in(&mut self, slot: usize) {
        let Some(sign_in) = self.connections[slot].work().sign_in.take() else { return };
        // A reload may have come since it was admitted.
        if eviction(&self.cx.protocols.site, sign_in.fleet, sign_in.dialect).is_some()
            || self.distrust.covers(&self.cx, &self.connections[slot], sign_in.fleet)
        {
            self.cx.current = self.connections[slot].id(slot);
            // It says how the connection is to be told.
            self.connections[slot].work().sign_in = Some(sign_in);
            return self.connections[slot].close(&mut self.cx, CloseReason::AccessChanged);
        }
        let device = sign_in.device;
        if let Some(older) = self.slot_of(device) {
            self.with(older, |connection, cx| connection.close(cx, CloseReason::Replaced));
        }
        let connection = &mut self.connections[slot];
        self.cx.current = connection.id(slot);
        connection.sign_in(&mut self.cx, *sign_in);
        self.cx.presence.insert(device, slot, |slot| self.connections.get(slot).and_then(Connection::device));
    }

    pub(super) fn on_exported(&mut self, id: Id, transfer: Option<Transfer>) {
        let (Some(transfer), Some(home)) = (transfer, self.home_of(id.slot())) else {
            return self.with_id(id, |connection, cx| {
                connection.phase = Phase::Migrating;
                connection.close(cx, CloseReason::Full);
            });
        };
        let Connection { reading, tls, work, .. } = self.remove(id.slot());
        self.migrations.push_back((
            home,
            ShardMessage::MigratedSocket(MigratedSocket { transfer, reading, tls, work }.into()),
        ));
    }

    pub(super) fn send_migrations(&mut self) {
        for _ in 0..self.migrations.len() {
            let Some((home, message)) = self.migrations.pop_front() else { break };
            let inbox = &self.cx.node.inboxes[home];
            if let Err(message) = inbox.push(message) {
                self.migrations.push_back((home, message));
            }
            inbox.notify();
        }
    }

    pub(super) fn on_migrated(&mut self, MigratedSocket { transfer, reading, tls, work }: MigratedSocket) {
        let Some(socket) = self.driver.import(transfer) else {
            self.cx.node.connections.fetch_sub(1, Ordering::Relaxed);
            return;
        };
        let is_full = self.connections.len() >= self.cx.node.capacity.each_shard;
        let slot = self.insert(socket, Phase::Migrating);
        self.with(slot, |connection, cx| {
            (connection.reading, connection.tls, connection.work) = (reading, tls, work);
            if is_full {
                connection.close(cx, CloseReason::Full);
            }
        });
    }
}
