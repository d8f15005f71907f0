//! Makes one stream, with no gap and no repeat, of a device's backlog and its live mail.
//!
//! A feed is *live* while the device keeps up, and new mail goes straight out. Otherwise it is *behind*:
//! new mail is ignored, since it is in the store, and is read from there a page at a time as the socket
//! drains. So a slow device costs a cursor, not a queue.
//!
//! Word of new mail may pass a page on its way, or overtake earlier word. Either sends the feed back to the store.

#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

use crate::model::{Mail, MessageId, Services};
use crate::store::{Held, Page, Selection};

/// Packed, since one of these is in every connection's slot.
#[derive(Clone, Copy, Default)]
#[repr(Rust, packed)]
pub struct Feed {
    /// All mail up to here has been sent on this connection.
    sent: MessageId,
    pace: Pace,
}

/// A handover gives a variant by its place.
#[derive(Clone, Copy, Default, Deserialize, Serialize, PartialEq, Eq)]
pub enum Pace {
    Live,
    #[default]
    Behind,
    /// Behind, and even a last page that has been asked for may not be the last.
    InDoubt,
}

impl Feed {
    /// The size of a page, and the unsent output at which a device counts as not keeping up.
    pub const WINDOW_BYTES: usize = 16 << 10;

    /// The unsent output at which live-only mail is dropped. While the feed is live it allows for a burst.
    /// While it is behind it is just above what pages leave unsent, so that stored mail keeps its turn.
    const LIVE_ONLY_BYTES_MAX: usize = 32 * Self::WINDOW_BYTES;
    const LIVE_ONLY_BYTES_MAX_BEHIND: usize = 4 * Self::WINDOW_BYTES;

    /// Goes on where another process's feed was.
    pub fn at(sent: MessageId, pace: Pace) -> Self {
        Self { sent, pace }
    }

    pub fn pace(&self) -> Pace {
        self.pace
    }

    /// Whether to send this new mail now, given the output that the socket has yet to take.
    pub fn admits(&mut self, mail: &Mail, previous: MessageId, unsent_bytes: usize) -> bool {
        // It is in no mailbox, so it goes now or never, even ahead of a backlog.
        if mail.message.is_live_only() {
            return unsent_bytes
                < if self.pace == Pace::Live {
                    Self::LIVE_ONLY_BYTES_MAX
                } else {
                    Self::LIVE_ONLY_BYTES_MAX_BEHIND
                };
        }
        if unsent_bytes >= Self::WINDOW_BYTES && mail.id > { self.sent } {
            self.doubt();
        }
        self.pass(mail, previous)
    }

    /// Goes past new mail if it is the next, and says whether it was. Otherwise it is to come in a page.
    pub fn pass(&mut self, mail: &Mail, previous: MessageId) -> bool {
        let is_next = self.pace == Pace::Live && (previous..mail.id).contains(&{ self.sent });
        if is_next {
            self.sent = mail.id;
        } else if mail.id > { self.sent } {
            self.doubt();
        }
        is_next
    }

    pub fn is_live(&self) -> bool {
        self.pace == Pace::Live
    }

    pub fn sent(&self) -> MessageId {
        self.sent
    }

    pub fn doubt(&mut self) {
        self.pace = Pace::InDoubt;
    }

    /// Takes note of a page that is about to be sent.
    pub fn turn(&mut self, page: &Page) {
        let pace = match self.pace {
            Pace::InDoubt => Pace::InDoubt,
            _ if page.more => Pace::Behind,
            _ => Pace::Live,
        };
        *self = Self { sent: page.through, pace };
    }

    /// The next page to ask for, while the feed is behind. With no service open, that only asks after the device.
    pub fn next_page(&mut self, services: Services) -> Option<Selection> {
        let is_wanted = self.pace == Pace::InDoubt || self.pace == Pace::Behind && services != Services::NONE;
        is_wanted.then(|| {
            self.pace = Pace::Behind;
            let all = Selection { after: self.sent, ..Selection::of(services, Self::WINDOW_BYTES) };
            if services == Services::NONE { Selection { through: self.sent, ..all } } else { all }
        })
    }

    /// The device wants all the mail of further services. What the feed has yet to pass will come in its
    /// turn, and the rest must be gone back for. The feed waits for that, so each subscription stays in order.
    pub fn open(&mut self, services: Services) -> Selection {
        self.pace = Pace::Behind;
        Selection { through: self.sent, ..Selection::of(services, Self::WINDOW_BYTES) }
    }

    /// The same for mail that was held back, which may be overtaken. What is held back beyond the cursor comes
    /// in the feed's own pages. The cursor cannot skip to it, since word of other mail there may yet arrive.
    pub fn release(&mut self, services: Services, held: Held) -> Selection {
        if held.through > { self.sent } {
            self.doubt();
        }
        let (through, below) = (held.through.min(self.sent), Some(held.below));
        Selection { through, below, ..Selection::of(services, Self::WINDOW_BYTES) }
    }
}

/// Further readings of the mailbox, for mail that the feed has gone past. They come before the feed's own
/// pages. There is at most one for each service, and one for what was held back.
#[derive(Default)]
pub struct Recalls(Vec<Selection>);

impl Recalls {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The next one comes last.
    pub fn selections(&self) -> &[Selection] {
        &self.0
    }

    /// It takes over any unfinished one of its kind, at the price of some repeats.
    pub fn add(&mut self, mut new: Selection) {
        self.0.retain(|old| {
            let is_alike = old.below.is_some() == new.below.is_some()
                && (new.below.is_some() || old.services == new.services);
            if is_alike {
                new.below = new.below.max(old.below);
            }
            !is_alike
        });
        self.0.push(new);
    }

    pub fn next_page(&self) -> Option<Selection> {
        self.0.last().copied()
    }

    /// Takes note of the page that [`Self::next_page`] asked for.
    pub fn turn(&mut self, page: &Page) {
        let rest = self.0.pop().filter(|_| page.more);
        self.0.extend(rest.map(|selection| Selection { after: page.through, ..selection }));
    }
}
