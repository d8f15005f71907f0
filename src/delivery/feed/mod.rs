//! Merges a device's stored backlog and its live mail into one sequence, with no gaps and no duplicates.
//!
//! A feed is *live* while the device keeps up, and new mail goes straight out. Otherwise it is *behind*:
//! new mail is ignored, since it is in the store, and is read from there a page at a time as the socket
//! drains. So a slow device costs a cursor, not a queue.
//!
//! A hint of new mail may overtake a page in flight, or an earlier hint. In both cases the feed reads the store again.

#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use crate::model::{Mail, MessageId, Services};
use crate::store::{HeldBack, Page, Selection};

/// A connection's cursor in its device's mailbox. It is packed because every slot holds one.
#[derive(Clone, Copy, Default)]
#[repr(Rust, packed)]
pub struct Feed {
    /// All mail up to here has been sent on this connection.
    sent: MessageId,
    state: FeedState,
}

/// Do not reorder: the handover encodes a variant by its index.
#[derive(Clone, Copy, Default, Deserialize, Serialize, PartialEq, Eq)]
pub enum FeedState {
    Live,
    #[default]
    Behind,
    /// Behind, and mail may have arrived since the page in flight was read. Another page must follow that one.
    Stale,
}

impl Feed {
    /// The size of a page, and the unsent output at which a device counts as not keeping up.
    pub const WINDOW_BYTES: usize = 16 << 10;

    /// Live-only mail is dropped once a live feed has this much unsent output. It allows for a burst.
    const LIVE_ONLY_BYTES_MAX: usize = 32 * Self::WINDOW_BYTES;

    /// Live-only mail is dropped once a feed that is behind has this much unsent output. It is just above what
    /// pages leave unsent, so that live-only mail cannot starve stored mail.
    const LIVE_ONLY_BYTES_MAX_BEHIND: usize = 4 * Self::WINDOW_BYTES;

    /// Restores a feed that another process has handed over.
    pub fn resume(sent: MessageId, state: FeedState) -> Self {
        Self { sent, state }
    }

    pub fn state(&self) -> FeedState {
        self.state
    }

    /// Decides whether to send new mail now, and advances the cursor if so. `previous` is the id of the mail before it.
    pub fn should_send(&mut self, mail: &Mail, previous: MessageId, unsent_bytes: usize) -> bool {
        // Live-only mail is not stored, so it goes now or never, even ahead of a backlog.
        if mail.message.is_live_only() {
            let max =
                if self.is_live() { Self::LIVE_ONLY_BYTES_MAX } else { Self::LIVE_ONLY_BYTES_MAX_BEHIND };
            return unsent_bytes < max;
        }
        if unsent_bytes >= Self::WINDOW_BYTES && mail.id > { self.sent } {
            self.mark_stale();
        }
        self.advance(mail, previous)
    }

    /// Moves the cursor past new mail if it is next in sequence, and returns whether it was. If not, a page will
    /// bring it.
    pub fn advance(&mut self, mail: &Mail, previous: MessageId) -> bool {
        let is_next = self.state == FeedState::Live && (previous..mail.id).contains(&{ self.sent });
        if is_next {
            self.sent = mail.id;
        } else if mail.id > { self.sent } {
            self.mark_stale();
        }
        is_next
    }

    pub fn is_live(&self) -> bool {
        self.state == FeedState::Live
    }

    pub fn sent(&self) -> MessageId {
        self.sent
    }

    /// Forces another read of the mailbox, after any page that is in flight.
    pub fn mark_stale(&mut self) {
        self.state = FeedState::Stale;
    }

    /// Moves the cursor past a page that is about to be sent.
    pub fn on_page(&mut self, page: &Page) {
        let state = if self.state == FeedState::Stale {
            FeedState::Stale
        } else if page.more {
            FeedState::Behind
        } else {
            FeedState::Live
        };
        *self = Self { sent: page.through, state };
    }

    /// The next page to fetch, if the feed is behind. With no service open the selection is empty, so the fetch
    /// only checks that the device may stay connected.
    pub fn next_page(&mut self, services: Services) -> Option<Selection> {
        let needs_page =
            self.state == FeedState::Stale || self.state == FeedState::Behind && services != Services::NONE;
        if !needs_page {
            return None;
        }
        self.state = FeedState::Behind;
        let all = Selection { after: self.sent, ..Selection::of(services, Self::WINDOW_BYTES) };
        Some(if services == Services::NONE { Selection { through: self.sent, ..all } } else { all })
    }

    /// Opens further services, and returns the backfill for their mail up to the cursor. The feed pauses until the
    /// backfill is done, so each subscription's mail stays in order.
    pub fn open(&mut self, services: Services) -> Selection {
        self.state = FeedState::Behind;
        Selection { through: self.sent, ..Selection::of(services, Self::WINDOW_BYTES) }
    }

    /// Returns the backfill for held-back mail up to the cursor. Live mail may overtake that backfill.
    ///
    /// Held-back mail beyond the cursor comes in the feed's own pages. The cursor must not skip ahead to it, since
    /// hints of other mail in that range may still arrive.
    pub fn release(&mut self, services: Services, held: HeldBack) -> Selection {
        if held.through > { self.sent } {
            self.mark_stale();
        }
        let through = held.through.min(self.sent);
        let below = Some(held.below);
        Selection { through, below, ..Selection::of(services, Self::WINDOW_BYTES) }
    }
}

/// Pending reads of mail that the feed's cursor has already passed. They run before the feed's own pages. There is
/// at most one for each service, and one for held-back mail.
#[derive(Default)]
pub struct Backfills(Vec<Selection>);

impl Backfills {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The pending backfills. The last one runs first.
    pub fn selections(&self) -> &[Selection] {
        &self.0
    }

    /// Adds a backfill. It replaces an unfinished one of the same kind, which may send some mail twice.
    pub fn add(&mut self, mut new: Selection) {
        self.0.retain(|old| {
            let is_same_kind = old.below.is_some() == new.below.is_some()
                && (new.below.is_some() || old.services == new.services);
            if is_same_kind {
                new.below = new.below.max(old.below);
            }
            !is_same_kind
        });
        self.0.push(new);
    }

    pub fn next_page(&self) -> Option<Selection> {
        self.0.last().copied()
    }

    /// Advances the current backfill past the page that [`Self::next_page`] selected, or ends it.
    pub fn on_page(&mut self, page: &Page) {
        if let Some(selection) = self.0.pop()
            && page.more
        {
            self.0.push(Selection { after: page.through, ..selection });
        }
    }
}
