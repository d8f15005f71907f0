//! One connection's device changes that outside services have yet to confirm.

use super::{ChannelId, OutsideId};
use crate::protocols::Frames;

#[derive(Default)]
pub struct Changes(Vec<Change>);

pub struct Change {
    pub service: OutsideId,
    /// How many `DEVICECHANGE` frames are still to get an ACK or a NACK.
    pub unanswered: u32,
    /// The service's confirmation overtook the relay's ack on another link, and is held until that ack comes.
    pub is_confirmed: bool,
}

impl FromIterator<Change> for Changes {
    fn from_iter<I: IntoIterator<Item = Change>>(changes: I) -> Self {
        Self(changes.into_iter().collect())
    }
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Change> {
        self.0.iter()
    }

    /// Whether the device must hold its messages for this service.
    pub fn blocks(&self, service: OutsideId) -> bool {
        self.find(service).is_some()
    }

    /// Records a `DEVICECHANGE`. A call to [`Self::answer`] must follow.
    pub fn begin(&mut self, service: OutsideId) {
        match self.find(service) {
            Some(index) => self.0[index].unanswered += 1,
            None => self.0.push(Change { service, unanswered: 1, is_confirmed: false }),
        }
    }

    /// Tells the device whether a relay took the change. `to` is the service's id and name.
    pub fn answer(&mut self, to: (OutsideId, &str), id: ChannelId, is_acknowledged: bool, out: &mut Frames) {
        let Some(index) = self.find(to.0) else { return };
        write_change_answer(to.1, if is_acknowledged { "ACK" } else { "NACK" }, out);
        let change = &mut self.0[index];
        change.unanswered = change.unanswered.saturating_sub(1);
        if change.is_confirmed {
            self.confirm(to, id, out);
        }
    }

    /// Passes on the service's confirmation, which may be for a change made on an earlier connection.
    pub fn confirm(&mut self, to: (OutsideId, &str), id: ChannelId, out: &mut Frames) {
        match self.find(to.0) {
            Some(index) if self.0[index].unanswered > 0 => self.0[index].is_confirmed = true,
            _ => {
                self.0.retain(|change| change.service != to.0);
                write_change_confirmation(to.1, id, out);
            }
        }
    }

    fn find(&self, service: OutsideId) -> Option<usize> {
        self.0.iter().position(|change| change.service == service)
    }
}

pub fn write_change_answer(service: &str, answer: &str, out: &mut Frames) {
    out.parts(&["DEVICECHANGE:", service, ":", answer]);
}

pub fn write_change_confirmation(service: &str, id: ChannelId, out: &mut Frames) {
    out.parts(&["DEVICECHANGED:", service, ":", &id.to_string()]);
}
