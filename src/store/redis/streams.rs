//! Streams, as their readers see them.

use super::Node;
use super::encoding::{self, Reader};
use super::lanes::Op;
use super::requests::GARBLED;
use crate::model::{Item, Position, Receipt, Stream};
use crate::store::{Answer, Backlog, Reply, Run};

/// The highest position that a Lua number holds exactly.
const POSITION_MAX: Position = 1 << 53;

impl Node {
    pub(super) async fn append(&self, stream: Stream, item: &Item, is_from_device: bool) -> Reply {
        self.change(&stream, Op::synced("append").bytes(encoding::item(item)).arg(is_from_device)).await
    }

    pub(super) fn item_of(&self, receipt: Receipt) -> Item {
        Item { expires_at: self.clock.now().time + *self.settings.limits.ttl, payload: receipt.payload }
    }

    pub(super) async fn read(&self, stream: Stream, from: Position, most: usize) -> Reply {
        self.streams_read.borrow_mut().insert(stream);
        let op = Op::synced("read")
            .arg(from.min(POSITION_MAX))
            .arg(most.min(POSITION_MAX as usize))
            .bytes(self.living());
        let (more, next, items): (u8, Position, Vec<Vec<u8>>) = self.on(&stream, op).await?;
        let items =
            items.into_iter().map(|item| Reader::new(item).item()).collect::<Option<_>>().ok_or(GARBLED)?;
        // A sender's items are given out wherever they are, so its reader has nothing to go back for.
        let next = if matches!(stream, Stream::Upstream(_)) { POSITION_MAX } else { next };
        Ok(Answer::Run(Run { items, next, more: more == 1 }))
    }

    pub(super) async fn trim(&self, stream: Stream, before: Position) -> Reply {
        while self.on::<(u8,), _>(&stream, Op::new("trim").arg(before.min(POSITION_MAX))).await? == (1,) {}
        Ok(Answer::Done)
    }

    pub(super) async fn measure(&self, stream: Stream) -> Reply {
        let (end, waiting, dropped) = self.on(&stream, Op::new("measure")).await?;
        Ok(Answer::Backlog(Backlog { end, waiting, dropped, attendant: self.attendant(stream) }))
    }
}
