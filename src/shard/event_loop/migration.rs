//! Moves a device's socket to its home shard as it signs in. Settling starts the export, and the rest is here.
//!
//! The kernel picks the shard that accepts a socket before anyone knows whose it is. Moving it once keeps
//! everything about a device on one thread, and needs no table of who is connected where.

use std::sync::atomic::Ordering;

use super::Shard;
use crate::io::{Driver, Transfer};
use crate::model::CloseReason;
use crate::shard::device::sign_in;
use crate::shard::inbox::{MigratedSocket, ShardMessage};
use crate::shard::state::{Connection, ConnectionId, Phase};

impl<D: Driver> Shard<D> {
    /// Sends the connection's state after its socket. With no `transfer`, the home shard had no room for the socket.
    pub(super) fn on_exported(&mut self, id: ConnectionId, transfer: Option<Transfer>) {
        let home = sign_in::home_shard(&self.table[id.slot()], &self.cx);
        let (Some(transfer), Some(home)) = (transfer, home) else {
            return self.table.update_by_id(&mut self.cx, id, |connection, cx| {
                connection.phase = Phase::Migrating;
                connection.close(cx, CloseReason::Full);
            });
        };
        let Connection { reading, tls, work, .. } = self.remove(id.slot());
        let socket = Box::new(MigratedSocket { transfer, reading, tls, work });
        self.migrations.push_back((home, ShardMessage::MigratedSocket(socket)));
    }

    /// Offers each socket that has left to its home shard's inbox, and keeps those that find no room.
    pub(super) fn flush_migrations(&mut self) {
        for _ in 0..self.migrations.len() {
            let Some((home, message)) = self.migrations.pop_front() else { break };
            let inbox = &self.cx.node.inboxes[home];
            if let Err(message) = inbox.push(message) {
                self.migrations.push_back((home, message));
            }
            inbox.notify();
        }
    }

    /// Takes in a socket whose home is this shard. It signs in as it is settled.
    pub(super) fn on_migrated(&mut self, MigratedSocket { transfer, reading, tls, work }: MigratedSocket) {
        let Some(socket) = self.driver.import(transfer) else {
            self.cx.node.connections.fetch_sub(1, Ordering::Relaxed);
            return;
        };
        let is_full = self.table.len() >= self.cx.node.capacity.per_shard;
        let slot = self.table.insert(socket, Phase::Migrating, self.cx.now.tick);
        self.table.update(&mut self.cx, slot, |connection, cx| {
            (connection.reading, connection.tls, connection.work) = (reading, tls, work);
            if is_full {
                connection.close(cx, CloseReason::Full);
            }
        });
    }
}
