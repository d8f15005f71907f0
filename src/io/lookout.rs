//! Waits on several drivers and bells at once.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

pub struct Lookout {
    poll: Poll,
    events: Events,
}

impl Lookout {
    pub fn new(descriptors: &[RawFd]) -> io::Result<Self> {
        let lookout = Self { poll: Poll::new()?, events: Events::with_capacity(descriptors.len()) };
        for (index, descriptor) in descriptors.iter().enumerate() {
            lookout.poll.registry().register(&mut SourceFd(descriptor), Token(index), Interest::READABLE)?;
        }
        Ok(lookout)
    }

    /// Gives the places of the drivers that have had an event since it last did.
    pub fn wait(&mut self, timeout: Option<Duration>) -> io::Result<impl Iterator<Item = usize>> {
        // A ring interrupts the wait in order to post its completions, so after that there is news.
        for timeout in [timeout, Some(Duration::ZERO)] {
            match self.poll.poll(&mut self.events, timeout) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => self.events.clear(),
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        Ok(self.events.iter().map(|event| event.token().0))
    }
}
