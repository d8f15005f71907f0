//! Makes one stream, with no gap and no repeat, of a device's backlog and its live mail.
//!
//! A feed is *live* while the device keeps up, and new mail goes straight out. Otherwise it is *behind*:
//! new mail is ignored, since it is in the store, and is read from there a page at a time as the socket
//! drains. So a slow device costs a cursor, not a queue.

use crate::model::{DeviceId, Mail, MessageId};
use crate::store::{Page, Request};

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

    /// Whether to send this new mail now, given the output that the socket has yet to take.
    pub fn admits(&mut self, mail: &Mail, unsent_bytes: usize) -> bool {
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
        (!self.live).then_some(Request::Fetch { device, after: self.sent, page_bytes: Self::WINDOW_BYTES })
    }
}
