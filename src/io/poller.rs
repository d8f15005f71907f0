//! Waits on several drivers and wakers at once.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

pub struct Poller {
    poll: Poll,
    events: Events,
}

impl Poller {
    pub fn new(descriptors: &[RawFd]) -> io::Result<Self> {
        let poller = Self { poll: Poll::new()?, events: Events::with_capacity(descriptors.len()) };
        for (index, descriptor) in descriptors.iter().enumerate() {
            poller.poll.registry().register(&mut SourceFd(descriptor), Token(index), Interest::READABLE)?;
        }
        Ok(poller)
    }

    /// Waits until some descriptor has had an event since the last wait, or for the timeout.
    pub fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        // A ring interrupts the wait in order to post its completions, so after an interruption there may be events.
        for timeout in [timeout, Some(Duration::ZERO)] {
            match self.poll.poll(&mut self.events, timeout) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => self.events.clear(),
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        Ok(())
    }

    /// The indexes of the descriptors that the last wait found ready.
    pub fn ready(&self) -> impl Iterator<Item = usize> {
        self.events.iter().map(|event| event.token().0)
    }
}
