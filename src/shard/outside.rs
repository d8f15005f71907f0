//! A shard's part in the Channel Service's outside services: it says who is connected, and writes what
//! the services send.

use std::collections::VecDeque;

use super::Shard;
use super::connection::{Connection, Id, Phase};
use super::context::Context;
use crate::io::Driver;
use crate::model::CloseReason;
use crate::protocols::Frames;
use crate::protocols::channel::{self, ChannelId, Downward, OutsideId, Receipt, Upward};

/// Listed for one message, so that a list of millions is many small jobs.
const SLOTS_PER_LIST: usize = 512;

/// Messages in a connection's output. Each is reported as delivered once the kernel has taken it.
#[derive(Default)]
pub struct Receipts {
    owed: VecDeque<Receipt>,
    /// How many of them are in the send under way.
    sending: usize,
    id_bytes: usize,
}

impl Receipts {
    pub fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    pub fn held_bytes(&self) -> usize {
        self.owed.len() * size_of::<Receipt>() + self.id_bytes
    }

    pub fn iter(&self) -> impl Iterator<Item = &Receipt> {
        self.owed.iter()
    }

    pub fn push(&mut self, receipt: Receipt) {
        self.id_bytes += receipt.id.len();
        self.owed.push_back(receipt);
    }

    pub fn on_sending(&mut self) {
        self.sending = self.owed.len();
    }

    pub fn on_sent(&mut self, cx: &mut Context, is_delivered: bool) {
        for receipt in self.owed.drain(..std::mem::take(&mut self.sending)) {
            self.id_bytes -= receipt.id.len();
            cx.pass_up(receipt.report(is_delivered));
        }
    }

    pub fn on_closed(&mut self, cx: &mut Context) {
        self.on_sending();
        self.on_sent(cx, false);
    }
}

impl<D: Driver> Shard<D> {
    pub(super) fn on_downward(&mut self, downward: Downward) {
        match downward {
            Downward::List { router, from } => {
                let until = self.slots_used.min(from + SLOTS_PER_LIST);
                let devices = (from..until).filter_map(|slot| {
                    let connection = self.connections.get(slot)?;
                    let idle = self.cx.now.tick.start().saturating_sub(connection.since.start());
                    Some((connection.channel_id()?, idle.as_secs() as u32))
                });
                let devices = devices.collect();
                self.cx.pass_up(Upward::Listed {
                    router,
                    devices,
                    next: (until < self.slots_used).then_some(until),
                });
            }
            Downward::Deliver { receipt, body } => match self.slot_of_channel(receipt.device) {
                Some(slot) => self.with(slot, |connection, cx| connection.deliver(cx, receipt, &body)),
                None => self.cx.pass_up(receipt.report(false)),
            },
            Downward::Relayed { service, device, connection } => {
                let answer = |connection: &mut Connection, cx: &mut Context| {
                    let Some(id) = connection.channel_id() else { return };
                    let (work, to) = (connection.work(), (service, cx.node.site.outside.name(service)));
                    work.changes.answer(to, id, true, &mut Frames::plain(&mut work.output));
                };
                match connection {
                    Some(connection) => self.with_id(Id(connection), answer),
                    None => self.with_device(device.device(), answer),
                }
            }
            Downward::Acknowledged { service, id, connection } => {
                self.with_id(Id(connection), |connection, cx| {
                    if connection.channel_id().is_some() && connection.keeps_up(cx) {
                        let out = &mut Frames::plain(&mut connection.work().output);
                        channel::write_ack(cx.node.site.outside.name(service), &id, out);
                    }
                })
            }
            Downward::Changed { service, device } => {
                let Some(slot) = self.slot_of_channel(device) else { return };
                self.with(slot, |connection, cx| {
                    if connection.may_use(cx, service) && connection.keeps_up(cx) {
                        let (work, to) = (connection.work(), (service, cx.node.site.outside.name(service)));
                        work.changes.confirm(to, device, &mut Frames::plain(&mut work.output));
                    }
                });
            }
        }
    }

    /// A device is not connected under an id that it has had, or is yet to have.
    fn slot_of_channel(&self, id: ChannelId) -> Option<usize> {
        self.slot_of(id.device()).filter(|slot| self.connections[*slot].channel_id() == Some(id))
    }
}

impl Connection {
    pub(super) fn channel_id(&self) -> Option<ChannelId> {
        match &self.phase {
            Phase::Device(session) => session.dialect.channel_id(session.device),
            _ => None,
        }
    }

    pub(super) fn tell_routers(&self, cx: &mut Context, is_connected: bool) {
        if let Some(device) = self.channel_id() {
            cx.pass_up(Upward::Presence { device, shard: cx.index, slot: cx.current.slot(), is_connected });
        }
    }

    fn may_use(&self, cx: &Context, service: OutsideId) -> bool {
        let site = &cx.protocols.site;
        matches!(&self.phase, Phase::Device(session) if site.may_use(session.fleet, site.outside.name(service)))
    }

    fn deliver(&mut self, cx: &mut Context, receipt: Receipt, body: &str) {
        if !self.may_use(cx, receipt.service) || !self.keeps_up(cx) {
            return cx.pass_up(receipt.report(false));
        }
        self.stay_awake(cx);
        let work = self.work();
        let service = cx.node.site.outside.name(receipt.service);
        channel::write_incoming(service, body, &mut Frames::plain(&mut work.output));
        work.receipts.push(receipt);
    }

    /// There is no mailbox to leave these messages in, so a device that falls too far behind is closed. That
    /// makes `not_connected` true, and leaves no gap in what it was sent.
    fn keeps_up(&mut self, cx: &mut Context) -> bool {
        let keeps_up = self.work().unsent_bytes() < cx.settings.limits.channel_unsent.bytes();
        if !keeps_up {
            self.close(cx, CloseReason::TooSlow);
        }
        keeps_up
    }
}
