//! Makes one stream, with no gap and no repeat, of a device's backlog and its live mail.
//!
//! A feed is *live* while the device keeps up, and new mail goes straight out. Otherwise it is *behind*:
//! new mail is ignored, since it is in the store, and is read from there a page at a time as the socket
//! drains. So a slow device costs a cursor, not a queue.

use crate::model::{DeviceId, Mail, MessageId};
use crate::store::{Held, Page, Request};

/// Packed, since one of these is in every connection's slot.
#[derive(Clone, Copy, Default)]
#[repr(Rust, packed)]
pub struct Feed {
    /// All mail up to here has been sent on this connection.
    sent: MessageId,
    live: bool,
}

impl Feed {
    /// The size of a page, and the unsent output at which a device counts as not keeping up.
    pub const WINDOW_BYTES: usize = 16 << 10;

    /// The unsent output at which live-only mail is dropped. While the feed is live it allows for a burst.
    /// While it is behind it is just above what pages leave unsent, so that stored mail keeps its turn.
    const LIVE_ONLY_BYTES_MAX: usize = 32 * Self::WINDOW_BYTES;
    const LIVE_ONLY_BYTES_MAX_BEHIND: usize = 4 * Self::WINDOW_BYTES;

    /// Whether to send this new mail now, given the output that the socket has yet to take.
    pub fn admits(&mut self, mail: &Mail, unsent_bytes: usize) -> bool {
        // It is in no mailbox, so it goes now or never, even ahead of a backlog.
        if mail.message.is_live_only() {
            return unsent_bytes
                < if self.live { Self::LIVE_ONLY_BYTES_MAX } else { Self::LIVE_ONLY_BYTES_MAX_BEHIND };
        }
        if !self.live || mail.id <= { self.sent } {
            return false;
        }
        self.live = unsent_bytes < Self::WINDOW_BYTES;
        if self.live {
            self.sent = mail.id;
        }
        self.live
    }

    /// Takes note of a page that is about to be sent.
    pub fn turn(&mut self, page: &Page) {
        *self = Self { sent: page.through, live: !page.more };
    }

    /// The request for the next page, while the feed is behind.
    pub fn next_page(&self, device: DeviceId) -> Option<Request> {
        (!self.live).then_some(Request::Fetch {
            device,
            after: self.sent,
            page_bytes: Self::WINDOW_BYTES,
            held: None,
        })
    }

    /// The device now wants mail that was held back. What the feed has yet to pass will come in its turn,
    /// and the rest must be gone back for.
    pub fn recall(&mut self, held: Held) -> Recall {
        if self.live {
            self.sent = held.through.max(self.sent);
        }
        Recall { after: MessageId::default(), held: Held { through: held.through.min(self.sent), ..held } }
    }
}

/// A second reading of the mailbox, beside the feed, for the mail that was held back and no other.
pub struct Recall {
    after: MessageId,
    held: Held,
}

impl Recall {
    pub fn next_page(&self, device: DeviceId) -> Request {
        Request::Fetch { device, after: self.after, page_bytes: Feed::WINDOW_BYTES, held: Some(self.held) }
    }

    /// What is left of it after this page.
    pub fn turn(self, page: &Page) -> Option<Self> {
        page.more.then_some(Self { after: page.through, ..self })
    }

    /// One that also covers an `unfinished` one, at the price of some repeats.
    pub fn and(mut self, unfinished: Option<Self>) -> Self {
        self.held.below = unfinished.map_or(self.held.below, |other| other.held.below.max(self.held.below));
        self
    }
}
